//! tarpc over a byte stream: an exchange of versions, and then frames.

use std::io::{self, ErrorKind};
use std::time::{Duration, Instant};

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio_util::codec::Framed;

use super::codec::{Codec, MAX_DEADLINE, invalid};

pub(super) const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);

/// Why two ends that reach each other will not talk. "It" is the peer.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum AuthError {
    #[error("its key is not key {0}, which is used here; give both ends the same --key-file")]
    OtherKey(String),
    #[error(
        "it does not speak TLS, so it runs with --insecure or is not raid5; give both ends the \
         same --key-file"
    )]
    NoTls,
    #[error("it uses a key, and this end runs with --insecure; give both ends the same --key-file")]
    WantsKey,
    #[error("it did not prove that it holds the key ({0})")]
    NoProof(String),
}

impl From<AuthError> for io::Error {
    fn from(error: AuthError) -> io::Error {
        io::Error::new(ErrorKind::PermissionDenied, error)
    }
}

pub trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin> Duplex for S {}

/// A socket, with TLS or without.
pub type Stream = Box<dyn Duplex>;
pub type Transport<In, Out> = Framed<Stream, Codec<In, Out>>;

#[derive(Clone, Copy)]
pub struct Protocol {
    pub magic: [u8; 8],
    pub version: u32,
}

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
            stream.flush().await?;
            let mut magic = [0; 8];
            stream.read_exact(&mut magic[..2]).await?;
            // A TLS alert or handshake. The alert is shorter than a greeting.
            if let [0x15 | 0x16, 3, ..] = magic {
                return Err(AuthError::WantsKey.into());
            }
            stream.read_exact(&mut magic[2..]).await?;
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

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn other_version_is_refused_by_name() {
        let (near, far) = tokio::io::duplex(64);
        let open =
            |version, stream| Protocol { magic: *b"raid5blk", version }.open::<_, u8, u8>(stream);
        let (near, _far) = tokio::join!(open(1, near), open(2, far));
        assert!(near.err().unwrap().to_string().contains("version 2 and this program 1"));
    }
}
