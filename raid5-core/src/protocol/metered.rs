//! Counts the signs of life on a socket, so that a slow link is told from a dead peer.
//!
//! A reply can take minutes on a slow link, behind those that came before it. Its bytes arrive all along.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

/// The answers to pings never come in pieces this large.
const BULK: usize = 512;
/// With no more than this waiting in the kernel, a write that is accepted shows that the peer reads.
const MAX_UNSENT: u32 = 256 << 10;

/// Only whether a number has changed means anything.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    /// Rises when any byte arrives, and when the peer makes room for more.
    pub any: u64,
    /// The same, for blocks on their way.
    pub bulk: u64,
}

#[derive(Default)]
pub struct Meter {
    any: AtomicU64,
    bulk: AtomicU64,
}

pub struct Metered {
    socket: TcpStream,
    meter: Arc<Meter>,
    was_blocked: bool,
}

impl Meter {
    pub fn read(&self) -> Traffic {
        Traffic { any: self.any.load(Relaxed), bulk: self.bulk.load(Relaxed) }
    }

    fn count(&self, is_bulk: bool) {
        self.any.fetch_add(1, Relaxed);
        self.bulk.fetch_add(is_bulk.into(), Relaxed);
    }
}

impl Metered {
    pub fn new(socket: TcpStream, meter: Arc<Meter>) -> io::Result<Metered> {
        socket.set_nodelay(true)?;
        socket2::SockRef::from(&socket).set_tcp_notsent_lowat(MAX_UNSENT)?;
        Ok(Metered { socket, meter, was_blocked: false })
    }

    /// The kernel takes a write for a dead peer too, for as long as it has room.
    fn note_write(&mut self, poll: Poll<io::Result<usize>>) -> Poll<io::Result<usize>> {
        if std::mem::replace(&mut self.was_blocked, poll.is_pending())
            && matches!(poll, Poll::Ready(Ok(1..)))
        {
            self.meter.count(true);
        }
        poll
    }
}

impl AsyncRead for Metered {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        let poll = Pin::new(&mut self.socket).poll_read(cx, buffer);
        if let count @ 1.. = buffer.filled().len() - before {
            self.meter.count(count >= BULK);
        }
        poll
    }
}

impl AsyncWrite for Metered {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let poll = Pin::new(&mut self.socket).poll_write(cx, bytes);
        self.note_write(poll)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let poll = Pin::new(&mut self.socket).poll_write_vectored(cx, slices);
        self.note_write(poll)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}
