//! The thread that makes the files agree with the index.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::mpsc::Receiver;

use super::folder::Stage;
use super::format::{description, description_offset};
use super::object::{ObjectFile, Whereabouts};
use super::spill::{close_body, write_blocks};
use super::{Disk, Filed};
use crate::cache::Content;

pub(super) enum Job {
    Update(Arc<ObjectFile>),
    Delete(u64, Stage),
    /// The purges up to this number have queued all their work. Once that is safely on disk, the
    /// journal can forget them.
    Checkpoint(u64),
    Stop,
}

pub(super) fn run(disk: &Disk, jobs: &Receiver<Job>) {
    let mut filing = Filing { disk, undeleted: Vec::new() };
    for job in jobs {
        match job {
            Job::Update(file) => filing.update(&file),
            Job::Delete(id, stage) => filing.delete(id, stage),
            Job::Checkpoint(sequence) => filing.checkpoint(sequence),
            Job::Stop => return,
        }
        disk.folder.counters.pending_jobs.fetch_sub(1, Relaxed);
    }
}

struct Filing<'a> {
    disk: &'a Disk,
    /// Files that should be gone but could not be deleted. At most all that there are.
    undeleted: Vec<(u64, Stage)>,
}

impl Filing<'_> {
    fn update(&mut self, file: &Arc<ObjectFile>) {
        file.queued.store(false, SeqCst);
        // In this order, every purge up to the stamp has had its effect on what we then find.
        let stamp = self.disk.purges.stamp().settled;
        let filed = {
            let _writer = self.disk.index.write();
            self.disk.index.best(file.group, |filed| (filed.file.id == file.id).then_some(()))
        };
        let whereabouts = file.whereabouts.lock().clone();
        if let Some(filed) = filed {
            let written = self.write(&filed.value, &whereabouts, stamp);
            if written.is_ok() {
                return file.move_to(Whereabouts::Filed);
            }
            self.disk.forget(file);
        }
        file.move_to(Whereabouts::Deleted);
        match whereabouts {
            Whereabouts::Filed => self.delete(file.id, Stage::Whole),
            Whereabouts::Partial(_) => self.delete(file.id, Stage::Partial),
            Whereabouts::Memory(_) | Whereabouts::Deleted => {}
        }
    }

    fn write(&mut self, filed: &Filed, whereabouts: &Whereabouts, stamp: u64) -> io::Result<()> {
        let (folder, id, length) = (&self.disk.folder, filed.file.id, filed.file.length());
        let describe = |file: &File| {
            file.write_all_at(&description(&filed.entry, stamp), description_offset(length))
        };
        let [partial, whole] = [Stage::Partial, Stage::Whole].map(|stage| stage.name(id));
        let written = match whereabouts {
            Whereabouts::Deleted => return Err(io::ErrorKind::NotFound.into()),
            // In place: if that is torn, the checksum fails and the object is dropped.
            Whereabouts::Filed => {
                return folder.objects.edit(&whole).and_then(|file| describe(&file));
            }
            Whereabouts::Partial(file) => describe(file),
            Whereabouts::Memory(content) => folder.objects.create_new(&partial).and_then(|file| {
                write_body(&file, id, content)?;
                describe(&file)
            }),
        };
        let written = written.and_then(|()| folder.objects.rename(&partial, &whole));
        folder.note_write(&written);
        match written {
            Ok(()) => _ = folder.counters.writes.fetch_add(1, Relaxed),
            Err(_) => _ = folder.objects.remove(&partial),
        }
        written
    }

    fn delete(&mut self, id: u64, stage: Stage) {
        let folder = &self.disk.folder;
        if let failed @ Err(_) = folder.objects.remove(&stage.name(id)) {
            folder.note_write(&failed);
            self.undeleted.push((id, stage));
        }
    }

    fn checkpoint(&mut self, sequence: u64) {
        std::mem::take(&mut self.undeleted)
            .into_iter()
            .for_each(|(id, stage)| self.delete(id, stage));
        let durable =
            self.undeleted.is_empty() && sync_file_system(&self.disk.folder.objects.0).is_ok();
        self.disk.journal.checkpoint_done(durable.then_some(sequence));
    }
}

fn write_body(file: &File, id: u64, content: &Content) -> io::Result<()> {
    let blocks = content.blocks().ok_or(io::ErrorKind::InvalidInput)?;
    close_body(file, content.length().unwrap_or(0), &write_blocks(file, id, 0, &blocks)?)
}

/// One call for all the deletions and rewrites since the last.
fn sync_file_system(folder: &File) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    rustix::fs::syncfs(folder)?;
    #[cfg(not(target_os = "linux"))]
    rustix::fs::sync();
    folder.sync_all()
}
