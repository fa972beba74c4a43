//! Notices that a file is being read from end to end, and keeps its next blocks on their way.
//!
//! The kernel's own window is too small to keep several disks and a link busy, and only root can widen it.
//! A read still looks its pointers up, and takes from here only the blocks that those name. So nothing here
//! is ever stale.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use crate::format::Extent;
use crate::fs::record::InodeId;
use crate::memory::MemoryBudget;

const MAX_STREAMS: usize = 32;
/// Reads become a stream after so many bytes, which is also the least that is read ahead.
const MIN_WINDOW: u64 = 256 << 10;
const MAX_WINDOW: u64 = 16 << 20;
const MAX_PIECE: u64 = 2 << 20;
/// The window grows while pieces take less than the first, and shrinks while they take more than the
/// second. Other calls wait behind them.
const QUICK: Duration = Duration::from_millis(100);
const SLOW: Duration = Duration::from_millis(200);
/// After a piece has failed, so many bytes are read without help.
const PAUSE_BYTES: u64 = 32 << 20;
/// A stream that has been idle for so long gives its memory up to others.
const IDLE: Duration = Duration::from_secs(1);

/// Each by its pointer.
pub type Blocks = FxHashMap<Extent, Bytes>;

/// The blocks of a piece, with the time that they took.
type Fetch = Shared<BoxFuture<'static, Option<Arc<(Blocks, Duration)>>>>;

pub struct Streams {
    budget: u64,
    /// The one that was read last comes last.
    streams: Mutex<Vec<Stream>>,
}

struct Stream {
    file: InodeId,
    /// The end of the furthest read.
    next: u64,
    bytes_read: u64,
    last_read: Instant,
    /// The end of the last piece.
    frontier: u64,
    window: u64,
    /// What the last piece to arrive took.
    latency: Duration,
    pieces: VecDeque<Piece>,
}

struct Piece {
    bytes: Range<u64>,
    unread: u64,
    fetch: Fetch,
}

/// The pieces that a read overlaps.
pub struct Prefetched(Vec<Fetch>);

impl Streams {
    pub fn new(memory: MemoryBudget) -> Streams {
        Streams { budget: memory.streams(), streams: Mutex::default() }
    }

    pub fn clear(&self) {
        self.streams.lock().clear();
    }

    /// Notes a read of a file of at most `size` bytes, and has `fetch` get the ranges that should follow.
    pub fn follow<Fetching: Future<Output = Option<Blocks>> + Send + 'static>(
        &self,
        (file, size): (InodeId, u64),
        read: Range<u64>,
        fetch: impl Fn(Range<u64>) -> Fetching,
    ) -> Prefetched {
        let (mut streams, now) = (self.streams.lock(), Instant::now());
        let Some(index) =
            streams.iter().rposition(|it| it.file == file && it.is_continued_by(&read))
        else {
            if streams.len() == MAX_STREAMS {
                // Scattered reads must not push a stream out.
                let is_spare = |it: &Stream| it.pieces.is_empty() || now > it.last_read + IDLE;
                let oldest = streams.iter().position(is_spare).unwrap_or(0);
                streams.remove(oldest);
            }
            streams.push(Stream::new(file, read, now));
            return Prefetched(Vec::new());
        };
        let mut stream = streams.remove(index);
        let is_active = |it: &&Stream| !it.pieces.is_empty() && now <= it.last_read + IDLE;
        let share = self.budget / 2 / (1 + streams.iter().filter(is_active).count() as u64);
        stream.advance(&read, share.min(MAX_WINDOW), now);
        while let Some(bytes) = stream.next_piece(size) {
            let held =
                |streams: &[Stream]| streams.iter().chain([&stream]).map(Stream::held).sum::<u64>();
            if held(&streams) + (bytes.end - bytes.start) > self.budget {
                streams.retain(|it| now <= it.last_read + IDLE);
                if held(&streams) + (bytes.end - bytes.start) > self.budget {
                    break;
                }
            }
            let fetching = fetch(bytes.clone());
            let task =
                tokio::spawn(async move { Some(Arc::new((fetching.await?, now.elapsed()))) });
            let fetch = AbortOnDropHandle::new(task).map(|done| done.ok()?).boxed().shared();
            stream.frontier = bytes.end;
            stream.pieces.push_back(Piece { unread: bytes.end - bytes.start, bytes, fetch });
        }
        let prefetched = stream.take(&read);
        streams.push(stream);
        prefetched
    }
}

