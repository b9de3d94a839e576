#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| twigcast::fuzzing::words(bytes));
