//! The puts that one server has not flushed yet. No I/O.
//!
//! A put stays here until a flush on the same session has covered it. Each new session starts from
//! the top, so a server that restarted loses nothing unnoticed.

use std::collections::VecDeque;
use std::sync::Arc;

use super::write_batch::ServerBatch;
use crate::block::{BLOCK_SIZE, Stamp};
use crate::protocol::{Put, Span};

pub const BLOCKS_PER_PUT: usize = 256;

#[derive(Default)]
pub struct Outbox {
    queue: VecDeque<Queued>,
    /// Puts are numbered. Those below this have left the queue.
    flushed: u64,
    /// This session has begun to send those below this.
    taken: u64,
    flush_wanted: u64,
    /// Commits have gone on without the puts below this number.
    owed: u64,
    /// Counts the flushes that were asked for.
    round: u64,
    blocks: usize,
}

#[derive(Clone)]
pub enum Load {
    /// It is packed as it is sent, since its blocks are in memory until their commit in any case.
    Loose(Arc<ServerBatch>),
    Packed(Put),
}

struct Queued {
    load: Load,
    /// `None` for a repair, whose loss leaves the server no worse than it was.
    stamp: Option<Stamp>,
    round: u64,
    /// It goes to stripes that are free, for a later commit.
    is_early: bool,
}

impl Load {
    fn blocks(&self) -> usize {
        match self {
            Load::Loose(batch) => batch.blocks(),
            Load::Packed(put) => Span::blocks(&put.spans),
        }
    }

    pub fn into_put(self) -> Put {
        match self {
            Load::Loose(batch) => batch.pack(),
            Load::Packed(put) => put,
        }
    }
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
        self.blocks -= gone.map(|queued| queued.load.blocks()).sum::<usize>();
        self.flushed = end;
    }

    /// The number that the next put will get.
    pub fn end(&self) -> u64 {
        self.flushed + self.queue.len() as u64
    }

    fn enqueue(&mut self, load: Load, stamp: Option<Stamp>, is_early: bool) {
        self.blocks += load.blocks();
        self.queue.push_back(Queued { load, stamp, round: self.round, is_early });
    }

    pub fn enqueue_write(&mut self, batch: ServerBatch, is_early: bool) {
        let stamp = batch.oldest;
        self.enqueue(Load::Loose(Arc::new(batch)), stamp, is_early);
    }

    pub fn enqueue_repair(&mut self, put: Put) {
        self.enqueue(Load::Packed(put), None, false);
    }

    /// This session has begun to send each put below this number.
    pub fn taken(&self) -> u64 {
        self.taken.max(self.flushed)
    }

    /// The puts that this session has not begun to send.
    pub fn unsent(&self) -> u64 {
        self.end() - self.taken()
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
        // They would keep the blocks of every other server in memory.
        for queued in self.queue.iter_mut().take(end.saturating_sub(self.flushed) as usize) {
            queued.load = Load::Packed(queued.load.clone().into_put());
        }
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
        self.enqueue_repair(Put { spans: Vec::new(), blocks: Default::default() });
        self.want_flush()
    }

    /// Gives up on the queued puts, and returns the oldest write among them.
    pub fn abandon(&mut self) -> Option<Stamp> {
        (self.flushed, self.blocks) = (self.end(), 0);
        self.queue.drain(..).filter_map(|queued| queued.stamp).min()
    }

    /// For a new session, which sends the puts from number `first` on.
    pub fn rewind(&mut self, first: u64) {
        self.taken = first;
    }

    /// The next put to send, with its number and its round. A later commit may write the same rows of the
    /// staging slab, so its puts must not overtake those of round `in_flight`.
    pub fn take(&mut self, in_flight: Option<u64>) -> Option<(u64, u64, Load)> {
        let number = self.taken();
        let next = self.queue.get((number - self.flushed) as usize)?;
        (next.is_early || in_flight.is_none_or(|round| round == next.round)).then(|| {
            self.taken = number + 1;
            (number, next.round, next.load.clone())
        })
    }
}
