//! The policies at work in the live proxy.

use crate::rig::*;

fn small_cache(policy: &str) -> Rig {
    Rig::with(&format!("cache.capacity = '256KiB'\ncache.policy = '{policy}'"), |_| {
        ok(pattern(4000)).cache_control("max-age=9999")
    })
}

fn hits(rig: &Rig, name: &str, count: usize) -> usize {
    let mut client = Connection::open(rig.address());
    (0..count)
        .filter(|id| client.request(&rig.call("GET", &format!("/{name}/{id}"))).reply().is_hit())
        .count()
}

#[test]
fn a_scan_empties_lru_of_its_hot_set_but_not_2q_or_mq() {
    for (policy, kept) in [("lru", 0), ("2q", 20), ("mq", 20)] {
        let rig = small_cache(policy);
        for _ in 0..4 {
            hits(&rig, "hot", 20);
        }
        hits(&rig, "scan", 300);
        assert_eq!(hits(&rig, "hot", 20), kept, "{policy}");
    }
}

#[test]
fn every_policy_serves_hits_and_stays_within_the_budget() {
    for kind in larder::internals::KINDS {
        let rig = small_cache(kind.name);
        for _ in 0..2 {
            hits(&rig, "first", 10);
        }
        assert_eq!(hits(&rig, "first", 10), 10, "{}", kind.name);
        for _ in 0..3 {
            hits(&rig, "many", 100);
        }
        let stats = rig.server.stats();
        assert!(
            stats.bytes <= stats.capacity && stats.bytes > stats.capacity * 9 / 10,
            "{}: {stats:?}",
            kind.name
        );
    }
}
