#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| mcdist_fuzz::srtcp::check(input));
