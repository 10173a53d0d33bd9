//! Rebuilding the index from the files, while requests are being served.

use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use foldhash::HashSet;

use super::encoding::{Unframed, unframe};
use super::format::{HEADER, MAX_FRAME, description_offset, read_object_header};
use super::handover::{FileState, InheritedFile};
use super::names::{FileName, Stage};
use super::object::{Job, Location, ObjectFile};
use super::space::is_our_shortage;
use super::{Description, Disk};
use crate::rules::Timestamp;
use crate::store::Value;

const SHORTAGE_PAUSE: Duration = Duration::from_millis(100);
/// Ten minutes, after which the remaining files are left for the next start.
const MAX_SHORTAGE_PAUSES: u32 = 6000;

/// Files numbered from `first_own` on are this run's, and are in the index already.
pub(super) fn load<D: Description>(
    disk: &Disk<D>,
    inherited: impl Iterator<Item = InheritedFile<D>>,
    first_own: u64,
    now: Timestamp,
) {
    let known = inherit(disk, inherited, first_own, now);
    disk.inherited.set(()).ok();
    match load_all(disk, &known, first_own, now) {
        Ok(()) => {
            *disk.pending_purges.lock() = None;
            let (objects, seconds) =
                (disk.index.usage().objects, disk.opened_at.elapsed().as_secs_f32());
            tracing::info!(path = %disk.folder.path.display(), objects, seconds, "loaded the disk's index");
        }
        Err(_) if disk.closing.load(Relaxed) => {}
        // The pending purges stay, so that the journal keeps what the unread files need.
        Err(error) => {
            tracing::error!(path = %disk.folder.path.display(), %error, "cannot load all of the disk's index")
        }
    }
    disk.loaded.set(()).ok();
}

/// Gives the numbers of the files that it has dealt with.
fn inherit<D: Description>(
    disk: &Disk<D>,
    files: impl Iterator<Item = InheritedFile<D>>,
    first_own: u64,
    now: Timestamp,
) -> HashSet<u64> {
    // The last process has applied every purge of its own. The one that stands for a damaged or missing
    // journal has the number `first_own`, and so still counts. Without a journal the numbers start afresh.
    let stamp = first_own - 1;
    let earlier = files.filter(|file| file.state.name.id < first_own);
    let add = |InheritedFile { description, state }| {
        let FileState { name, length, needs_rewrite } = state;
        if !add_to_index(
            disk,
            name,
            FileContents { description, stamp, length, needs_rewrite },
            now,
        ) {
            disk.jobs.push(Job::Delete(name, Stage::Whole));
        }
        name.id
    };
    earlier.take_while(|_| !disk.closing.load(Relaxed)).map(add).collect()
}

/// Oldest first, which is the nearest that we have to the policy's former order.
fn load_all<D: Description>(
    disk: &Disk<D>,
    known: &HashSet<u64>,
    first_own: u64,
    now: Timestamp,
) -> io::Result<()> {
    let mut files = outlasting_shortage(&disk.closing, || disk.folder.list())?;
    files.retain(|(name, _)| !known.contains(&name.id));
    files.sort_unstable_by_key(|(name, _)| name.id);
    for (name, stage) in files.into_iter().take_while(|(name, _)| name.id < first_own) {
        if disk.closing.load(Relaxed) {
            return Err(io::ErrorKind::Interrupted.into());
        }
        let kept = stage == Stage::Whole
            && match outlasting_shortage(&disk.closing, || read(disk, name)) {
                Ok(found) => add_to_index(disk, name, found, now),
                Err(error) if is_our_shortage(&error) => return Err(error),
                Err(error) => {
                    disk.folder.note_damage(name, &error);
                    false
                }
            };
        if !kept {
            disk.jobs.push(Job::Delete(name, stage));
        }
    }
    Ok(())
}

/// The clients that come back after a restart may take every descriptor for a while.
fn outlasting_shortage<T>(
    closing: &AtomicBool,
    mut attempt: impl FnMut() -> io::Result<T>,
) -> io::Result<T> {
    for _ in 0..MAX_SHORTAGE_PAUSES {
        match attempt() {
            Err(error) if is_our_shortage(&error) && !closing.load(Relaxed) => {
                std::thread::sleep(SHORTAGE_PAUSE)
            }
            outcome => return outcome,
        }
    }
    attempt()
}

struct FileContents<D> {
    description: D,
    stamp: u64,
    length: u64,
    needs_rewrite: bool,
}

fn read<D: Description>(disk: &Disk<D>, name: FileName) -> io::Result<FileContents<D>> {
    let file = disk.folder.objects.read(&name.path(Stage::Whole))?;
    let mut header = [0; HEADER];
    file.read_exact_at(&mut header, 0)?;
    let length =
        read_object_header(&header).ok_or_else(|| io::Error::other("its header is damaged"))?;
    let start = description_offset(length);
    let mut description =
        vec![0; file.metadata()?.len().saturating_sub(start).min(MAX_FRAME as u64) as usize];
    file.read_exact_at(&mut description, start)?;
    // Bytes after the frame are left over from a longer description.
    let decoded = match unframe(&description) {
        Unframed::Whole(payload) => D::decode(payload, length),
        _ => None,
    };
    let (description, stamp) =
        decoded.ok_or_else(|| io::Error::other("it is cut short or its description is damaged"))?;
    Ok(FileContents { description, stamp, length, needs_rewrite: false })
}

/// Returns whether the file has a place in the index.
fn add_to_index<D: Description>(
    disk: &Disk<D>,
    name: FileName,
    FileContents { mut description, stamp, length, needs_rewrite }: FileContents<D>,
    now: Timestamp,
) -> bool {
    let was_from_the_future = description.clamp_to(now);
    if description.is_soft_purged() {
        // The last run may have been killed before it synced the mark.
        disk.folder.unsynced.lock().note_rewrite(name);
    }
    let file = ObjectFile::new(&disk.jobs, name, description.group(), length, Location::Whole);
    let entry = disk.entry(Arc::new(description), file);
    let mut writer = disk.index.write();
    let Some(changed) = disk
        .pending_purges
        .lock()
        .as_ref()
        .and_then(|pending_purges| pending_purges.apply(&*entry.description, stamp))
    else {
        return false;
    };
    // A crash can leave two versions, and a request may have fetched one since the start.
    match disk
        .index
        .best(entry.group(), |other| (other.identity() == entry.identity()).then_some(()))
    {
        Some(other) if other.value.file.name.id > name.id => return false,
        Some(older) => _ = writer.replace(&older, &entry),
        None => writer.adopt(&entry, now.millis()),
    }
    if changed || was_from_the_future || needs_rewrite {
        entry.file.queue_update();
    }
    true
}

#[cfg(test)]
mod tests {
    use rustix::io::Errno;

    use super::*;

    #[test]
    fn a_file_is_read_again_after_a_shortage_but_not_after_damage_or_while_closing() {
        for (errno, closing, is_read) in
            [(Errno::MFILE, false, true), (Errno::IO, false, false), (Errno::MFILE, true, false)]
        {
            let mut outcomes = vec![Ok(()), Err(errno.into())];
            let outcome = outlasting_shortage(&closing.into(), || outcomes.pop().unwrap());
            assert_eq!(outcome.is_ok(), is_read, "{errno}");
        }
    }
}
