#![no_main]

#[allow(dead_code)]
#[path = "../../crates/volume/tests/fixture/tamper.rs"]
mod checks;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    checks::volume(input);
});
