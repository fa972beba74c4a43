//! Keeps the root's list of lost files true, as losses are found and as files are deleted or rewritten.
//!
//! Naming the files takes a walk of all metadata. So between walks only the files on the list are
//! looked at, and a walk follows when one of them has changed.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, timeout};

use super::lost_files::Damage;
use crate::format::Extension;
use crate::fs::engine::Fs;
use crate::fs::record::{FsError, InodeId, Losses, LostFile, Result};
use crate::maintenance::{LostStripes, Maintenance};
use crate::safety::Rule;
use crate::servers::Attendance;

const TICK: Duration = Duration::from_millis(250);
/// A walk that took longer than a tick is followed by so many times as long a rest.
const REST: u32 = 20;
/// These bound the record, which is in every root.
const MAX_RANGES: usize = 256;
const MAX_NAMED: usize = 100;
const MAX_PATH: usize = 4096;
const MAX_PATH_BYTES: usize = 16 << 10;

pub struct LossTracker {
    fs: Arc<Fs>,
    maintenance: Arc<Maintenance>,
    wake: Notify,
    wants_walk: AtomicBool,
    /// When stripes were found lost that no walk has taken in.
    unsearched_since: Mutex<Option<Instant>>,
    /// Counts the callers who have asked for a round, and those whose round has ended.
    asked: AtomicU64,
    served: watch::Sender<u64>,
}

/// What one round leaves for the next.
struct Watch {
    stripes: LostStripes,
    is_due: bool,
    needs_commit: bool,
    rest_until: Instant,
    /// If the servers were all whole at the last look, the ones that they have replaced at that time.
    whole_with: Option<Attendance>,
    /// The operations and the commits that had been made when the files were last looked at.
    seen: Option<(u64, u64)>,
}

impl LossTracker {
    /// Its task ends with the volume.
    pub fn start(fs: Arc<Fs>, maintenance: Arc<Maintenance>) -> Arc<LossTracker> {
        let (wake, wants_walk, unsearched_since, asked, served) = Default::default();
        let tracker = Arc::new(LossTracker {
            fs,
            maintenance,
            wake,
            wants_walk,
            unsearched_since,
            asked,
            served,
        });
        if !tracker.fs.array().is_salvage() {
            tracker.fs.array().spawn(tracker.clone().run());
            tracker.fs.array().spawn(tracker.clone().tell_of_long_searches());
        }
        tracker
    }

    /// `found`, and the stripes that were known to be lost before. A move or a reseal makes those look sound.
    pub fn with_known(&self, mut found: LostStripes) -> LostStripes {
        self.recorded().stripes.into_iter().for_each(|blocks| found.add_blocks(blocks));
        found
    }

    /// Has the files named afresh, as some may have come back from the trash or a snapshot.
    pub fn walk_soon(&self) {
        self.wants_walk.store(true, Relaxed);
    }

    /// Waits until the record takes in all that has happened so far, unless a walk has to rest.
    pub async fn catch_up(&self) {
        if self.fs.array().is_salvage() {
            return;
        }
        let (ticket, mut served) = (self.asked.fetch_add(1, Relaxed) + 1, self.served.subscribe());
        self.wake.notify_one();
        tokio::select! {
            _ = served.wait_for(|served| *served >= ticket) => {}
            () = self.fs.array().servers().deposed() => {}
        }
    }

    async fn run(self: Arc<Self>) {
        let (mut stripes, is_due) = (LostStripes::default(), self.recorded().is_unsearched);
        self.recorded().stripes.into_iter().for_each(|blocks| stripes.add_blocks(blocks));
        let mut watch = Watch {
            stripes,
            is_due,
            needs_commit: false,
            rest_until: Instant::now(),
            whole_with: None,
            seen: None,
        };
        loop {
            let ticket = self.asked.load(Relaxed);
            self.round(&mut watch).await;
            if self.unsearched_since.lock().is_none() {
                self.maintenance.new_losses().end_search();
            }
            self.served.send_replace(ticket);
            let _ = timeout(TICK, self.wake.notified()).await;
        }
    }

    /// A search that ends within a tick needs no report of its own.
    async fn tell_of_long_searches(self: Arc<Self>) {
        loop {
            sleep(TICK).await;
            let since = self.unsearched_since.lock();
            if since.is_some_and(|since| since.elapsed() >= TICK) {
                self.record(&Losses { is_unsearched: true, ..self.recorded() });
            }
        }
    }

    fn recorded(&self) -> Losses {
        self.maintenance.recorded(Extension::Losses)
    }

    fn record(&self, losses: &Losses) {
        let nameless = Losses { files: Vec::new(), ..losses.clone() };
        self.maintenance.record_privately(Extension::Losses, losses, &nameless);
    }

    async fn round(&self, watch: &mut Watch) {
        self.take_in_news(watch);
        if watch.stripes.count == 0 {
            (watch.is_due, watch.needs_commit) = (false, false);
            if watch.whole_with.is_some() {
                self.maintenance.forget_absent_predecessors();
            }
            return;
        }
        if !self.fs.array().is_available() {
            return;
        }
        let now = self.fs.changes_and_commits();
        let seen = watch.seen.replace(now);
        if seen != Some(now) {
            let losses = self.recorded();
            if self.has_any_changed(&losses.files).await {
                (watch.is_due, watch.needs_commit) = (true, true);
            }
            let has_no_path = losses.nodes > 0
                || losses.is_partial
                || losses.files.iter().any(|it| !it.is_rooted);
            watch.is_due |= has_no_path && seen.is_some_and(|(_, commits)| commits != now.1);
        }
        if watch.is_due && Instant::now() >= watch.rest_until {
            let start = Instant::now();
            // The walk sees only what is committed. Damage may keep a commit from succeeding.
            if std::mem::take(&mut watch.needs_commit) {
                let _ = self.fs.commit().await;
            }
            let walked = self.walk(&mut watch.stripes).await;
            watch.is_due = walked.is_err();
            let took = start.elapsed();
            let rest =
                if took > TICK || watch.is_due { took.max(TICK) * REST } else { Duration::ZERO };
            watch.rest_until = Instant::now() + rest;
        }
    }

