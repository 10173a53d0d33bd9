//! Buffers for blocks on their way from a file to a client. Reading needs initialised memory, and
//! zeroing a new buffer for every block took an eighth of a large hit. So each thread keeps a few.

use std::cell::RefCell;

use bytes::Bytes;

use super::format::BLOCK;

/// Two batches of a client that streams.
const MAX_SPARE: usize = 8;

thread_local! {
    /// The last is the likeliest to be still in the processor's cache.
    static SPARE: RefCell<Vec<Vec<u8>>> = const { RefCell::new(Vec::new()) };
}

/// It may still hold another object's bytes, so only what a read has filled may leave it.
pub(super) struct ReadBuffer {
    /// May be longer than `length`.
    bytes: Vec<u8>,
    length: usize,
}

impl ReadBuffer {
    /// `None` for a short block, which is cheap to zero, and should not hold a whole buffer while a
    /// slow client reads it.
    pub(super) fn for_block(length: usize) -> Option<Self> {
        (BLOCK / 2..=BLOCK).contains(&length).then(|| {
            let bytes = SPARE.with_borrow_mut(Vec::pop).unwrap_or_else(|| vec![0; BLOCK]);
            Self { bytes, length }
        })
    }

    /// `read` must fill all that it is given, or fail.
    pub(super) fn fill<E>(
        mut self,
        read: impl FnOnce(&mut [u8]) -> Result<(), E>,
    ) -> Result<Bytes, E> {
        read(&mut self.bytes[..self.length])?;
        Ok(Bytes::from_owner(self))
    }
}

impl AsRef<[u8]> for ReadBuffer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes[..self.length]
    }
}

impl Drop for ReadBuffer {
    fn drop(&mut self) {
        let keep = |spare: &RefCell<Vec<_>>| {
            let mut spare = spare.borrow_mut();
            if spare.len() < MAX_SPARE {
                spare.push(std::mem::take(&mut self.bytes));
            }
        };
        // The list is gone while its thread ends.
        SPARE.try_with(keep).ok();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn block(length: usize, byte: u8) -> Bytes {
        let buffer = ReadBuffer::for_block(length).unwrap();
        buffer.fill(|bytes| Ok::<_, ()>(bytes.fill(byte))).unwrap()
    }

    #[test]
    fn a_buffer_is_used_again_only_when_nobody_holds_it_and_shows_nothing_of_its_last_block() {
        let first = block(BLOCK, 1);
        let (address, part) = (first.as_ptr(), first.slice(..10));
        drop(first);
        let second = block(BLOCK, 2);
        assert!(second.as_ptr() != address && part == [1; 10][..]);
        drop(part);
        let third = block(BLOCK - 5, 3);
        assert!(third.as_ptr() == address && third == vec![3; BLOCK - 5]);
    }

    #[test]
    fn a_thread_keeps_only_a_few_buffers() {
        drop(Vec::from_iter((0..3 * MAX_SPARE).map(|_| block(BLOCK, 0))));
        assert_eq!(SPARE.with_borrow(Vec::len), MAX_SPARE);
    }
}
