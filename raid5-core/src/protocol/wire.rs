//! tarpc over a byte stream: an exchange of versions, then length-prefixed postcard frames.

use std::cell::RefCell;
use std::io::{self, ErrorKind};
use std::marker::PhantomData;
use std::time::{Duration, Instant};

use bytes::{Buf, BufMut, Bytes, BytesMut};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize};
use tarpc::{ClientMessage, Response};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio_util::codec::{Decoder, Encoder, Framed};

const MAX_FRAME: usize = 8 << 20;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// The furthest deadline that a request may carry.
const MAX_DEADLINE: Duration = Duration::from_secs(24 * 3600);

/// The blocks in a frame this large are not copied out of it.
const SHARE_FROM: usize = 32 << 10;

thread_local! {
    /// The large frame that is being decoded. serde has no other way to hand it to a field.
    static FRAME: RefCell<Bytes> = const { RefCell::new(Bytes::new()) };
}

/// Deserializes bytes as a view of the frame that they arrived in, if that is a large one.
pub fn shared_bytes<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Bytes, D::Error> {
    let bytes = <&[u8]>::deserialize(deserializer)?;
    Ok(FRAME.with_borrow(|frame| {
        if frame.as_ptr_range().contains(&bytes.as_ptr()) {
            frame.slice_ref(bytes)
        } else {
            Bytes::copy_from_slice(bytes)
        }
    }))
}

#[derive(Clone, Copy)]
pub struct Protocol {
    pub magic: [u8; 8],
    pub version: u32,
}

pub type ClientCodec<Request, Reply> = Codec<Response<Reply>, ClientMessage<Request>>;
pub type ServerCodec<Request, Reply> = Codec<ClientMessage<Request>, Response<Reply>>;

/// A tarpc context that leaves the timing of a call to its caller.
pub fn context() -> tarpc::context::Context {
    let mut context = tarpc::context::current();
    context.deadline = Instant::now() + MAX_DEADLINE / 2;
    context
}

impl Protocol {
    /// Exchanges versions on `stream`, and frames what follows.
    pub async fn open<S, In, Out>(self, mut stream: S) -> io::Result<Framed<S, Codec<In, Out>>>
    where
        S: AsyncRead + AsyncWrite + Unpin,
    {
        let exchange = async {
            stream.write_all(&[&self.magic[..], &self.version.to_le_bytes()].concat()).await?;
            let mut magic = [0; 8];
            stream.read_exact(&mut magic).await?;
            if magic != self.magic {
                return Err(invalid("the peer does not speak the raid5 protocol"));
            }
            match stream.read_u32_le().await? {
                version if version == self.version => Ok(()),
                version => Err(invalid(format!(
                    "the peer speaks protocol version {version} and this program {}; upgrade the older",
                    self.version
                ))),
            }
        };
        tokio::time::timeout(HANDSHAKE_TIMEOUT, exchange)
            .await
            .map_err(|_| io::Error::new(ErrorKind::TimedOut, "the peer sent no greeting"))??;
        Ok(Framed::new(stream, Codec::default()))
    }
}

fn invalid(cause: impl ToString) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, cause.to_string())
}

/// A message that can arrive in a frame.
pub trait Incoming: DeserializeOwned {
    /// Refuses a frame that is not safe to deserialize.
    fn screen(_frame: &[u8]) -> io::Result<()> {
        Ok(())
    }
}

impl<T: DeserializeOwned> Incoming for Response<T> {}

impl<T: DeserializeOwned> Incoming for ClientMessage<T> {
    // tarpc adds a request's deadline to the clock unchecked, and panics if that overflows.
    fn screen(frame: &[u8]) -> io::Result<()> {
        match postcard::take_from_bytes::<u32>(frame).map_err(invalid)? {
            (0, request) => match postcard::take_from_bytes::<Duration>(request) {
                Ok((deadline, _)) if deadline <= MAX_DEADLINE => Ok(()),
                _ => Err(invalid("a request's deadline is out of range")),
            },
            _ => Ok(()),
        }
    }
}

pub struct Codec<In, Out>(PhantomData<fn(Out) -> In>);

impl<In, Out> Default for Codec<In, Out> {
    fn default() -> Self {
        Codec(PhantomData)
    }
}

impl<In: Incoming, Out> Decoder for Codec<In, Out> {
    type Item = In;
    type Error = io::Error;

    fn decode(&mut self, buffer: &mut BytesMut) -> io::Result<Option<In>> {
        let Some(prefix) = buffer.first_chunk() else { return Ok(None) };
        let length = u32::from_le_bytes(*prefix) as usize;
        if length > MAX_FRAME {
            return Err(invalid(format!("a frame of {length} bytes is over the limit")));
        }
        let Some(frame) = buffer.get(4..4 + length) else {
            buffer.reserve(4 + length - buffer.len());
            return Ok(None);
        };
        In::screen(frame)?;
        if length < SHARE_FROM {
            let message = postcard::from_bytes(frame).map_err(invalid)?;
            buffer.advance(4 + length);
            return Ok(Some(message));
        }
        let frame = buffer.split_to(4 + length).freeze().slice(4..);
        FRAME.set(frame.clone());
        let message = postcard::from_bytes(&frame);
        FRAME.take();
        message.map(Some).map_err(invalid)
    }
}

impl<In, Out: Serialize> Encoder<Out> for Codec<In, Out> {
    type Error = io::Error;

    fn encode(&mut self, message: Out, buffer: &mut BytesMut) -> io::Result<()> {
        let start = buffer.len();
        buffer.put_u32_le(0);
        postcard::to_io(&message, (&mut *buffer).writer()).map_err(invalid)?;
        let length = buffer.len() - start - 4;
        if length > MAX_FRAME {
            buffer.truncate(start);
            return Err(invalid(format!("a frame of {length} bytes is over the limit")));
        }
        buffer[start..start + 4].copy_from_slice(&(length as u32).to_le_bytes());
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decode(frame: &[u8]) -> io::Result<Option<ClientMessage<u8>>> {
        let mut buffer = BytesMut::from(&(frame.len() as u32).to_le_bytes()[..]);
        buffer.extend_from_slice(frame);
        ServerCodec::<u8, u8>::default().decode(&mut buffer)
    }

    #[test]
    fn far_deadline_is_refused_without_a_panic() {
        let frame = postcard::to_stdvec(&(0u32, Duration::MAX, [0u8; 40].as_slice())).unwrap();
        assert!(decode(&frame).unwrap_err().to_string().contains("deadline"));
    }

    #[test]
    fn oversized_frame_is_refused_before_any_allocation() {
        let mut buffer = BytesMut::from(&[0xff; 4][..]);
        assert!(ServerCodec::<u8, u8>::default().decode(&mut buffer).is_err());
        assert!(buffer.capacity() < 100);
    }

    #[tokio::test]
    async fn other_version_is_refused_by_name() {
        let (near, far) = tokio::io::duplex(64);
        let open =
            |version, stream| Protocol { magic: *b"raid5blk", version }.open::<_, u8, u8>(stream);
        let (near, _far) = tokio::join!(open(1, near), open(2, far));
        assert!(near.err().unwrap().to_string().contains("version 2 and this program 1"));
    }
}
