//! The command's allocator. The library leaves that choice to its user.
//!
//! The `mimalloc` crate passes every request to mimalloc's aligned functions. Unless a size is a power
//! of two, those pad it, which often lands it in the next size class: slower, and larger than the
//! weight that the store has counted. Nearly all that Rust asks for is aligned well enough without them.

use std::alloc::{GlobalAlloc, Layout};

use libmimalloc_sys as mi;

pub(crate) struct Allocator;

/// Every block of mimalloc's is aligned to a pointer, since a free one holds a pointer to the next.
fn is_plain(layout: Layout) -> bool {
    layout.align() <= align_of::<usize>()
}

#[expect(unsafe_code, reason = "it saves a few percent of a miss, and of an object's overhead")]
// SAFETY: each function returns null, or a block of at least the size and alignment that were asked
// for. The callers pass only blocks that came from here, which `mi_free` and `mi_realloc` accept from
// any thread. None of them unwinds.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        match is_plain(layout) {
            true => unsafe { mi::mi_malloc(layout.size()) },
            false => unsafe { mi::mi_malloc_aligned(layout.size(), layout.align()) },
        }
        .cast()
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        match is_plain(layout) {
            true => unsafe { mi::mi_zalloc(layout.size()) },
            false => unsafe { mi::mi_zalloc_aligned(layout.size(), layout.align()) },
        }
        .cast()
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        match is_plain(layout) {
            true => unsafe { mi::mi_realloc(block.cast(), size) },
            false => unsafe { mi::mi_realloc_aligned(block.cast(), size, layout.align()) },
        }
        .cast()
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, _: Layout) {
        unsafe { mi::mi_free(block.cast()) }
    }
}

#[cfg(test)]
mod tests {
    /// This binary's tests run on its allocator.
    fn grows_aligned<T: Clone + PartialEq>(zero: T, other: T) {
        for length in 1..300 {
            let mut values = vec![zero.clone(); length];
            let first = values.as_ptr();
            values.reserve_exact(length + 1);
            values.push(other.clone());
            assert!(first.is_aligned() && values.as_ptr().is_aligned());
            assert!(values[..length].iter().all(|value| *value == zero) && values[length] == other);
        }
    }

    #[test]
    fn blocks_of_any_size_keep_their_alignment_and_their_contents() {
        #[derive(Clone, PartialEq)]
        #[repr(align(256))]
        struct Wide(u8);
        grows_aligned(0u8, 1);
        grows_aligned(0u64, 1);
        grows_aligned(0u128, 1);
        grows_aligned(Wide(0), Wide(1));
    }
}
