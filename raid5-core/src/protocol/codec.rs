//! Frames: a length of 4 bytes, then one message in postcard. No I/O.

use std::cell::RefCell;
use std::fmt;
use std::io::{self, ErrorKind};
use std::marker::PhantomData;
use std::time::Duration;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use serde::de::{self, DeserializeOwned, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};
use tarpc::{ClientMessage, Response};
use tokio_util::codec::{Decoder, Encoder};

const MAX_FRAME: usize = 8 << 20;
/// The most items in a [`short_list`].
const MAX_ITEMS: usize = super::MAX_BLOCKS_PER_REQUEST;
/// The furthest deadline that a request may carry.
pub(super) const MAX_DEADLINE: Duration = Duration::from_secs(24 * 3600);
/// The blocks in a frame this large are not copied out of it.
const SHARE_FROM: usize = 32 << 10;

thread_local! {
    /// The large frame that is being decoded. serde has no other way to hand it to a field.
    static FRAME: RefCell<Bytes> = const { RefCell::new(Bytes::new()) };
}

pub type ClientCodec<Request, Reply> = Codec<Response<Reply>, ClientMessage<Request>>;

pub type ServerCodec<Request, Reply> = Codec<ClientMessage<Request>, Response<Reply>>;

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

/// Deserializes a list of bounded length: for items that are far larger in memory than in a frame.
pub fn short_list<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    deserializer: D,
) -> Result<Vec<T>, D::Error> {
    struct List<T>(Vec<T>);

    impl<'de, T: Deserialize<'de>> Visitor<'de> for List<T> {
        type Value = Vec<T>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            write!(f, "at most {MAX_ITEMS} items")
        }

        fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> Result<Vec<T>, A::Error> {
            while let Some(item) = items.next_element()? {
                if self.0.len() == MAX_ITEMS {
                    return Err(de::Error::invalid_length(MAX_ITEMS + 1, &self));
                }
                self.0.push(item);
            }
            Ok(self.0)
        }
    }

    deserializer.deserialize_seq(List(Vec::new()))
}

pub(super) fn invalid(cause: impl ToString) -> io::Error {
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

/// Refuses bytes after the message, which its blocks would keep in memory uncounted.
fn whole<T: DeserializeOwned>(frame: &[u8]) -> io::Result<T> {
    match postcard::take_from_bytes(frame) {
        Ok((message, [])) => Ok(message),
        Ok(_) => Err(invalid("a frame is longer than its message")),
        Err(error) => Err(invalid(format!("a frame is malformed: {error}"))),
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
            let message = whole(frame)?;
            buffer.advance(4 + length);
            return Ok(Some(message));
        }
        let frame = buffer.split_to(4 + length).freeze().slice(4..);
        FRAME.set(frame.clone());
        let message = whole(&frame);
        FRAME.take();
        message.map(Some)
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

    #[test]
    fn frame_cannot_take_more_memory_than_its_message_shows() {
        use crate::protocol::{Put, Request};
        let put = Put { spans: Vec::new(), blocks: Default::default() };
        let frame = |count| postcard::to_stdvec(&Request::Put(vec![put.clone(); count])).unwrap();
        assert!(whole::<Request>(&frame(MAX_ITEMS)).is_ok());
        assert!(whole::<Request>(&frame(MAX_ITEMS + 1)).is_err());
        assert!(whole::<Request>(&[frame(1), vec![0]].concat()).is_err());
    }
}
