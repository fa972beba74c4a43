//! A record of the journal, as the filesystem replays it.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let _ = raid5_core::fs::Record::decode(bytes);
});