impl Stream {
    fn new(file: InodeId, read: Range<u64>, now: Instant) -> Stream {
        Stream {
            file,
            next: read.end,
            bytes_read: read.end - read.start,
            last_read: now,
            frontier: read.end,
            window: MIN_WINDOW,
            latency: Duration::ZERO,
            pieces: VecDeque::new(),
        }
    }

    fn held(&self) -> u64 {
        self.pieces.iter().map(|piece| piece.bytes.end - piece.bytes.start).sum()
    }

    /// The kernel sends several reads at once, and they may overtake each other.
    fn is_continued_by(&self, read: &Range<u64>) -> bool {
        let slack = 4 * (read.end - read.start);
        read.start.abs_diff(self.next) <= slack
            || self.pieces.iter().any(|piece| piece.bytes.contains(&read.start))
    }

    fn advance(&mut self, read: &Range<u64>, max_window: u64, now: Instant) {
        let length = read.end - read.start;
        // Going over the same bytes again is no stream.
        self.bytes_read += read.end.saturating_sub(self.next).min(length);
        // What came before this read has been fetched by its own.
        self.frontier = self.frontier.max(self.next);
        (self.next, self.last_read) = (self.next.max(read.end), now);
        let mut has_to_wait = self.frontier < read.end;
        for piece in &self.pieces {
            match piece.fetch.peek().cloned().or_else(|| piece.fetch.clone().now_or_never()) {
                Some(Some(fetched)) => self.latency = fetched.1,
                Some(None) => {
                    (self.frontier, self.window) =
                        (self.next.saturating_add(PAUSE_BYTES), MIN_WINDOW);
                    return self.pieces.clear();
                }
                None => has_to_wait |= piece.bytes.start < read.end,
            }
        }
        if self.latency > SLOW {
            self.window = self.window.saturating_sub(length);
        } else if has_to_wait && self.latency < QUICK && !self.pieces.is_empty() {
            self.window += 2 * length;
        }
        self.window = self.window.min(max_window).max(MIN_WINDOW);
    }

    fn next_piece(&self, size: u64) -> Option<Range<u64>> {
        let length = (self.window / 4).next_power_of_two().clamp(MIN_WINDOW, MAX_PIECE);
        let length = self.next.saturating_sub(self.frontier).clamp(length, MAX_PIECE);
        let end = (self.frontier.saturating_add(length) / MIN_WINDOW * MIN_WINDOW).min(size);
        let is_due =
            self.bytes_read >= MIN_WINDOW && self.frontier < self.next.saturating_add(self.window);
        (is_due && self.frontier < end).then_some(self.frontier..end)
    }

    /// A piece leaves when all of it has been read, as from then on the kernel has it, or when it has
    /// been passed by.
    fn take(&mut self, read: &Range<u64>) -> Prefetched {
        let mut found = Vec::new();
        for piece in &mut self.pieces {
            let overlap =
                read.end.min(piece.bytes.end).saturating_sub(read.start.max(piece.bytes.start));
            if overlap > 0 {
                piece.unread = piece.unread.saturating_sub(overlap);
                found.push(piece.fetch.clone());
            }
        }
        let passed = self.next.saturating_sub(2 * MAX_PIECE);
        self.pieces.retain(|piece| piece.unread > 0 && piece.bytes.end > passed);
        Prefetched(found)
    }
}

