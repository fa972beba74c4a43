//! What mounts read from one another.
#![no_main]

use raid5_core::protocol::codec::{ClientCodec, ServerCodec};
use raid5_core::share::{LeaderRefusal, LeaderReply, LeaderRequest};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    raid5_fuzz::decode_stream::<ServerCodec<LeaderRequest, Result<LeaderReply, LeaderRefusal>>>(
        input,
    );
    raid5_fuzz::decode_stream::<ClientCodec<LeaderRequest, Result<LeaderReply, LeaderRefusal>>>(
        input,
    );
});
