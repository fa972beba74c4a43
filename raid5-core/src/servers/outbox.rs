//! The puts that one server has not flushed yet. No I/O.
//!
//! A put stays here until a flush on the same session has covered it. Each new session starts from
//! the top, so a server that restarted loses nothing unnoticed.

use std::collections::VecDeque;

use crate::block::Stamp;
use crate::protocol::{Put, Span};

pub const BLOCKS_PER_PUT: usize = 256;

#[derive(Default)]
pub struct Outbox {
    queue: VecDeque<Queued>,
    /// Puts are numbered. Those below this have left the queue.
    flushed: u64,
    flush_wanted: u64,
}

struct Queued {
    put: Put,
    /// `None` for a repair, whose loss leaves the server no worse than it was.
    stamp: Option<Stamp>,
}

impl Outbox {
    pub fn flushed(&self) -> u64 {
        self.flushed
    }

    pub fn is_flush_wanted(&self) -> bool {
        self.flush_wanted > self.flushed
    }

    /// Lets go of the puts below number `end`, which a flush has covered.
    pub fn note_flushed(&mut self, end: u64) {
        self.queue.drain(..(end - self.flushed) as usize);
        self.flushed = end;
    }

    /// The number that the next put will get.
    pub fn end(&self) -> u64 {
        self.flushed + self.queue.len() as u64
    }

    pub fn enqueue(&mut self, put: Put, stamp: Option<Stamp>) {
        self.queue.push_back(Queued { put, stamp });
    }

    pub fn backlog(&self) -> usize {
        self.queue.len()
    }

    /// Asks for all that is queued to be flushed. It has been once `flushed` reaches the result.
    pub fn want_flush(&mut self) -> u64 {
        self.flush_wanted = self.end();
        self.flush_wanted
    }

    /// Asks for a flush even if no put is queued.
    pub fn force_flush(&mut self) -> u64 {
        self.enqueue(Put { spans: Vec::new(), blocks: Default::default() }, None);
        self.want_flush()
    }

    /// Gives up on the queued puts, and returns the oldest write among them.
    pub fn abandon(&mut self) -> Option<Stamp> {
        self.flushed = self.end();
        self.queue.drain(..).filter_map(|queued| queued.stamp).min()
    }

    /// The puts from number `sent` on, as few requests.
    pub fn requests(&self, sent: u64) -> Vec<Vec<Put>> {
        let (mut requests, mut blocks) = (Vec::<Vec<Put>>::new(), 0);
        for Queued { put, .. } in self.queue.iter().skip(sent.saturating_sub(self.flushed) as usize)
        {
            let count = Span::blocks(&put.spans);
            match requests.last_mut() {
                _ if count == 0 => {}
                Some(request) if blocks + count <= BLOCKS_PER_PUT => request.push(put.clone()),
                _ => {
                    requests.push(vec![put.clone()]);
                    blocks = 0;
                }
            }
            blocks += count;
        }
        requests
    }
}
