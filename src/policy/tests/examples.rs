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
    assert_eq!((model.request(9, 4), model.evicted.len()), (false, 0));
    assert_eq!([(); 2].map(|()| model.request(9, 4)), [false, true]);
}

#[test]
fn tinylfu_admits_a_newcomer_only_once_it_is_more_popular_than_its_victim() {
    let mut model = Model::new("tinylfu", 50);
    model.run((0..150).map(|request| request % 50));
    assert_eq!((model.run([99, 99]), model.evicted.len()), (0, 0));
    assert!(model.run([99; 8]) > 0);
}

#[test]
fn lfu_evicts_the_lowest_count_and_the_least_recent_among_equals() {
    assert_eq!(evictions("lfu", 3, &[2, 1, 2, 1, 2, 3, 4]), [3]);
    assert_eq!(evictions("lfu", 3, &[1, 2, 3, 3, 1, 2, 4]), [3]);
}

#[test]
fn fifo_evicts_in_order_of_arrival_whatever_is_used() {
    assert_eq!(evictions("fifo", 3, &[1, 2, 3, 4, 2, 5]), [1, 2]);
}

#[test]
fn mru_evicts_the_most_recently_used_and_never_the_newcomer() {
    assert_eq!(evictions("mru", 3, &[1, 2, 3, 1, 4, 5]), [1, 4]);
}

#[test]
fn lru_k_stores_at_the_second_use_and_evicts_by_the_second_most_recent() {
    assert_eq!(Model::new("lru-k", 3).run([1, 1, 1]), 1);
    assert_eq!(evictions("lru-k", 2, &[1, 1, 2, 2, 1, 3, 3]), [1]);
}

#[test]
fn midpoint_promotes_only_a_second_after_arrival() {
    for (pause, victim) in [(999, 1), (1000, 2)] {
        let mut model = Model::new("midpoint", 3);
        model.run([1]);
        model.now -= 1000 - pause;
        model.run([1, 2, 3, 4]);
        assert_eq!(model.evicted, [victim]);
    }
}

#[test]
fn sieve_spares_a_visited_object_in_place_and_its_hand_moves_on() {
    assert_eq!(evictions("sieve", 3, &[1, 2, 3, 1, 4, 5, 6]), [2, 3, 4]);
}

#[test]
fn s3_fifo_keeps_a_key_that_returns_from_its_ghost() {
    let mut model = Model::new("s3-fifo", 10);
    model.run((0..12).chain([0]).chain(100..200));
    assert!(model.held().contains(&0) && !model.held().contains(&1));
}

#[test]
fn arc_gives_the_recent_list_more_room_after_a_hit_in_its_ghost() {
    assert_eq!(evictions("arc", 4, &[1, 1, 2, 2, 3, 4, 5, 3, 6]), [3, 4, 1]);
}

#[test]
fn lirs_swaps_in_an_object_with_a_shorter_reuse_distance() {
    assert_eq!(evictions("lirs", 3, &[1, 2, 3, 4, 3, 5]), [3, 4, 1]);
}