    fn take_in_news(&self, watch: &mut Watch) {
        let whole_with = {
            let servers = self.fs.array().servers().lock();
            let is_whole =
                |id| servers.is_connected(id) && !servers.has_work_due(id) && !servers.owes(id);
            servers.proposed().ids().all(is_whole).then(|| servers.attendance_of_predecessors())
        };
        // A server that has returned, or one that it has replaced, may have brought what seemed lost.
        if whole_with.is_some() && whole_with != watch.whole_with {
            (watch.is_due, watch.rest_until) = (true, Instant::now());
        }
        watch.whole_with = whole_with;
        self.maintenance.new_losses().take(|news| self.add_losses(watch, news));
        if self.wants_walk.swap(false, Relaxed) {
            (watch.is_due, watch.needs_commit, watch.rest_until) = (true, true, Instant::now());
        }
    }

    fn add_losses(&self, watch: &mut Watch, mut news: LostStripes) {
        for blocks in self.fs.take_failed_reads().all_ranges() {
            if !(watch.stripes.covers(blocks) && self.recorded().any()) {
                news.add_blocks(blocks.clone());
            }
        }
        if news.count > 0 {
            if !news.all_ranges().iter().all(|blocks| watch.stripes.covers(blocks)) {
                self.unsearched_since.lock().get_or_insert_with(Instant::now);
            }
            news.all_ranges().iter().for_each(|blocks| watch.stripes.add_blocks(blocks.clone()));
            // Recorded before the walk, which the next mount makes if this one cannot.
            let stripes = watch.stripes.ranges(MAX_RANGES);
            self.record(&Losses { stripes, ..self.recorded() });
            watch.is_due = true;
        }
    }

    async fn has_any_changed(&self, files: &[LostFile]) -> bool {
        for file in files.iter().filter(|file| file.is_rooted) {
            match self.is_as_listed(file).await {
                // These show nothing about the file.
                Ok(true) | Err(FsError::Array(_) | FsError::Damaged) => {}
                Ok(false) | Err(_) => return true,
            }
        }
        false
    }

    async fn is_as_listed(&self, file: &LostFile) -> Result<bool> {
        let mut id = InodeId::ROOT;
        for name in file.path.split(|byte| *byte == b'/') {
            id = self.fs.lookup(id, name).await?.inode;
            self.fs.forget(id, 1);
        }
        self.fs.needs_block(id, file.offset, file.block).await
    }

    fn awaits_a_predecessor(&self) -> bool {
        let servers = self.fs.array().servers().lock();
        servers.proposed().ids().any(|id| servers.awaited_predecessor(id).is_some())
    }

    async fn walk(&self, stripes: &mut LostStripes) -> Result<()> {
        let attendance = self.fs.array().servers().lock().attendance_of_predecessors();
        let mut damage = self.fs.find_damage(stripes).await?;
        if self.fs.rescue(&damage.lost_nodes).await {
            damage = self.fs.find_damage(stripes).await?;
        }
        // A reseal would end the hope for them, and without one their neighbours have no parity.
        if self.awaits_a_predecessor() {
            damage.list_the_nameless();
        }
        let mut sealed = Ok(false);
        if damage.files.is_empty()
            && damage.lost_nodes.is_empty()
            && !damage.is_partial
            && Rule::Reseal.holds()
        {
            sealed = self.maintenance.reseal(stripes, &attendance).await;
        }
        // A block may have gone bad since it was read, and no scrub would find that now.
        if sealed == Ok(true) {
            damage = self.fs.find_damage(stripes).await?;
        }
        let Damage { files, nameless, is_partial, lost_nodes, .. } = damage;
        let mut losses = Losses {
            file_count: files.len() as u64,
            is_partial,
            nodes: lost_nodes.len() as u64,
            ..Losses::default()
        };
        // What a predecessor has supplied may be on no member, and it is let go if it leaves with no stripe in question.
        let is_unaided = !attendance.is_anyone_present()
            && attendance == self.fs.array().servers().lock().attendance_of_predecessors();
        if !losses.any() && nameless.is_empty() && sealed.is_ok() && is_unaided {
            *stripes = LostStripes::default();
        }
        // Until then, sound blocks of other files may have no parity.
        losses.is_unsearched = sealed.is_err();
        losses.stripes = stripes.ranges(MAX_RANGES);
        let mut bytes = 0;
        for mut file in files.into_iter().take(MAX_NAMED) {
            if file.path.len() > MAX_PATH {
                (file.path, file.is_rooted) =
                    (file.path.slice(file.path.len() - MAX_PATH..), false);
            }
            bytes += file.path.len();
            losses.files.extend((bytes <= MAX_PATH_BYTES).then_some(file));
        }
        *self.unsearched_since.lock() = None;
        self.record(&losses);
        Ok(sealed.map(drop)?)
    }
}
