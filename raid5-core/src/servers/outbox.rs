//! The puts that one server has not flushed yet. No I/O.
//!
//! A put stays here until a flush on the same session has covered it. Each new session starts from
//! the top, so a server that restarted loses nothing unnoticed.

use std::collections::VecDeque;

use crate::block::{BLOCK_SIZE, Stamp};
use crate::protocol::{Put, Span};

pub const BLOCKS_PER_PUT: usize = 256;

#[derive(Default)]
pub struct Outbox {
    queue: VecDeque<Queued>,
    /// Puts are numbered. Those below this have left the queue.
    flushed: u64,
    flush_wanted: u64,
    /// Commits have gone on without the puts below this number.
    owed: u64,
    /// Counts the flushes that were asked for.
    round: u64,
    blocks: usize,
}

struct Queued {
    put: Put,
    /// `None` for a repair, whose loss leaves the server no worse than it was.
    stamp: Option<Stamp>,
    round: u64,
}

impl Outbox {
    pub fn flushed(&self) -> u64 {
        self.flushed
    }

    pub fn is_flush_wanted(&self) -> bool {
        self.flush_wanted > self.flushed
    }

    /// The puts below this number are waited for.
    pub fn flush_goal(&self) -> u64 {
        self.flush_wanted
    }

    /// Lets go of the puts below number `end`, which a flush has covered.
    pub fn note_flushed(&mut self, end: u64) {
        let gone = self.queue.drain(..(end - self.flushed) as usize);
        self.blocks -= gone.map(|queued| Span::blocks(&queued.put.spans)).sum::<usize>();
        self.flushed = end;
    }

    /// The number that the next put will get.
    pub fn end(&self) -> u64 {
        self.flushed + self.queue.len() as u64
    }

    pub fn enqueue(&mut self, put: Put, stamp: Option<Stamp>) {
        self.blocks += Span::blocks(&put.spans);
        self.queue.push_back(Queued { put, stamp, round: self.round });
    }

    pub fn backlog(&self) -> usize {
        self.queue.len()
    }

    pub fn bytes(&self) -> usize {
        self.blocks * BLOCK_SIZE
    }

    /// Notes that a commit goes on without the puts below number `end`, which stay queued.
    pub fn owe(&mut self, end: u64) {
        self.owed = self.owed.max(end);
    }

    pub fn owes(&self) -> bool {
        self.owed > self.flushed
    }

    /// The oldest write among the puts that a commit has gone on without.
    pub fn owed_since(&self) -> Option<Stamp> {
        let owed = self.queue.iter().take(self.owed.saturating_sub(self.flushed) as usize);
        owed.filter_map(|queued| queued.stamp).min()
    }

    /// Asks for all that is queued to be flushed. It has been once `flushed` reaches the result.
    pub fn want_flush(&mut self) -> u64 {
        (self.flush_wanted, self.round) = (self.end(), self.round + 1);
        self.flush_wanted
    }

    /// Asks for a flush even if no put is queued.
    pub fn force_flush(&mut self) -> u64 {
        self.enqueue(Put { spans: Vec::new(), blocks: Default::default() }, None);
        self.want_flush()
    }

    /// Gives up on the queued puts, and returns the oldest write among them.
    pub fn abandon(&mut self) -> Option<Stamp> {
        (self.flushed, self.blocks) = (self.end(), 0);
        self.queue.drain(..).filter_map(|queued| queued.stamp).min()
    }

    /// The puts from number `sent` on that may be sent in any order, and the number after them. A later
    /// commit may write the same rows of the staging slab, so its puts must not overtake these.
    pub fn next_round(&self, sent: u64) -> (VecDeque<Put>, u64) {
        let first = sent.max(self.flushed);
        let rest = self.queue.iter().skip((first - self.flushed) as usize);
        let round = rest.clone().next().map(|queued| queued.round);
        let puts: VecDeque<_> = rest
            .take_while(|queued| Some(queued.round) == round)
            .map(|queued| queued.put.clone())
            .collect();
        let end = first + puts.len() as u64;
        (puts, end)
    }
}
