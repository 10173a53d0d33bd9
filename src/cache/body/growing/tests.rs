//! Every transition of a growing body, without sockets or timers.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::task::Wake;

use super::*;
use crate::cache::Entry;
use crate::policy::Choice;
use crate::store::Store;

const CX: Context<'static> = Context::from_waker(Waker::noop());
const MIB: usize = 1 << 20;

fn reservation() -> Reservation {
    Store::<Entry>::new(&Choice::default(), 1).reservation()
}

fn next(cursor: &Cursor, offset: usize) -> String {
    match cursor.poll_at(offset as u64, &CX) {
        Poll::Pending => "pending".into(),
        Poll::Ready(Err(_)) => "error".into(),
        Poll::Ready(Ok(Next::Chunk(chunk))) => format!("{} bytes", chunk.len()),
        Poll::Ready(Ok(Next::MovedTo(_))) => "moved".into(),
        Poll::Ready(Ok(Next::OnDisk(..))) => "on disk".into(),
        Poll::Ready(Ok(Next::End)) => "end".into(),
    }
}

fn demand(body: &Growing) -> Poll<Demand> {
    body.poll_demand(None, &mut reservation(), &CX)
}

/// A relay that has received 2 MiB, and its clients, each at the start.
fn relay<const N: usize>() -> (Arc<Growing>, [Cursor; N]) {
    let body = Growing::new(None);
    let cursors = [(); N].map(|()| Cursor::open(&body).unwrap());
    body.append(&vec![0; 2 * MIB]);
    body.stop_storing(StoreFailure::TooLarge);
    (body, cursors)
}

struct Count(AtomicUsize);

impl Wake for Count {
    fn wake(self: Arc<Self>) {
        self.0.fetch_add(1, SeqCst);
    }
}

#[test]
fn one_who_waits_for_the_whole_body_is_woken_when_it_will_not_be_kept() {
    let (body, wakes) = (Growing::new(None), Arc::new(Count(0.into())));
    let (cursor, waker) = (Cursor::open(&body).unwrap(), Waker::from(Arc::clone(&wakes)));
    assert!(cursor.poll_whole(&Context::from_waker(&waker)).is_pending());
    body.stop_storing(StoreFailure::TooLarge);
    assert_eq!(wakes.0.load(SeqCst), 1);
    assert!(matches!(cursor.poll_whole(&CX), Poll::Ready(None)));
}

#[test]
fn a_reader_gets_what_has_arrived_and_is_woken_for_more() {
    let (body, wakes) = (Growing::new(None), Arc::new(Count(0.into())));
    let (cursor, waker) = (Cursor::open(&body).unwrap(), Waker::from(Arc::clone(&wakes)));
    assert!(cursor.poll_at(0, &Context::from_waker(&waker)).is_pending());
    body.append(&[0; SEGMENT + 5]);
    assert_eq!(wakes.0.load(SeqCst), 1);
    assert_eq!(
        [1, SEGMENT, SEGMENT + 5].map(|at| next(&cursor, at)),
        ["65535 bytes", "5 bytes", "pending"]
    );
}

#[test]
fn the_end_of_a_declared_length_is_held_back_until_the_body_is_complete() {
    let body = Growing::new(Some(4));
    let cursor = Cursor::open(&body).unwrap();
    body.append(b"ab");
    assert_eq!(next(&cursor, 0), "2 bytes");
    body.append(b"cd");
    assert_eq!(next(&cursor, 2), "pending");
    body.complete(Some(Content::Small(Bytes::from_static(b"abcd"))));
    body.close(reservation());
    assert_eq!(
        [&cursor, &Cursor::open(&body).unwrap()].map(|cursor| next(cursor, 2)),
        ["moved"; 2]
    );
}

#[test]
fn a_body_whose_writer_leaves_ends_in_an_error_and_takes_no_new_reader() {
    for is_relay in [false, true] {
        let body = Growing::new(None);
        let cursor = Cursor::open(&body).unwrap();
        body.append(b"ab");
        if is_relay {
            body.stop_storing(StoreFailure::NoRoom);
        }
        body.close(reservation());
        assert_eq!([next(&cursor, 0), next(&cursor, 2)], ["2 bytes", "error"]);
        assert!(
            Cursor::open(&body).is_none() && matches!(cursor.poll_whole(&CX), Poll::Ready(None))
        );
    }
}

#[test]
fn a_relay_takes_no_new_reader_frees_what_all_have_read_and_ends_cleanly() {
    let (body, [cursor]) = relay();
    assert!(Cursor::open(&body).is_none() && body.store_failure() == Some(StoreFailure::TooLarge));
    assert_eq!((demand(&body), body.full_segments()), (Poll::Ready(Demand::Satisfied), 32));
    next(&cursor, 2 * MIB);
    assert_eq!((demand(&body), body.full_segments()), (Poll::Ready(Demand::More), 0));
    body.complete(None);
    body.close(reservation());
    assert_eq!(next(&cursor, 2 * MIB), "end");
}

#[test]
fn a_relay_without_readers_is_not_wanted() {
    let (body, cursors) = relay::<2>();
    drop(cursors);
    assert_eq!(demand(&body), Poll::Ready(Demand::NoReaders));
}

#[test]
fn slow_readers_are_cut_off_together_when_their_delays_add_up_to_the_limit() {
    let (body, [fast, slow, slower]) = relay();
    let (delay, limit) = (Duration::from_secs(1), Duration::from_secs(2));
    next(&fast, 2 * MIB);
    next(&slow, 3 * SEGMENT);
    body.charge_slow_readers(delay, limit);
    assert_eq!(next(&slower, 0), "65536 bytes");
    assert_eq!(demand(&body), Poll::Ready(Demand::BlockedBySlowReader));
    body.charge_slow_readers(delay, limit);
    assert_eq!(
        [&fast, &slow, &slower].map(|cursor| next(cursor, 2 * MIB)),
        ["pending", "error", "error"]
    );
    assert_eq!(demand(&body), Poll::Ready(Demand::More));
}
