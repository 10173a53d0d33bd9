//! What the policies are said to be good at.

use super::Model;
use crate::policy::KINDS;

#[test]
fn a_scan_empties_lru_of_its_hot_set_but_not_the_scan_resistant_policies() {
    let kept = |policy| {
        let mut model = Model::new(policy, 100);
        model.run((0..200).map(|request| request % 40));
        model.run(1000..1500);
        model.run(0..40)
    };
    assert_eq!(kept("lru"), 0);
    for policy in ["2q", "mq", "lru-k", "arc", "lirs", "midpoint", "s3-fifo"] {
        assert_eq!(kept(policy), 40, "{policy}");
    }
}

#[test]
fn on_a_loop_somewhat_larger_than_the_cache_mru_and_lirs_hit_and_lru_does_not() {
    let [lru, mru, lirs] = ["lru", "mru", "lirs"]
        .map(|policy| Model::new(policy, 100).run((0..2400).map(|request| request % 120)));
    assert!(lru == 0 && mru > 1800 && lirs > 1800, "{lru} {mru} {lirs}");
}

#[test]
fn every_policy_but_mru_recovers_when_the_hot_set_changes_for_good() {
    // The new objects are of the old size, or each as large as thirty of the old.
    for (count, weight) in [(240, 1), (8, 30)] {
        // moka wants a newcomer's count, at most 15, to exceed the sum of its victims' counts.
        let exempt = |name| name == "mru" || (name == "tinylfu" && weight > 15);
        for kind in KINDS.iter().filter(|kind| !exempt(kind.name)) {
            let (mut model, mut random) = (Model::new(kind.name, 300), fastrand::Rng::with_seed(1));
            model.run((0..9000).map(|request| request % 300));
            let mut hits = |requests| {
                (0..requests).filter(|_| model.request(1000 + random.u64(..count), weight)).count()
            };
            hits(20_000);
            let recovered = hits(1000);
            assert!(recovered > 950, "{} with weight {weight}: {recovered}", kind.name);
        }
    }
}
