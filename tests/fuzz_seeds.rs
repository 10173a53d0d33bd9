//! What the fuzzer starts from and what it has found, replayed without it.

use std::path::Path;

#[test]
fn every_parser_survives_its_seeds_cut_and_altered_anywhere() {
    let mut random = fastrand::Rng::with_seed(9111);
    for (name, parse) in larder::internals::fuzz::PARSERS {
        let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("fuzz/seeds").join(name);
        for file in folder.read_dir().unwrap() {
            let seed = std::fs::read(file.unwrap().path()).unwrap();
            for at in 0..seed.len() {
                let mut altered = seed.clone();
                altered[at] = random.u8(..);
                parse(&altered);
                parse(&seed[..=at]);
            }
        }
    }
}
