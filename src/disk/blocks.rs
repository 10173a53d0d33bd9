//! Reading a body from its file, block by block, each checked before anyone sees it.
//!
//! What the page cache holds is read on the calling thread, since handing 32 KiB to another thread costs
//! more than serving it. Anything that would wait for the device goes to a blocking thread.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::task::{JoinHandle, spawn_blocking};

use super::folder::Folder;
use super::format::{
    BLOCK, HEADER, block_checksum, block_count, checksums_offset, description_offset,
};
use super::names::Stage;
use super::object::{Location, ObjectFile};
use super::space::is_our_shortage;

/// Blocks read at once for a client that streams, and the most that are read on the
/// calling thread.
const BATCH: u64 = 4;
const MAX_WITHOUT_BLOCKING: u64 = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
enum ReadMode {
    /// Fails with `WouldBlock` rather than wait for the device.
    CachedOnly,
    Blocking,
}

enum Read {
    Done(Vec<Bytes>),
    /// On a blocking thread, which gives `None` if the file is damaged.
    Started(JoinHandle<Option<Vec<Bytes>>>),
}

/// The rest of a body cannot be read.
#[derive(Debug)]
pub(crate) struct ReadFailed;

/// An open file. It can be read to its end even if the object is deleted meanwhile.
pub(crate) struct OpenFile {
    pub object: Arc<ObjectFile>,
    pub(super) file: Arc<File>,
    /// The checksums of a file that is being written, whose table does not exist yet.
    pub(super) checksums: Option<Mutex<Vec<u32>>>,
}

/// The body of an object in the index.
pub(crate) enum OpenedBody {
    /// The blocks of one that has yet to be written.
    Unwritten(Vec<Bytes>),
    File(Arc<OpenFile>),
}

impl ObjectFile {
    /// `None` if the file is gone or damaged.
    pub(crate) async fn open_body(self: &Arc<Self>) -> Option<OpenedBody> {
        let location = self.location.lock().clone();
        let file = match location {
            _ if self.is_damaged.load(SeqCst) => return None,
            Location::Memory(body) => return Some(OpenedBody::Unwritten(body.blocks())),
            Location::Deleted => return None,
            Location::Partial(file) => Ok(file),
            Location::Whole => match open(self, ReadMode::CachedOnly) {
                Ok(file) => Ok(file),
                Err(_) => {
                    let object = Arc::clone(self);
                    spawn_blocking(move || open(&object, ReadMode::Blocking)).await.ok()?
                }
            },
        };
        let file = file.inspect_err(|error| self.note_read_error(error)).ok()?;
        Some(OpenedBody::File(Arc::new(OpenFile {
            object: Arc::clone(self),
            file,
            checksums: None,
        })))
    }

    fn note_read_error(self: &Arc<Self>, error: &io::Error) {
        let was_deleted = error.kind() == io::ErrorKind::NotFound
            && (self.entries.load(SeqCst) == 0
                || matches!(*self.location.lock(), Location::Deleted));
        if !is_our_shortage(error) && !was_deleted && !self.is_damaged.swap(true, SeqCst) {
            self.folder().note_damage(self.name, error);
            self.queue_update();
        }
    }
}

