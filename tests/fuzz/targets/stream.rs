//! The decoder of streams: on raw bytes, and on frames whose checksums are right.
#![no_main]

use raid5_core::fs::backup::stream::{Decoder, Encoder, Record};

fn decode(bytes: &[u8], piece: usize) {
    let mut decoder = Decoder::default();
    for piece in bytes.chunks(piece) {
        decoder.feed(piece);
        loop {
            match decoder.take() {
                Ok(Some(_)) => {}
                Ok(None) => break,
                Err(_) => return,
            }
        }
    }
    let _ = decoder.finish();
}

libfuzzer_sys::fuzz_target!(|input: (u8, Vec<&[u8]>)| {
    let (piece, mut encoder) = (usize::from(input.0) + 1, Encoder::new());
    decode(&[&Encoder::new().take()[..], &input.1.concat()].concat(), piece);
    for (record, data) in
        input.1.iter().filter_map(|bytes| postcard::take_from_bytes::<Record>(bytes).ok())
    {
        encoder.put(&record, &[data.to_vec().into()]);
    }
    decode(&encoder.take(), piece);
});