impl Prefetched {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The blocks with these pointers, if the pieces have them all.
    pub async fn take(self, wanted: impl Iterator<Item = Extent>) -> Option<Vec<Bytes>> {
        let mut pieces = Vec::new();
        for fetch in self.0 {
            pieces.push(fetch.await?);
        }
        wanted.map(|block| pieces.iter().find_map(|piece| piece.0.get(&block).cloned())).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::VirtualBlock;
    use crate::fs::record::BLOCK;

    const FILE: (InodeId, u64) = (InodeId(5), 200 << 20);

    fn pointers(bytes: &Range<u64>) -> impl Iterator<Item = Extent> + use<> {
        let pointer =
            |block| Extent { start: VirtualBlock(block), len: 1, birth: Default::default() };
        (bytes.start / BLOCK..bytes.end.div_ceil(BLOCK)).map(pointer)
    }

    /// Makes these reads over a link of so many bytes a second, with 10 ms of delay. Gives the bytes that
    /// were fetched ahead, those that were not found there, and the time taken.
    async fn read(
        streams: &Streams,
        reads: impl Iterator<Item = Range<u64>>,
        rate: f64,
    ) -> (u64, u64, f64) {
        let (start, link, mut missed) = (Instant::now(), Mutex::new((Instant::now(), 0)), 0);
        let fetch = |bytes: Range<u64>| {
            let (mut link, length) = (link.lock(), bytes.end - bytes.start);
            let arrival = link.0.max(Instant::now() + Duration::from_millis(10))
                + Duration::from_secs_f64(length as f64 / rate);
            *link = (arrival, link.1 + length);
            tokio::time::sleep_until(arrival)
                .map(move |()| Some(pointers(&bytes).map(|it| (it, Bytes::new())).collect()))
        };
        for bytes in reads {
            if streams.follow(FILE, bytes.clone(), fetch).take(pointers(&bytes)).await.is_none() {
                missed += bytes.end - bytes.start;
            }
            assert!(streams.streams.lock().iter().map(Stream::held).sum::<u64>() <= streams.budget);
        }
        (link.lock().1, missed, start.elapsed().as_secs_f64())
    }

    #[tokio::test(start_paused = true)]
    async fn stream_fills_the_link_and_fetches_each_byte_once_whatever_the_size_of_its_reads() {
        for (length, rate, memory) in [
            (128 << 10, 100e6, 1280),
            (16 << 10, 100e6, 256),
            (1 << 20, 100e6, 256),
            (1 << 20, 2e6, 1280),
        ] {
            // Neighbours are swapped now and then.
            let number = |index: u64| if index % 16 >= 14 { index ^ 1 } else { index };
            let reads =
                (0..FILE.1 / length).map(|index| number(index) * length).map(|at| at..at + length);
            let (fetched, missed, seconds) =
                read(&Streams::new(MemoryBudget(memory << 20)), reads, rate).await;
            assert!(
                fetched + missed <= FILE.1 + MIN_WINDOW && missed <= length.max(MIN_WINDOW),
                "{length}: {fetched} {missed}"
            );
            assert!(FILE.1 as f64 / seconds > 0.95 * rate, "{length}: {seconds}");
        }
    }

    #[tokio::test(start_paused = true)]
    async fn scattered_and_repeated_reads_fetch_nothing() {
        let (streams, mut random) =
            (Streams::new(MemoryBudget::AMPLE), fastrand::Rng::with_seed(1));
        let scattered = (0..5000).map(|_| random.u64(..FILE.1 / BLOCK) * BLOCK).chain([0; 500]);
        assert_eq!(read(&streams, scattered.map(|at| at..at + BLOCK), 100e6).await.0, 0);
    }

    #[tokio::test(start_paused = true)]
    async fn many_streams_share_the_budget() {
        let (streams, length) = (Streams::new(MemoryBudget::MIN), 128 << 10);
        let reads =
            (0..40).flat_map(|step| (0..40).map(move |stream| (stream * 40 + step) * length));
        let (fetched, missed, _) = read(&streams, reads.map(|at| at..at + length), 100e6).await;
        assert!(fetched + missed <= FILE.1 * 11 / 10, "{fetched} {missed}");
    }
}
