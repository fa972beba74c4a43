//! What a server reads from its socket.
#![no_main]

use raid5_core::protocol::codec::ServerCodec;
use raid5_core::protocol::{BlockServiceRequest, BlockServiceResponse};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    raid5_fuzz::decode_stream::<ServerCodec<BlockServiceRequest, BlockServiceResponse>>(input);
});
