//! Sends the leader what this mount has done under a delegation, in order, and returns the delegation.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::{Instant, timeout, timeout_at};

use super::calls::VolumeClient;
use super::link::LeaderLink;
use super::working_ahead::Ahead;
use crate::block::BLOCK_SIZE;
use crate::share::wire::{Deferred, LeaderRefusal, LeaderReply, RequestBody, Serial, WriteBehind};

/// What is queued waits so long for company, unless a call waits for it.
const LINGER: Duration = Duration::from_millis(4);
/// A delegation is returned once it has not been used for so long.
const IDLE_TIME: Duration = Duration::from_millis(500);
/// A request takes no further entry once it has so many bytes.
const BATCH_BYTES: usize = 2 << 20;

/// Each entry has a place, which counts from 1 through a session.
#[derive(Default)]
pub struct Queue {
    unsent: VecDeque<Deferred>,
    /// The places of the last entry, of the last that the leader has, and of the last that a call waits for.
    pub last: u64,
    pub sent: u64,
    pub wanted: u64,
    /// The room that the entries after `sent` may take on the volume.
    pub cost: u64,
}

/// At both ends, a write may reach into a further block.
pub fn cost_of(size: usize) -> u64 {
    (size + 2 * BLOCK_SIZE) as u64
}

fn cost_of_entry(deferred: &Deferred) -> u64 {
    if matches!(deferred, Deferred::Change { .. }) {
        cost_of(deferred.size())
    } else {
        deferred.size() as u64
    }
}

impl Queue {
    /// Returns its place.
    pub fn push(&mut self, deferred: Deferred) -> u64 {
        (self.last, self.cost) = (self.last + 1, self.cost + cost_of_entry(&deferred));
        self.unsent.push_back(deferred);
        self.last
    }

    /// Whether the sender may be asleep, with nothing to send.
    pub fn has_just_one(&self) -> bool {
        self.unsent.len() == 1
    }

    fn take_batch(&mut self) -> Vec<Deferred> {
        let (mut count, mut bytes) = (0, 0);
        while let Some(next) = self.unsent.get(count).filter(|_| bytes < BATCH_BYTES) {
            (count, bytes) = (count + 1, bytes + next.size());
        }
        self.unsent.drain(..count).collect()
    }
}

impl Ahead {
    fn is_pressed(&self) -> bool {
        self.queue.wanted > self.queue.sent
            || self.delegation.as_ref().is_some_and(|it| it.is_ending)
    }
}

impl VolumeClient {
    /// Runs for as long as the link.
    pub(super) async fn write_behind(&self, link: &LeaderLink) {
        while let Some(serial) =
            link.wait_until(|ahead| ahead.delegation.as_ref().map(|it| it.serial)).await
        {
            let recall = async {
                if link.ask(RequestBody::AwaitRecall(serial)).await.is_ok() {
                    link.ahead.update(|ahead| ahead.note_recalled(serial));
                }
            };
            tokio::join!(recall, self.send_until_returned(link, serial));
        }
    }

    async fn send_until_returned(&self, link: &LeaderLink, serial: Serial) {
        while let Some(batch) = next_batch(link, serial).await {
            let sequence = |deferred: &Deferred| match deferred {
                Deferred::Change { applied, .. } => Some(applied.sequence),
                _ => None,
            };
            let entries = &batch.deferred;
            let sequences =
                entries.iter().find_map(sequence).zip(entries.iter().rev().find_map(sequence));
            let (count, cost) =
                (entries.len() as u64, entries.iter().map(cost_of_entry).sum::<u64>());
            let is_last = batch.returns.is_some();
            let Ok(LeaderReply::Served { change, durable, .. }) =
                link.ask(RequestBody::WriteBehind(batch)).await
            else {
                link.fail(LeaderRefusal::wrong_reply());
                return;
            };
            let mut state = self.state.lock();
            if link.has_ended() {
                return;
            }
            if let Some((first, last)) = sequences {
                state.replay.unstable.note_sent(first..=last, change);
            }
            state.replay.settle(durable);
            let returned = link.ahead.update(|ahead| {
                (ahead.queue.sent, ahead.queue.cost) =
                    (ahead.queue.sent + count, ahead.queue.cost - cost);
                ahead.delegation.take_if(|_| is_last)
            });
            drop(state);
            if returned.is_some() {
                return;
            }
        }
    }
}

/// `None` if the link has ended.
async fn next_batch(link: &LeaderLink, serial: Serial) -> Option<WriteBehind> {
    let has_work =
        |ahead: &mut Ahead| (!ahead.queue.unsent.is_empty() || ahead.is_pressed()).then_some(());
    loop {
        let idle = link.ahead.lock().delegation.as_ref()?.last_used + IDLE_TIME;
        if let Ok(woken) = timeout_at(idle, link.wait_until(has_work)).await {
            break woken?;
        }
        let mut ahead = link.ahead.lock();
        let delegation = ahead.delegation.as_mut()?;
        delegation.is_ending |= delegation.last_used + IDLE_TIME <= Instant::now();
    }
    let _ = timeout(LINGER, link.wait_until(|ahead| ahead.is_pressed().then_some(()))).await;
    let mut ahead = link.ahead.lock();
    let deferred = ahead.queue.take_batch();
    let ending =
        ahead.delegation.as_ref().filter(|it| it.is_ending && ahead.queue.unsent.is_empty());
    Some(WriteBehind { serial, deferred, returns: ending.map(|it| it.cached(Instant::now())) })
}
