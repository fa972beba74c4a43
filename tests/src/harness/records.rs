//! Appenders of numbered records, and the check of the file that they leave.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::{Pattern, wait_until};

pub struct Appender {
    id: u32,
    acknowledged: Arc<AtomicU32>,
    stop: Arc<AtomicBool>,
    thread: JoinHandle<(io::Result<()>, Duration)>,
}

#[derive(Debug)]
pub struct Appended {
    id: u32,
    pub count: u32,
    pub result: io::Result<()>,
    pub longest_call: Duration,
}

/// Its writer, its number and its length, then bytes that depend on those.
fn record(id: u32, number: u32, length: u32) -> Vec<u8> {
    let filler = Pattern(u64::from(id) << 32 | u64::from(number)).bytes(0, u64::from(length) - 12);
    [[id, number, length].map(u32::to_le_bytes).concat(), filler].concat()
}

impl Appender {
    /// Appends records of these lengths in turn, with no `fsync`, until it is stopped or one fails.
    pub fn start(path: &str, id: u32, lengths: &'static [u32], pause: Duration) -> Appender {
        let mut file = File::options().create(true).append(true).open(path).unwrap();
        let (acknowledged, stop) = (Arc::new(AtomicU32::new(0)), Arc::new(AtomicBool::new(false)));
        let (count, stopped) = (acknowledged.clone(), stop.clone());
        let thread = thread::spawn(move || {
            let mut longest = Duration::ZERO;
            for (number, length) in
                (0..).zip(lengths.iter().cycle()).take_while(|_| !stopped.load(Relaxed))
            {
                let start = Instant::now();
                match file.write(&record(id, number, *length)) {
                    Ok(written) => assert_eq!(written, *length as usize),
                    Err(error) => return (Err(error), longest),
                }
                longest = longest.max(start.elapsed());
                count.store(number + 1, Relaxed);
                thread::sleep(pause);
            }
            (Ok(()), longest)
        });
        Appender { id, acknowledged, stop, thread }
    }

    #[track_caller]
    pub fn await_more(&self, records: u32) {
        let goal = self.acknowledged.load(Relaxed) + records;
        wait_until("more records are appended", || {
            self.acknowledged.load(Relaxed) >= goal || self.thread.is_finished()
        });
    }

    pub fn stop(self) -> Appended {
        self.stop.store(true, Relaxed);
        let (result, longest_call) = self.thread.join().unwrap();
        Appended { id: self.id, count: self.acknowledged.load(Relaxed), result, longest_call }
    }
}

impl Appended {
    /// Demands each acknowledged record whole, once, and in its writer's order. A record whose call
    /// failed may be there too.
    #[track_caller]
    pub fn check(path: &str, writers: &[Appended]) {
        let (log, mut counts, mut offset) = (fs::read(path).unwrap(), BTreeMap::new(), 0);
        while offset < log.len() {
            let word =
                |at: usize| u32::from_le_bytes(*log[offset + 4 * at..].first_chunk().unwrap());
            let (id, number, length) = (word(0), word(1), word(2));
            let next = counts.entry(id).or_insert(0);
            assert_eq!(number, *next, "the record of writer {id} at {offset} of {path}");
            assert!(
                log[offset..].starts_with(&record(id, number, length)),
                "torn at {offset} of {path}"
            );
            (*next, offset) = (*next + 1, offset + length as usize);
        }
        for writer in writers {
            let found = counts.remove(&writer.id).unwrap_or(0);
            let most = writer.count + u32::from(writer.result.is_err());
            assert!((writer.count..=most).contains(&found), "{found} records of {writer:?}");
        }
        assert_eq!(counts, BTreeMap::new());
    }
}
