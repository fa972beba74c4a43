//! What this mount has done under a delegation, and the leader does not have yet. No I/O.

use std::collections::VecDeque;

use bytes::Bytes;

use crate::block::BLOCK_SIZE;
use crate::share::wire::{Action, Deferred};

/// A request takes no further entry once it has so many bytes.
pub const BATCH_BYTES: usize = 2 << 20;
/// Calls wait while so much has not even begun its way. A recall waits for all of it.
const MAX_UNSENT: usize = 8 << 20;
/// Writes of whole blocks from this size on are a stream, once so many bytes of them have come without a sync.
const LARGE_WRITE: usize = 64 << 10;
const STREAM_FROM: usize = 4 << 20;

pub struct Entry {
    pub deferred: Deferred,
    is_streamed: bool,
}

/// Each entry has a place, which counts from 1 through a session.
#[derive(Default)]
pub struct Queue {
    unsent: VecDeque<Entry>,
    unsent_bytes: usize,
    /// How many of those belong to a stream.
    streamed: usize,
    large_bytes: usize,
    /// The places of the last entry, of the last that the leader has, and of the last that a call waits for.
    pub last: u64,
    pub sent: u64,
    pub wanted: u64,
    /// The room that the entries after `sent` may take on the volume.
    pub cost: u64,
}

pub fn is_large_write(action: &Action) -> bool {
    matches!(action, Action::Write { offset, data, .. }
        if data.len() >= LARGE_WRITE && (*offset as usize | data.len()).is_multiple_of(BLOCK_SIZE))
}

/// At both ends, a write may reach into a further block.
pub fn cost_of(action: &Action) -> u64 {
    (action.size() + 2 * BLOCK_SIZE) as u64
}

fn cost_of_entry(deferred: &Deferred) -> u64 {
    match deferred {
        Deferred::Change { call, .. } => cost_of(&call.action),
        _ => deferred.size() as u64,
    }
}

impl Entry {
    /// Of a write that may go straight to the servers.
    pub fn streamed(&self) -> Option<&Bytes> {
        let Deferred::Change { call, .. } = &self.deferred else { return None };
        let Action::Write { data, .. } = &call.action else { return None };
        self.is_streamed.then_some(data)
    }
}

impl Queue {
    /// Returns its place.
    pub fn push(&mut self, deferred: Deferred) -> u64 {
        let is_large =
            matches!(&deferred, Deferred::Change { call, .. } if is_large_write(&call.action));
        let is_streamed = is_large && self.large_bytes >= STREAM_FROM;
        if is_large && !is_streamed {
            self.large_bytes += deferred.size();
        }
        (self.last, self.cost) = (self.last + 1, self.cost + cost_of_entry(&deferred));
        self.unsent_bytes += deferred.size();
        self.streamed += usize::from(is_streamed);
        self.unsent.push_back(Entry { deferred, is_streamed });
        self.last
    }

    pub fn end_stream(&mut self) {
        self.large_bytes = 0;
    }

    pub fn front(&self) -> Option<&Entry> {
        self.unsent.front()
    }

    pub fn pop(&mut self) -> Option<Entry> {
        let entry = self.unsent.pop_front()?;
        self.unsent_bytes -= entry.deferred.size();
        self.streamed -= usize::from(entry.is_streamed);
        Some(entry)
    }

    /// The place of the last entry that has begun its way.
    pub fn taken(&self) -> u64 {
        self.last - self.unsent.len() as u64
    }

    pub fn has_stream(&self) -> bool {
        self.streamed > 0
    }

    pub fn has_whole_batch(&self) -> bool {
        self.unsent_bytes >= BATCH_BYTES / 2
    }

    pub fn is_backed_up(&self) -> bool {
        self.unsent_bytes >= MAX_UNSENT
    }
}

/// What some entries that have left the queue count for, once the leader has them.
pub struct Receipt {
    count: u64,
    cost: u64,
    /// Those of the first change and of the last.
    pub sequences: Option<(u64, u64)>,
}

impl Receipt {
    pub fn of(entries: &[Deferred]) -> Receipt {
        let sequence = |deferred: &Deferred| match deferred {
            Deferred::Change { applied, .. } => Some(applied.sequence),
            _ => None,
        };
        Receipt {
            count: entries.len() as u64,
            cost: entries.iter().map(cost_of_entry).sum(),
            sequences: entries
                .iter()
                .find_map(sequence)
                .zip(entries.iter().rev().find_map(sequence)),
        }
    }

    pub fn enter(&self, queue: &mut Queue) {
        (queue.sent, queue.cost) = (queue.sent + self.count, queue.cost - self.cost);
    }
}

/// As many of the next entries as one request takes.
pub fn take_batch(mut next: impl FnMut() -> Option<Deferred>) -> Vec<Deferred> {
    let (mut batch, mut bytes) = (Vec::new(), 0);
    while bytes < BATCH_BYTES
        && let Some(deferred) = next()
    {
        bytes += deferred.size();
        batch.push(deferred);
    }
    batch
}
