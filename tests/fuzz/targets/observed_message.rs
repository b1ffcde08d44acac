#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| tokenward::fuzz::observed_message(input));
