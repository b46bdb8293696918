#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| swimlist::fuzzing::tcp_frames(data));
