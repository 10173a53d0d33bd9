//! Feeds libFuzzer's input to the parser that `PARSER` names. `run` starts it.

#![no_main]

use std::sync::LazyLock;

use larder::internals::fuzz::PARSERS;

static PARSER: LazyLock<fn(&[u8])> = LazyLock::new(|| {
    let wanted = std::env::var("PARSER").unwrap_or_default();
    PARSERS.iter().find(|(name, _)| *name == wanted).expect("PARSER names a parser").1
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| PARSER(bytes));
