//! A record of the journal, as the filesystem replays it.
#![no_main]

use raid5_core::fs::BatchRecord;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let _ = BatchRecord::decode(bytes);
});
