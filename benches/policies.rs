//! The cost of one request to each policy, in a full cache of 100,000 and of 1,000,000 objects.
//!
//! Half the requests are hits on a random held object; the others insert, and so evict.

use std::time::Duration;

use criterion::{BenchmarkId, Criterion, criterion_group, criterion_main};
use larder::internals::{Choice, Item, KINDS, Ledger};

const MEAN_WEIGHT: u64 = 1000;

fn policies(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("policy");
    group
        .sample_size(20)
        .warm_up_time(Duration::from_millis(300))
        .measurement_time(Duration::from_millis(700));
    for kind in KINDS {
        for objects in [100_000, 1_000_000] {
            let mut ledger = Ledger::new(&Choice::new(kind), objects * MEAN_WEIGHT);
            let mut random = fastrand::Rng::with_seed(1);
            let mut request = move |is_hit: bool| {
                let handle = ledger.handles(random.usize(..objects as usize), 1).next();
                if let Some((handle, &(item, ()))) =
                    handle.filter(|_| is_hit).and_then(|h| Some((h, ledger.get(h)?)))
                {
                    return ledger.touch(handle, item.key, u64::MAX);
                }
                // A refused newcomer asks again, or some policies would never fill.
                let item = Item {
                    key: random.u64(..),
                    weight: random.u64(MEAN_WEIGHT / 2..=MEAN_WEIGHT * 3 / 2),
                };
                (0..2).find(|_| ledger.insert(item, (), 0, 0, |_, ()| ()).is_ok());
            };
            let mut filled = false;
            group.bench_function(BenchmarkId::new(kind.name, objects), |bencher| {
                if !std::mem::replace(&mut filled, true) {
                    (0..4 * objects).for_each(|step| request(step % 2 == 0));
                }
                let mut is_hit = false;
                bencher.iter(|| {
                    is_hit = !is_hit;
                    request(is_hit);
                });
            });
        }
    }
}

criterion_group!(benches, policies);
criterion_main!(benches);
