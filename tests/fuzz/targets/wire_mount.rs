//! What mounts read from one another.
#![no_main]

use raid5_core::protocol::codec::{ClientCodec, ServerCodec};
use raid5_core::share::{Refusal, Reply, Request};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    raid5_fuzz::decode_stream::<ServerCodec<Request, Result<Reply, Refusal>>>(input);
    raid5_fuzz::decode_stream::<ClientCodec<Request, Result<Reply, Refusal>>>(input);
});
