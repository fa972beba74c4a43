//! What this mount has done under a delegation, and the leader does not have yet. No I/O.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::Bytes;
use rustc_hash::FxHashMap;

use crate::block::BLOCK_SIZE;
use crate::fs::{Applied, InodeId};
use crate::share::wire::{Action, Deferred};

/// A request takes no further entry once it has so many bytes.
pub const BATCH_BYTES: usize = 2 << 20;
/// Calls wait while so much has not even begun its way. A recall waits for all of it.
const MAX_UNSENT: usize = 8 << 20;
/// Writes that follow each other in a file are a stream, once so many bytes have come without a sync.
const STREAM_FROM: u64 = 2 << 20;
/// A loan is worth it once so much of a stream is waiting.
const STREAM_BACKLOG: usize = 512 << 10;
/// A run has a block at each end that lies elsewhere, unless it is aligned. So it must be this long.
pub const ALIGNED_RUN: usize = 64 << 10;
const UNALIGNED_RUN: usize = 256 << 10;

pub struct Entry {
    pub deferred: Deferred,
    is_streamed: bool,
}

/// A write of a stream.
pub struct Streamed<'a> {
    pub inode: InodeId,
    pub applied: Applied,
    pub data: &'a Bytes,
}

/// Each entry has a place, which counts from 1 through a session.
#[derive(Default)]
pub struct Queue {
    unsent: VecDeque<Entry>,
    unsent_bytes: usize,
    /// Of those, the bytes that belong to a stream.
    streamed: usize,
    /// For each file, the bytes of its last writes that have followed each other.
    sequential: FxHashMap<InodeId, Range<u64>>,
    /// The places of the last entry, of the last that the leader has, and of the last that a call waits for.
    pub last: u64,
    pub sent: u64,
    pub wanted: u64,
    /// The room that the entries after `sent` may take on the volume.
    pub cost: u64,
}

fn as_write(deferred: &Deferred) -> Option<Streamed<'_>> {
    let Deferred::Change { call, applied, .. } = deferred else { return None };
    let Action::Write { data, .. } = &call.action else { return None };
    Some(Streamed { inode: call.inode, applied: *applied, data })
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
    pub fn streamed(&self) -> Option<Streamed<'_>> {
        as_write(&self.deferred).filter(|_| self.is_streamed)
    }

    fn streamed_bytes(&self) -> usize {
        self.streamed().map_or(0, |write| write.data.len())
    }
}

impl Queue {
    /// Returns its place.
    pub fn push(&mut self, deferred: Deferred) -> u64 {
        let is_streamed = as_write(&deferred).is_some_and(|Streamed { inode, applied, data }| {
            let (offset, bytes) = (applied.outcome, self.sequential.entry(inode).or_default());
            let start = if bytes.end == offset { bytes.start } else { offset };
            *bytes = start..offset + data.len() as u64;
            offset - start >= STREAM_FROM
        });
        (self.last, self.cost) = (self.last + 1, self.cost + cost_of_entry(&deferred));
        let entry = Entry { deferred, is_streamed };
        self.unsent_bytes += entry.deferred.size();
        self.streamed += entry.streamed_bytes();
        self.unsent.push_back(entry);
        self.last
    }

    pub fn end_streams(&mut self) {
        self.sequential.clear();
    }

    /// Whether the first entries make a run that is worth placing.
    pub fn begins_with_run(&self) -> bool {
        let mut writes = self.unsent.iter().map_while(Entry::streamed).peekable();
        let Some((file, start)) = writes.peek().map(|first| (first.inode, first.applied.outcome))
        else {
            return false;
        };
        let mut end = start;
        for write in writes {
            if (write.inode, write.applied.outcome) != (file, end) {
                break;
            }
            end += write.data.len() as u64;
            let is_aligned = (start | end).is_multiple_of(BLOCK_SIZE as u64);
            if (end - start) as usize >= if is_aligned { ALIGNED_RUN } else { UNALIGNED_RUN } {
                return true;
            }
        }
        false
    }

    pub fn front(&self) -> Option<&Entry> {
        self.unsent.front()
    }

    pub fn pop(&mut self) -> Option<Entry> {
        let entry = self.unsent.pop_front()?;
        self.unsent_bytes -= entry.deferred.size();
        self.streamed -= entry.streamed_bytes();
        Some(entry)
    }

    /// The place of the last entry that has begun its way.
    pub fn taken(&self) -> u64 {
        self.last - self.unsent.len() as u64
    }

    pub fn has_stream(&self) -> bool {
        self.streamed >= STREAM_BACKLOG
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
