//! Fuzzes the parser that SOFTPROV_PARSER names. `run` beside this file starts it.
#![no_main]

use std::sync::LazyLock;

use softprov::fuzz::{PARSERS, Parser};

static PARSER: LazyLock<Parser> = LazyLock::new(|| {
    let name = std::env::var("SOFTPROV_PARSER").unwrap_or_default();
    PARSERS.into_iter().find(|(own, _)| *own == name).expect("a folder of seeds names a parser").1
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    PARSER(bytes);
});
