//! Choosing the cheapest system call for a write.

use std::cell::RefCell;
use std::io::IoSlice;
use std::os::fd::BorrowedFd;

use rustix::net::{SendAncillaryBuffer, SendFlags, send, sendmsg};

use crate::net::mapped;

/// Up to here, joining a head and a body for `send` costs less than `sendmsg`.
const MAX_JOINED: usize = 8 << 10;

/// Keeps the bytes back for a moment, so that they share a packet with what follows.
#[cfg(target_os = "linux")]
const MORE: SendFlags = SendFlags::MORE;
#[cfg(not(target_os = "linux"))]
const MORE: SendFlags = SendFlags::empty();
#[cfg(target_os = "linux")]
const NO_SIGNAL: SendFlags = SendFlags::NOSIGNAL;
#[cfg(not(target_os = "linux"))]
const NO_SIGNAL: SendFlags = SendFlags::empty();

/// Only a write of this size may hold its last, partial packet back for the rest of the body. It has
/// several full packets, and their acknowledgement makes the kernel send the held one, so a body that
/// then pauses is not left waiting.
const MIN_HELD_FOR_BODY: usize = 128 << 10;

/// What the writer will do once its bytes have been taken. If more is coming, their last few wait to share a
/// packet with it.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Afterwards {
    #[default]
    Nothing,
    MoreOfTheBody,
    Shutdown,
}

/// One system call, for as much of the start of `data` as can go together.
pub(super) fn send_some(
    socket: BorrowedFd<'_>,
    data: &[IoSlice<'_>],
    afterwards: Afterwards,
) -> rustix::io::Result<usize> {
    thread_local!(static JOINED: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) });
    let length = |parts: &[IoSlice<'_>]| parts.iter().map(|part| part.len()).sum::<usize>();
    let flags = match afterwards {
        Afterwards::MoreOfTheBody if length(data) >= MIN_HELD_FOR_BODY => NO_SIGNAL | MORE,
        Afterwards::Shutdown => NO_SIGNAL | MORE,
        _ => NO_SIGNAL,
    };
    let first_mapped = data.iter().enumerate().find_map(|(index, part)| {
        mapped::locate(part).map(|(file, offset)| (&data[..index], file, offset, part.len()))
    });
    let (data, flags) = match first_mapped {
        #[cfg(target_os = "linux")]
        Some((before, file, mut offset, count)) if length(before) == 0 => {
            return rustix::fs::sendfile(socket, file, Some(&mut offset), count);
        }
        Some((before, ..)) => (before, flags | MORE),
        None => (data, flags),
    };
    match data {
        [only] => send(socket, only, flags),
        _ if length(data) <= MAX_JOINED => JOINED.with_borrow_mut(|joined| {
            joined.clear();
            data.iter().for_each(|part| joined.extend_from_slice(part));
            send(socket, joined, flags)
        }),
        _ => sendmsg(socket, data, &mut SendAncillaryBuffer::default(), flags),
    }
}
