//! An application that writes and syncs without rest, and remembers what it was promised.

use std::fs::{self, File};
use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use super::{Pattern, timed, wait_until};

/// Not a whole number of blocks, so that each record rewrites the end of the one before.
const RECORD: u64 = 50_001;
const CONTENTS: Pattern = Pattern(0x1ed6e5);

pub struct SyncingWriter {
    path: String,
    shared: Arc<Shared>,
    thread: JoinHandle<(Duration, io::Result<()>)>,
}

#[derive(Default)]
struct Shared {
    synced: AtomicU64,
    stop: AtomicBool,
}

/// What a writer saw.
#[derive(Debug)]
pub struct Ledger {
    path: String,
    /// Records whose `fsync` succeeded.
    pub synced: u64,
    pub longest_pause: Duration,
    /// The writer ends at its first error.
    pub result: io::Result<()>,
}

impl SyncingWriter {
    /// Returns once the first records are synced.
    pub fn start(path: &str) -> SyncingWriter {
        let (file, shared) = (File::create(path).unwrap(), Arc::new(Shared::default()));
        let thread = thread::spawn({
            let shared = shared.clone();
            move || append(file, &shared)
        });
        let writer = SyncingWriter { path: path.to_owned(), shared, thread };
        writer.await_progress();
        writer
    }

    /// Waits until some more records are synced.
    #[track_caller]
    pub fn await_progress(&self) {
        let goal = self.shared.synced.load(SeqCst) + 10;
        wait_until("the writer has synced more", || {
            assert!(!self.thread.is_finished(), "the writer met an error");
            self.shared.synced.load(SeqCst) >= goal
        });
    }

    pub fn stop(self) -> Ledger {
        self.shared.stop.store(true, SeqCst);
        let (longest_pause, result) = self.thread.join().unwrap();
        Ledger { path: self.path, synced: self.shared.synced.load(SeqCst), longest_pause, result }
    }

    /// Stops a writer that must have met no error.
    #[track_caller]
    pub fn finish(self) -> Ledger {
        let ledger = self.stop();
        assert!(ledger.result.is_ok(), "{ledger:?}");
        ledger
    }
}

fn append(mut file: File, shared: &Shared) -> (Duration, io::Result<()>) {
    let mut longest = Duration::ZERO;
    while !shared.stop.load(SeqCst) {
        let record = CONTENTS.bytes(shared.synced.load(SeqCst) * RECORD, RECORD);
        let (result, pause) = timed(|| file.write_all(&record).and_then(|()| file.sync_all()));
        longest = longest.max(pause);
        if result.is_err() {
            println!("the writer ends: {result:?}");
            return (longest, result);
        }
        shared.synced.fetch_add(1, SeqCst);
    }
    (longest, Ok(()))
}

impl Ledger {
    /// Demands every synced record, and that whatever follows them be bytes that were written.
    #[track_caller]
    pub fn check(&self) {
        let length = fs::metadata(&self.path).unwrap().len();
        let allowed = self.synced * RECORD..=(self.synced + 1) * RECORD;
        assert!(allowed.contains(&length), "{length} bytes are left of {self:?}");
        CONTENTS.check(&self.path, length);
    }
}
