//! The parsed requests, kept for replaying many times: in memory while they are few, and then in
//! an unnamed temporary file, so that memory does not grow with the number of lines.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;

const RECORD: usize = 8;
const BLOCK: usize = RECORD << 18;

#[derive(Default)]
pub(super) struct Spool {
    file: Option<File>,
    blocks: u64,
    tail: Vec<u8>,
}

impl Spool {
    /// Notes a request for object number `object`, `pause` milliseconds after the one before.
    pub(super) fn push(&mut self, object: u32, pause: u32) -> io::Result<()> {
        self.tail.extend_from_slice(&(u64::from(object) << 32 | u64::from(pause)).to_ne_bytes());
        if self.tail.len() == BLOCK {
            let failed = |error: io::Error| {
                io::Error::other(format!("cannot write a temporary file (set TMPDIR): {error}"))
            };
            let mut file = self.file.take().map_or_else(tempfile::tempfile, Ok).map_err(failed)?;
            file.write_all(&self.tail).map_err(failed)?;
            (self.file, self.blocks) = (Some(file), self.blocks + 1);
            self.tail.clear();
        }
        Ok(())
    }

    /// Calls `visit` with each object and pause in order, and `done` with the count after each block.
    pub(super) fn each(
        &self,
        mut visit: impl FnMut(u32, u32),
        done: impl Fn(u64),
    ) -> io::Result<()> {
        let mut play = |block: &[u8]| {
            let records =
                block.as_chunks::<RECORD>().0.iter().map(|&record| u64::from_ne_bytes(record));
            records.for_each(|record| visit((record >> 32) as u32, record as u32));
            done((block.len() / RECORD) as u64);
        };
        if let Some(file) = &self.file {
            let mut block = vec![0; BLOCK];
            for number in 0..self.blocks {
                file.read_exact_at(&mut block, number * BLOCK as u64)?;
                play(&block);
            }
        }
        play(&self.tail);
        Ok(())
    }
}
