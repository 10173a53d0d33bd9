//! Hits on one thread and on two, for one hot key and for many, beside plain moka.

use std::sync::Arc;
use std::time::{Duration, Instant};

use criterion::{BenchmarkId, Criterion, Throughput, criterion_group, criterion_main};
use larder::internals::HashStore;

/// The time in which `threads` together make `total` hits on random keys.
fn timed(threads: u64, total: u64, keys: &[u64], hit: &(impl Fn(u64) -> bool + Sync)) -> Duration {
    let started = Instant::now();
    std::thread::scope(|scope| {
        for seed in 0..threads {
            let mut random = fastrand::Rng::with_seed(seed + total);
            scope.spawn(move || {
                assert!((0..total / threads).all(|_| hit(keys[random.usize(..keys.len())])))
            });
        }
    });
    started.elapsed()
}

fn hits(criterion: &mut Criterion) {
    for count in [1, 100_000] {
        let keys: Vec<u64> =
            (0..count).map(|seed| fastrand::Rng::with_seed(seed).u64(..)).collect();
        let ours = HashStore::holding(&keys);
        let moka = moka::sync::Cache::builder()
            .max_capacity(2 * count)
            .build_with_hasher(foldhash::fast::RandomState::default());
        keys.iter().for_each(|&key| moka.insert(key, Arc::new(key)));

        let mut group = criterion.benchmark_group(format!("{count}-keys"));
        group.throughput(Throughput::Elements(1)).sample_size(20);
        group.warm_up_time(Duration::from_millis(500)).measurement_time(Duration::from_secs(3));
        for threads in [1, 2] {
            group.bench_function(BenchmarkId::new("larder", threads), |bencher| {
                bencher.iter_custom(|total| timed(threads, total, &keys, &|key| ours.hit(key)));
            });
            group.bench_function(BenchmarkId::new("lookup-alone", threads), |bencher| {
                bencher
                    .iter_custom(|total| timed(threads, total, &keys, &|key| ours.contains(key)));
            });
            group.bench_function(BenchmarkId::new("moka", threads), |bencher| {
                bencher.iter_custom(|total| {
                    timed(threads, total, &keys, &|key| moka.get(&key).is_some())
                });
            });
        }
    }
}

criterion_group!(benches, hits);
criterion_main!(benches);
