//! Feeds a codec as a socket would.

use bytes::BytesMut;
use tokio_util::codec::Decoder;

/// Decodes `input` as the body of one frame, and as a stream that arrives in pieces.
pub fn decode_stream<Codec: Decoder + Default>(input: &[u8]) {
    let framed = [&(input.len() as u32).to_le_bytes(), input].concat();
    for (stream, piece) in [(&framed[..], framed.len()), (input, 7)] {
        let (mut codec, mut buffer) = (Codec::default(), BytesMut::new());
        'connection: for piece in stream.chunks(piece) {
            buffer.extend_from_slice(piece);
            while let Some(message) = codec.decode(&mut buffer).transpose() {
                if message.is_err() {
                    break 'connection;
                }
            }
        }
    }
}
