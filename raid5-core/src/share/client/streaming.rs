//! Writes the data of a stream straight to the servers, into stripes that the leader has lent.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout, timeout_at};
use tokio_util::task::AbortOnDropHandle;

use super::link::LeaderLink;
use super::queue::{BATCH_BYTES, Entry};
use super::working_ahead::Ahead;
use crate::array::{Channels, DirectWriter, LoanTerms};
use crate::block::BLOCK_SIZE;
use crate::servers::ArraySettings;
use crate::share::wire::{Deferred, LeaderReply, PlacedWrite, RequestBody, Serial, WriteBehind};

/// The leader lends between two commits.
const LOAN_WAIT: Duration = Duration::from_secs(2);
/// A batch ends after such a gap in the stream, and at this age.
const MAX_GAP: Duration = Duration::from_millis(50);
const MAX_AGE: Duration = Duration::from_secs(1);
/// After any failure, streams go through the leader for so long.
const PAUSE: Duration = Duration::from_secs(10);

pub struct Stream<'a> {
    link: &'a Arc<LeaderLink>,
    serial: Serial,
    /// Its own, so that no read waits behind its puts.
    channels: Channels,
    next_loan: Option<AbortOnDropHandle<Option<Box<LoanTerms>>>>,
}

/// Entries of the queue, each with whether its data has gone to the writer.
pub struct PlacedBatch {
    entries: Vec<(Deferred, bool)>,
    writer: DirectWriter,
}

impl Ahead {
    pub fn is_streaming(&self) -> bool {
        self.queue.has_stream() && self.no_streams_until.is_none_or(|time| time <= Instant::now())
    }

    pub fn pause_streams(&mut self) {
        self.no_streams_until = Some(Instant::now() + PAUSE);
    }

    /// The next entry for a batch that began after the place `start`, or else the end of that batch.
    fn take_for(&mut self, start: u64, room: usize) -> Option<Option<Entry>> {
        let (taken, wanted) = (self.queue.taken(), self.queue.wanted);
        let fits = |entry: &Entry| {
            taken == start || entry.streamed().is_none_or(|data| data.len() <= room)
        };
        match self.queue.front() {
            _ if room == 0 || (start < wanted && wanted <= taken) => Some(None),
            Some(entry) if fits(entry) => Some(self.queue.pop()),
            Some(_) => Some(None),
            None => self.is_ending().then_some(None),
        }
    }
}

impl<'a> Stream<'a> {
    pub fn new(link: &'a Arc<LeaderLink>, serial: Serial, settings: ArraySettings) -> Stream<'a> {
        Stream { link, serial, channels: Channels::new(settings), next_loan: None }
    }

    fn borrow(&self) -> AbortOnDropHandle<Option<Box<LoanTerms>>> {
        let (link, serial) = (self.link.clone(), self.serial);
        AbortOnDropHandle::new(tokio::spawn(async move {
            let Ok(LeaderReply::Lent(terms)) = link.ask(RequestBody::Borrow(serial)).await else {
                return None;
            };
            terms
        }))
    }

    async fn writer(&mut self) -> Option<DirectWriter> {
        let loan = self.next_loan.take().unwrap_or_else(|| self.borrow());
        let terms = timeout(LOAN_WAIT, loan).await.ok()?.ok()??;
        let writer = DirectWriter::connect(&self.channels, *terms).await?;
        self.next_loan = Some(self.borrow());
        Some(writer)
    }

    /// Takes entries from the queue until a loan is full, or one of them is needed. `None` unless a stream
    /// is waiting.
    pub async fn place_batch(&mut self) -> Option<PlacedBatch> {
        if !self.link.ahead.lock().is_streaming() {
            self.next_loan.take_if(|_| self.link.ahead.lock().queue.has_stream());
            return None;
        }
        let Some(mut writer) = self.writer().await else {
            self.link.ahead.lock().pause_streams();
            return None;
        };
        let (start, end) = (self.link.ahead.lock().queue.taken(), Instant::now() + MAX_AGE);
        let (mut entries, mut bytes) = (Vec::new(), 0);
        while bytes < BATCH_BYTES && Instant::now() < end {
            let room = writer.room();
            let next = self.link.wait_until(|ahead| ahead.take_for(start, room));
            let Ok(Some(Some(entry))) = timeout_at(Instant::now() + MAX_GAP, next).await else {
                break;
            };
            self.link.ahead.notify();
            let data = entry.streamed().filter(|data| data.len() <= room).cloned();
            match &data {
                Some(data) => writer.write(data).await,
                None => bytes += entry.deferred.size(),
            }
            entries.push((entry.deferred, data.is_some()));
        }
        Some(PlacedBatch { entries, writer })
    }
}

impl PlacedBatch {
    /// Gives the request for the leader, if every server has the data, and the entries as they were.
    pub async fn flush(self, serial: Serial) -> (Option<WriteBehind>, Vec<Deferred>) {
        let loan = Some(self.writer.terms().stamp);
        let without_data = |(deferred, is_placed): &(Deferred, bool)| match deferred {
            Deferred::Change { call, applied, .. } if *is_placed => {
                let blocks = (call.action.weight() / BLOCK_SIZE) as u32;
                Deferred::Placed(PlacedWrite { inode: call.inode, blocks, applied: *applied })
            }
            _ => deferred.clone(),
        };
        let deferred = self.entries.iter().map(without_data).collect();
        let batch = self.writer.finish().await.then_some(WriteBehind {
            serial,
            deferred,
            loan,
            returns: None,
        });
        (batch, self.entries.into_iter().map(|(deferred, _)| deferred).collect())
    }
}