/// A body that will be streamed is checked for length now, while the origin can still be asked.
fn open(object: &ObjectFile, mode: ReadMode) -> io::Result<Arc<File>> {
    let file = match mode {
        ReadMode::CachedOnly => cached::open(object.folder(), &object.name.path(Stage::Whole))?,
        ReadMode::Blocking => object.folder().objects.read(&object.name.path(Stage::Whole))?,
    };
    if block_count(object.length()) > 1
        && file.metadata()?.len() < description_offset(object.length())
    {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    Ok(Arc::new(file))
}

impl OpenFile {
    pub(crate) fn length(&self) -> u64 {
        self.object.length()
    }

    fn read_at(&self, offset: u64, length: usize, mode: ReadMode) -> io::Result<Vec<u8>> {
        if mode == ReadMode::CachedOnly && !self.object.folder().is_in_memory {
            return cached::read(&self.file, length, offset);
        }
        let mut bytes = vec![0; length];
        self.file.read_exact_at(&mut bytes, offset)?;
        Ok(bytes)
    }

    fn read(&self, blocks: Range<u64>, mode: ReadMode) -> io::Result<Vec<Bytes>> {
        let (length, count) = (self.length(), (blocks.end - blocks.start) as usize);
        let checksums: Vec<u32> = match &self.checksums {
            Some(known) => {
                known.lock().iter().skip(blocks.start as usize).take(count).copied().collect()
            }
            None => {
                let table =
                    self.read_at(checksums_offset(length) + 4 * blocks.start, 4 * count, mode)?;
                table.as_chunks().0.iter().map(|&bytes| u32::from_le_bytes(bytes)).collect()
            }
        };
        let read = |(index, checksum): (u64, u32)| {
            let start = index * BLOCK as u64;
            let block = self.read_at(
                HEADER as u64 + start,
                (length - start).min(BLOCK as u64) as usize,
                mode,
            )?;
            let sound = block_checksum(self.object.name.id, index, &block) == checksum;
            sound
                .then(|| block.into())
                .ok_or_else(|| io::Error::other(format!("block {index} fails its checksum")))
        };
        blocks.zip(checksums).map(read).collect()
    }

    /// Reads from the page cache if it can. After any failure a blocking thread reads again, which
    /// also finds the real error.
    fn start(self: &Arc<Self>, blocks: Range<u64>) -> Read {
        let at_once = (blocks.end - blocks.start <= MAX_WITHOUT_BLOCKING)
            .then(|| self.read(blocks.clone(), ReadMode::CachedOnly));
        at_once.and_then(Result::ok).map(Read::Done).unwrap_or_else(|| {
            let opened = Arc::clone(self);
            Read::Started(spawn_blocking(move || {
                let failed = |error: &io::Error| opened.object.note_read_error(error);
                opened.read(blocks, ReadMode::Blocking).inspect_err(failed).ok()
            }))
        })
    }

    /// `None` if the file is damaged, which drops it.
    pub(crate) async fn read_all(self: &Arc<Self>) -> Option<Vec<Bytes>> {
        match self.start(0..block_count(self.length())) {
            Read::Done(blocks) => Some(blocks),
            Read::Started(task) => task.await.ok()?,
        }
    }
}

/// One client's position in a file, and the blocks read ahead for it.
#[derive(Default)]
pub(crate) struct BlockReader {
    /// The index of the first block that is ready, or being read.
    next: u64,
    ready: VecDeque<Bytes>,
    reading: Option<JoinHandle<Option<Vec<Bytes>>>>,
}

impl BlockReader {
    /// From `position` to the end of its block. Nothing is read beyond the block that holds `end`.
    pub(crate) fn poll_at(
        &mut self,
        opened: &Arc<OpenFile>,
        position: u64,
        end: u64,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Bytes, ReadFailed>> {
        let index = position / BLOCK as u64;
        if self.next != index || (self.ready.is_empty() && self.reading.is_none()) {
            // A fast client on a cached file must not keep the thread to itself.
            ready!(tokio::task::coop::poll_proceed(cx)).made_progress();
            let last = block_count(end.min(opened.length())).clamp(index, index + BATCH);
            *self = match opened.start(index..last) {
                Read::Done(blocks) => Self { next: index, ready: blocks.into(), reading: None },
                Read::Started(task) => {
                    Self { next: index, ready: VecDeque::new(), reading: Some(task) }
                }
            };
        }
        if let Some(task) = &mut self.reading {
            let read = ready!(Pin::new(task).poll(cx));
            (self.ready, self.reading) = (read.ok().flatten().unwrap_or_default().into(), None);
        }
        self.next += 1;
        let block = self.ready.pop_front().ok_or(ReadFailed)?;
        Poll::Ready(Ok(block.slice(block.len().min(position as usize % BLOCK)..)))
    }
}

/// Linux can be asked to use only what it has cached.
#[cfg(target_os = "linux")]
mod cached {
    use std::os::fd::AsRawFd;

    use rustix::fs::{Mode, OFlags, ResolveFlags, openat2};

    use super::{File, Folder, io};

    pub(super) fn open(folder: &Folder, name: &str) -> io::Result<File> {
        let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NOATIME;
        Ok(openat2(&folder.objects.0, name, flags, Mode::empty(), ResolveFlags::CACHED)?.into())
    }

    /// Fails with `WouldBlock` unless it gets all `length` bytes, whatever the cause.
    #[expect(unsafe_code, reason = "zeroing the buffer first adds a twentieth to a large disk hit")]
    pub(super) fn read(file: &File, length: usize, offset: u64) -> io::Result<Vec<u8>> {
        let offset = offset.try_into().map_err(|_| io::ErrorKind::WouldBlock)?;
        let mut bytes = Vec::<u8>::with_capacity(length);
        let room = libc::iovec { iov_base: bytes.as_mut_ptr().cast(), iov_len: length };
        // SAFETY: `room` is memory that `bytes` owns and nothing else refers to, and `file` is open.
        let read = unsafe { libc::preadv2(file.as_raw_fd(), &room, 1, offset, libc::RWF_NOWAIT) };
        if usize::try_from(read) != Ok(length) {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        // SAFETY: the kernel has written every one of these bytes.
        unsafe { bytes.set_len(length) };
        Ok(bytes)
    }
}

#[cfg(not(target_os = "linux"))]
mod cached {
    use super::{File, Folder, io};

    pub(super) fn open(_: &Folder, _: &str) -> io::Result<File> {
        Err(io::ErrorKind::WouldBlock.into())
    }

    pub(super) fn read(_: &File, _: usize, _: u64) -> io::Result<Vec<u8>> {
        Err(io::ErrorKind::WouldBlock.into())
    }
}
