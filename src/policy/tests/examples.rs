//! Each policy's own rules, on objects of equal size unless a test says otherwise.

use super::Model;

/// The objects evicted by these requests, in order.
fn evictions(policy: &str, room: u64, requests: &[u64]) -> Vec<u64> {
    let mut model = Model::new(policy, room);
    model.run(requests.iter().copied());
    model.evicted
}

#[test]
fn lru_evicts_the_least_recently_used() {
    assert_eq!(evictions("lru", 3, &[1, 2, 3, 4, 3, 5, 6, 7]), [1, 2, 4, 3]);
    assert_eq!(evictions("lru", 5, &[1, 2, 3, 4, 5, 6, 2, 7]), [1, 3]);
    assert_eq!(evictions("lru", 3, &[2, 1, 2, 1, 2, 3, 4]), [1]);
}

#[test]
fn one_large_newcomer_evicts_several_objects() {
    let mut model = Model::new("lru", 4);
    model.run(1..=4);
    model.request(5, 3);
    assert_eq!(model.evicted, [1, 2, 3]);
}

#[test]
fn two_q_evicts_from_the_fifo_only_while_it_is_over_its_share() {
    assert_eq!(evictions("2q", 4, &[1, 1, 2, 2, 3, 4, 5]), [3]);
    assert_eq!(evictions("2q", 4, &[1, 1, 2, 2, 3, 3, 1, 4, 5]), [2]);
}

#[test]
fn mq_evicts_from_the_lowest_queue_and_a_returning_key_resumes_its_count() {
    assert_eq!(evictions("mq", 3, &[1, 1, 2, 3, 4, 2, 5, 6]), [2, 3, 4, 5]);
}

#[test]
fn mq_demotes_an_object_that_goes_unused() {
    let mut model = Model::new("mq", 4);
    model.run([1, 1, 1, 1]);
    model.run(100..130);
    assert!(model.held().contains(&1));
    model.run(130..400);
    assert!(!model.held().contains(&1));
}

#[test]
fn gdsf_prefers_small_objects_until_a_large_one_proves_popular() {
    let mut model = Model::new("gdsf", 8);
    model.run(1..=8);
    assert_eq!([(); 3].map(|()| model.request(9, 4)), [false; 3]);
    assert!(model.evicted.is_empty());
    assert_eq!([(); 2].map(|()| model.request(9, 4)), [false, true]);
}

#[test]
fn tinylfu_admits_a_newcomer_only_once_it_is_more_popular_than_its_victim() {
    let mut model = Model::new("tinylfu", 50);
    model.run((0..150).map(|request| request % 50));
    assert_eq!((model.run([99, 99]), model.evicted.len()), (0, 0));
    assert!(model.run([99; 8]) > 0);
}
