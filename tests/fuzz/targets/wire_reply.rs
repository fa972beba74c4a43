//! What a mount reads from its socket.
#![no_main]

use raid5_core::protocol::codec::ClientCodec;
use raid5_core::protocol::{BlockServiceRequest, BlockServiceResponse};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    raid5_fuzz::decode_stream::<ClientCodec<BlockServiceRequest, BlockServiceResponse>>(input);
});
