//! Sends the leader what this mount has done under a delegation, in order, and returns the delegation.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout, timeout_at};

use super::ahead::Ahead;
use super::calls::VolumeClient;
use super::link::LeaderLink;
use super::queue::{Receipt, take_batch};
use super::streaming::{PlacedBatch, Stream};
use crate::share::wire::{LeaderRefusal, LeaderReply, RequestBody, Serial, WriteBehind};

/// What is queued waits so long for company, unless a call waits for it.
const LINGER: Duration = Duration::from_millis(4);
/// A delegation is returned once it has not been used for so long.
const IDLE_TIME: Duration = Duration::from_millis(500);

impl VolumeClient {
    /// Runs for as long as the link.
    pub(super) async fn write_behind(&self, link: &Arc<LeaderLink>) {
        while let Some(serial) =
            link.wait_until(|ahead| ahead.delegation.as_ref().map(|it| it.serial)).await
        {
            let recall = async {
                if link.ask(RequestBody::AwaitRecall(serial)).await.is_ok() {
                    link.ahead.update(|ahead| ahead.note_recalled(serial));
                }
            };
            tokio::select! {
                biased;
                _ = link.failure() => {}
                _ = futures::future::join(recall, self.send_until_returned(link, serial)) => {}
            }
        }
    }

    /// `None` if the link has ended.
    async fn send_until_returned(&self, link: &Arc<LeaderLink>, serial: Serial) -> Option<()> {
        let (mut stream, mut placed) =
            (Stream::new(link, serial, self.settings.array.clone()), None);
        loop {
            // One batch of a stream is flushed while the next is written.
            let send = async |batch| match batch {
                Some(batch) => self.send_placed(link, serial, batch).await,
                None => Some(()),
            };
            let (next, sent) = tokio::join!(stream.place_batch(), send(placed));
            placed = sent.map(|()| next)?;
            if placed.is_some() {
                continue;
            }
            await_work(link).await?;
            let Some(batch) = link.ahead.update(|ahead| ahead.take_plain_batch(serial)) else {
                continue;
            };
            let (receipt, is_last) = (Receipt::of(&batch.deferred), batch.returns.is_some());
            self.send_batch(link, batch, receipt).await?;
            if is_last {
                return link.ahead.update(|ahead| {
                    ahead.queue.end_streams();
                    ahead.delegation.take().map(drop)
                });
            }
        }
    }

    /// If the servers or the leader do not take it as placed, the leader gets the data.
    async fn send_placed(
        &self,
        link: &LeaderLink,
        serial: Serial,
        batch: PlacedBatch,
    ) -> Option<()> {
        let (placed, originals) = batch.flush(serial).await;
        if let Some(placed) = placed
            && self.send_batch(link, placed, Receipt::of(&originals)).await?
        {
            return Some(());
        }
        log::debug!("{} sends a stream through the leader", self.name());
        link.ahead.lock().pause_streams();
        let mut left = originals.into_iter();
        while left.len() > 0 {
            let deferred = take_batch(|| left.next());
            let receipt = Receipt::of(&deferred);
            self.send_batch(
                link,
                WriteBehind { serial, deferred, loan: None, returns: None },
                receipt,
            )
            .await?;
        }
        Some(())
    }

    /// Says whether the leader has taken it. It refuses only one with a loan.
    async fn send_batch(
        &self,
        link: &LeaderLink,
        batch: WriteBehind,
        receipt: Receipt,
    ) -> Option<bool> {
        let (serial, has_loan) = (batch.serial, batch.loan.is_some());
        let (change, durable, is_recalled) = match link.ask(RequestBody::WriteBehind(batch)).await {
            Ok(LeaderReply::Taken { change, durable, is_recalled }) => {
                (change, durable, is_recalled)
            }
            Ok(LeaderReply::Lent(None)) if has_loan => return Some(false),
            _ => {
                link.fail(LeaderRefusal::wrong_reply());
                return None;
            }
        };
        let mut state = self.state.lock();
        if link.has_ended() {
            return None;
        }
        if let Some((first, last)) = receipt.sequences {
            state.replay.unstable.note_sent(first..=last, change);
        }
        state.replay.settle(durable);
        link.ahead.update(|ahead| {
            receipt.enter(&mut ahead.queue);
            // The room that is free again in the queue may be gone on the volume.
            if is_recalled {
                ahead.note_recalled(serial);
            }
        });
        Some(true)
    }
}

impl Ahead {
    pub fn is_ending(&self) -> bool {
        self.delegation.as_ref().is_some_and(|it| it.is_ending)
    }

    fn is_pressed(&self) -> bool {
        self.queue.wanted > self.queue.sent || self.queue.has_whole_batch() || self.is_ending()
    }

    /// `None` if a stream comes first.
    fn take_plain_batch(&mut self, serial: Serial) -> Option<WriteBehind> {
        if self.is_streaming() {
            return None;
        }
        let deferred = take_batch(|| self.queue.pop().map(|entry| entry.deferred));
        let ending =
            self.delegation.as_ref().filter(|it| it.is_ending && self.queue.front().is_none());
        Some(WriteBehind {
            serial,
            deferred,
            loan: None,
            returns: ending.map(|it| it.cached(Instant::now())),
        })
    }
}

/// `None` if the link has ended.
async fn await_work(link: &LeaderLink) -> Option<()> {
    let has_work =
        |ahead: &mut Ahead| (ahead.queue.front().is_some() || ahead.is_ending()).then_some(());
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
    Some(())
}
