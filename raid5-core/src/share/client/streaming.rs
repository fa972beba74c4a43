//! Writes the data of a stream straight to the servers, into stripes that the leader has lent.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::ahead::Ahead;
use super::link::LeaderLink;
use super::queue::{BATCH_BYTES, Entry, Streamed};
use super::run::Run;
use crate::array::{Channels, DirectWriter, LoanTerms};
use crate::block::BLOCK_SIZE;
use crate::fs::looks_compressible;
use crate::servers::ArraySettings;
use crate::share::wire::{Deferred, LeaderReply, RequestBody, Serial, WriteBehind};

/// The leader lends between two commits.
const LOAN_WAIT: Duration = Duration::from_secs(2);
/// A batch ends after such a gap in the stream, and at this age.
const MAX_GAP: Duration = Duration::from_millis(250);
const MAX_AGE: Duration = Duration::from_secs(1);
/// After any failure, streams go through the leader for so long.
const PAUSE: Duration = Duration::from_secs(10);

pub struct Stream<'a> {
    link: &'a Arc<LeaderLink>,
    serial: Serial,
    /// Its own, so that no read waits behind its puts.
    channels: Channels,
    next_loan: Option<AbortOnDropHandle<Option<Lent>>>,
    last_pause: Option<Instant>,
}

struct Lent {
    terms: Box<LoanTerms>,
    takes_compressible: bool,
}

pub struct PlacedBatch {
    /// As they were in the queue.
    entries: Vec<Deferred>,
    /// The same with their runs joined, and the bytes that those take. The last run may still grow.
    joined: Vec<Deferred>,
    bytes: usize,
    run: Option<Run>,
    writer: DirectWriter,
    takes_compressible: bool,
}

impl Ahead {
    pub fn is_streaming(&self) -> bool {
        self.queue.has_stream() && self.no_streams_until.is_none_or(|time| time <= Instant::now())
    }

    pub fn pause_streams(&mut self) {
        self.no_streams_until = Some(Instant::now() + PAUSE);
    }
}

impl<'a> Stream<'a> {
    pub fn new(link: &'a Arc<LeaderLink>, serial: Serial, settings: ArraySettings) -> Stream<'a> {
        Stream {
            link,
            serial,
            channels: Channels::new(settings),
            next_loan: None,
            last_pause: None,
        }
    }

    fn borrow(&self) -> AbortOnDropHandle<Option<Lent>> {
        let (link, serial) = (self.link.clone(), self.serial);
        AbortOnDropHandle::new(tokio::spawn(async move {
            match link.ask(RequestBody::Borrow(serial)).await.ok()? {
                LeaderReply::Lent(Some(terms)) => Some(Lent { terms, takes_compressible: true }),
                LeaderReply::LentUnlessCompressible(terms) => {
                    Some(Lent { terms, takes_compressible: false })
                }
                _ => None,
            }
        }))
    }

    /// Also says whether it may be given data that would compress.
    async fn writer(&mut self) -> Option<(DirectWriter, bool)> {
        let pause = self.link.ahead.lock().no_streams_until;
        if std::mem::replace(&mut self.last_pause, pause) != pause {
            // The failure may have been that of a connection, and may have spoilt the loan in hand.
            self.next_loan = None;
            self.channels.close_all();
        }
        let loan = self.next_loan.take().unwrap_or_else(|| self.borrow());
        let Lent { terms, takes_compressible } = timeout(LOAN_WAIT, loan).await.ok()?.ok()??;
        let writer = DirectWriter::connect(&self.channels, *terms).await?;
        self.next_loan = Some(self.borrow());
        Some((writer, takes_compressible))
    }

    /// Takes entries from the queue until a loan is full, or one of them is needed. `None` unless a stream
    /// is waiting.
    pub async fn place_batch(&mut self) -> Option<PlacedBatch> {
        if !self.link.ahead.lock().is_streaming() {
            return None;
        }
        let Some((writer, takes_compressible)) = self.writer().await else {
            self.link.ahead.lock().pause_streams();
            return None;
        };
        let (start, end) = (self.link.ahead.lock().queue.taken(), Instant::now() + MAX_AGE);
        let (entries, joined, bytes, run) = Default::default();
        let mut batch = PlacedBatch { entries, joined, bytes, run, writer, takes_compressible };
        while batch.bytes < BATCH_BYTES && Instant::now() < end {
            let next = self.link.wait_until(|ahead| batch.take_next(ahead, start));
            let Ok(Some(Some((entry, is_placed)))) = timeout(MAX_GAP, next).await else { break };
            self.link.ahead.notify();
            batch.add(entry, is_placed).await;
        }
        Some(batch)
    }
}

impl PlacedBatch {
    fn is_continued_by(&self, write: &Streamed) -> bool {
        self.run.as_ref().is_some_and(|run| run.is_continued_at(write.inode, write.applied.outcome))
    }

    /// The next entry with whether to place it, or else the end of the batch, which began after `start`.
    fn take_next(&self, ahead: &mut Ahead, start: u64) -> Option<Option<(Entry, bool)>> {
        let (taken, wanted) = (ahead.queue.taken(), ahead.queue.wanted);
        if self.writer.room() == 0 || (start < wanted && wanted <= taken) {
            return Some(None);
        }
        let Some(front) = ahead.queue.front() else { return ahead.is_ending().then_some(None) };
        let placed = front
            .streamed()
            .filter(|write| self.is_continued_by(write) || ahead.queue.begins_with_run());
        let is_compressible =
            |write: &Streamed| looks_compressible(write.data.chunks_exact(BLOCK_SIZE));
        if !self.takes_compressible && placed.as_ref().is_some_and(is_compressible) {
            ahead.pause_streams();
            return Some(None);
        }
        let kept = self.run.as_ref().map_or(0, Run::kept);
        let fits = placed
            .map(|write| (kept + write.data.len()) / BLOCK_SIZE * BLOCK_SIZE <= self.writer.room());
        if fits == Some(false) && taken > start {
            return Some(None);
        }
        Some(ahead.queue.pop().map(|entry| (entry, fits == Some(true))))
    }

    fn push(&mut self, deferred: Deferred) {
        self.bytes += deferred.size();
        self.joined.push(deferred);
    }

    fn end_run(&mut self) {
        if let Some(run) = self.run.take() {
            self.push(Deferred::Placed(run.finish()));
        }
    }

    async fn add(&mut self, entry: Entry, is_placed: bool) {
        let write = entry.streamed().filter(|_| is_placed);
        if !write.as_ref().is_some_and(|write| self.is_continued_by(write)) {
            self.end_run();
        }
        match write {
            Some(Streamed { inode, applied, data }) => {
                let run = self.run.get_or_insert_with(|| Run::new(inode, applied));
                for blocks in run.extend(applied, data.clone()) {
                    self.writer.write(&blocks).await;
                }
            }
            None => self.push(entry.deferred.clone()),
        }
        self.entries.push(entry.deferred);
    }

    /// Gives the request for the leader, if every server has the data, and the entries as they were.
    pub async fn flush(mut self, serial: Serial) -> (Option<WriteBehind>, Vec<Deferred>) {
        self.end_run();
        let (loan, deferred) = (Some(self.writer.terms().stamp), self.joined);
        let batch = WriteBehind { serial, deferred, loan, returns: None };
        (self.writer.finish().await.then_some(batch), self.entries)
    }
}
