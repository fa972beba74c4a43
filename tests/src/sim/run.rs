//! One run: a workload under spells of faults and crashes, checked after each. A seed fixes it all.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use raid5_core::array::ArrayError;
use raid5_core::block::BLOCK_SIZE;
use raid5_core::format::{Geometry, Level};
use raid5_core::fs::CallContext::Local;
use raid5_core::fs::Compression;
use raid5_core::fs::Subject;
use raid5_core::fs::{Fs, FsError, InodeId, Kind, SetAttr};
use raid5_core::maintenance::{Maintenance, Scrub, ServerState, VolumeState};
use raid5_core::memory::MemoryBudget;
use raid5_core::protocol::Features;
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::checks::{self, Verdict, failed};
use super::disk::Lie;
use super::faults::{self, Faults, Weather};
use super::oracle::Oracle;
use super::orders::{BLANKS, Outlook};
use super::tally::Tally;
use super::world::{Mount, Shape, World, machine};
use crate::model::{self, Mix, Model, Operation};

const SPELLS: usize = 8;
/// A write that is never synced is promised to be durable after about this long.
const COMMIT_TIME: Duration = Duration::from_secs(5);
/// Metadata, and the rounding of a write to blocks.
const SPACE_SLACK: usize = 4 * BLOCK_SIZE;
/// With less free than this, the past is given up, as the model's trash does not give way.
const TRASH_ROOM: u64 = 2 << 20;
const SHAPES: [(Level, usize, Option<usize>); 10] = [
    (Level::Five, 3, None),
    (Level::Five, 3, None),
    (Level::Five, 4, None),
    (Level::Five, 5, Some(3)),
    (Level::Four, 4, None),
    (Level::Six, 4, None),
    (Level::Six, 5, None),
    (Level::Six, 7, Some(6)),
    (Level::One, 2, None),
    (Level::One, 3, None),
];

/// With the host of each disk.
const SHAPES_ON_HOSTS: [(Level, &[u8]); 8] = [
    (Level::Five, &[0, 0, 1, 1, 2, 2]),
    (Level::Six, &[0, 0, 1, 1, 2, 2]),
    (Level::One, &[0, 0, 1, 2]),
    (Level::Five, &[0, 0, 0, 1, 1, 2, 3]),
    (Level::Six, &[0, 0, 0, 1, 1, 2, 2]),
    (Level::Five, &[0, 0, 1, 1]),
    (Level::Six, &[0, 0, 1, 1]),
    (Level::Five, &[0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 1, 1, 2, 2, 2, 2, 2, 2]),
];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Recovering,
    Working,
    Mending,
}

struct Mounted {
    fs: Arc<Fs>,
    mount: Mount,
}

struct Run {
    world: Arc<World>,
    random: Rng,
    /// The servers and the level change from spell to spell.
    resizes: bool,
    outlook: Outlook,
    /// The volume is kept nearly full, so that it must refill stripes.
    crowded: bool,
    /// Each mount takes the next of these.
    compressions: Vec<Option<Compression>>,
    mix: Mix,
    oracle: Oracle,
    faults: Faults,
    mounted: Option<Mounted>,
    /// A mount that has been replaced, and does not know.
    deposed: Option<Mounted>,
    phase: Phase,
    /// In this spell.
    has_crashed: bool,
    tally: Tally,
}

pub async fn run(seed: u64) -> Verdict<Tally> {
    let mut random = Rng::with_seed(seed);
    let (level, servers, width) = SHAPES[random.usize(..SHAPES.len())];
    let geometry = Geometry::new(level, servers, width).expect("the shapes are valid");
    let data_share = (servers * geometry.data()) as u64 * 100 / u64::from(geometry.width);
    run_with(seed, random, (level, servers, width, data_share), &[]).await
}

/// Disks share hosts, and a whole host may be the victim.
pub async fn run_on_hosts(seed: u64) -> Verdict<Tally> {
    let mut random = Rng::with_seed(seed);
    let (level, hosts) = SHAPES_ON_HOSTS[random.usize(..SHAPES_ON_HOSTS.len())];
    run_with(seed, random, (level, hosts.len(), None, 40 * hosts.len().min(8) as u64), hosts).await
}

/// `data_share` is what the volume holds, in hundredths of a server.
async fn run_with(
    seed: u64,
    mut random: Rng,
    (level, servers, width, data_share): (Level, usize, Option<usize>, u64),
    hosts: &[u8],
) -> Verdict<Tally> {
    let shape =
        Shape { level, servers, width, server_size: (400 << 10) + (700 << 20) / data_share };
    let crowded = random.u8(..4) == 0;
    let mix = Mix { names: 24, file_size: 60_000, snapshots: [0, 3][random.usize(..2)] };
    let model = Model::with_trash(!crowded && random.u8(..3) == 0);
    // A disk that is carried away may leave a full volume too little room.
    let resizes = if hosts.is_empty() { random.bool() } else { !crowded };
    // Such a volume is upgraded at some moment, with whatever it holds by then.
    let features = if seed % 3 == 2 && hosts.is_empty() { Features::NONE } else { Features::KNOWN };
    let compressions = match seed % 5 < 2 && features == Features::KNOWN {
        true => vec![Some(Compression::Lz4), Some(Compression::Zstd), Some(Compression::Lz4), None],
        false => vec![None],
    };
    let disks = 0..servers + if resizes { BLANKS } else { 0 };
    let hosts = Vec::from_iter(disks.map(|disk| hosts.get(disk).copied()));
    let mut run = Run {
        world: World::on_hosts(shape, &hosts, seed, features).await,
        resizes,
        outlook: Outlook::default(),
        crowded,
        compressions,
        mix,
        random,
        oracle: Oracle::new(model),
        faults: Faults::new(Weather::Victims(Vec::new())),
        mounted: None,
        deposed: None,
        phase: Phase::Working,
        has_crashed: false,
        tally: Tally::default(),
    };
    let verdict = timeout(Duration::from_secs(24 * 3600), run.all())
        .await
        .unwrap_or(Err("it hangs".to_owned()));
    verdict.map(|()| run.tally).map_err(|why| format!("{why} ({shape:?})"))
}

impl Run {
    async fn all(&mut self) -> Verdict {
        self.mount().await?;
        if self.crowded {
            self.fill().await?;
        }
        for _ in 0..SPELLS {
            self.plan_spell().await?;
            log::debug!("a new spell, with victims {:?}", self.faults.victims());
            for _ in 0..self.random.usize(1..8) {
                self.live(false).await?;
            }
            while !self.live(true).await? {}
        }
        self.beyond_parity().await
    }

    async fn plan_spell(&mut self) -> Verdict {
        self.mount().await?;
        let health = self.maintenance().health();
        self.tally.spares_used += u64::from(self.outlook.has_used_spare(&health));
        self.outlook = Outlook::new(&health);
        if self.resizes && self.world.disks[0].host().is_some() {
            self.outlook.plan_on_hosts(&health, &self.world, &mut self.random);
        } else if self.resizes {
            self.outlook.plan(&health, &self.world, &mut self.random);
        }
        self.faults =
            Faults::random(&mut self.random, &self.outlook.machines, self.outlook.least_parity);
        // During a hand-over the place is empty for a moment, and counts as one of the failures.
        if let (Weather::Victims(victims), Some(pair)) =
            (&mut self.faults.weather, self.outlook.replacement)
        {
            victims[0] = pair[self.random.usize(..2)];
        }
        if let Weather::Victims(victims) = &mut self.faults.weather
            && self.outlook.survives_a_host
        {
            let host = |disk: usize| self.world.disks[disk].host();
            *victims = Vec::from_iter(
                self.outlook.machines.iter().copied().filter(|it| host(*it) == host(victims[0])),
            );
            self.faults.are_together = true;
            self.tally.hosts_struck += 1;
        }
        self.has_crashed = false;
        Ok(())
    }

    /// Works, or mends the volume, until that is done or the power fails. Says if it was done.
    async fn live(&mut self, mend: bool) -> Verdict<bool> {
        let power = self.world.power.clone();
        if !mend && self.random.u8(..4) > 0 {
            let scale = [30, 100, 300, 1000][self.random.usize(..4)];
            power.fail_after(self.random.u32(1..scale));
        }
        let life = async { if mend { self.mend().await } else { self.work().await } };
        let done = tokio::select! {
            biased;
            () = power.failure() => false,
            verdict = life => power.is_off() || verdict.map(|()| true)?,
        };
        let cut = power.is_off();
        power.restore();
        if cut || !mend {
            self.crash(cut);
        }
        Ok(done && !cut)
    }

    fn crash(&mut self, power_cut: bool) {
        log::debug!("crash, with a power cut: {power_cut}");
        self.tally.crashes += 1;
        self.has_crashed = true;
        self.tally.in_recovery += u64::from(self.phase == Phase::Recovering);
        self.tally.in_repair += u64::from(self.phase == Phase::Mending);
        let reshape =
            self.mounted.as_ref().and_then(|mounted| mounted.mount.maintenance.health().reshape);
        self.tally.in_reshape += u64::from(reshape.is_some());
        (self.mounted, self.deposed) = (None, None);
        // A rival that was about to come leaves its number, and its cut, to an ordinary mount.
        let next = Some(self.world.next_mount());
        self.world.servers().for_each(|server| self.world.join(next, server));
        if power_cut || self.random.bool() {
            self.world.servers().for_each(|server| self.world.cut_power(server));
            self.world.servers().for_each(|server| self.world.start(server));
        }
        for _ in 0..self.random.usize(..3) {
            self.faults.strike(&self.world, &mut self.random);
        }
    }

    fn maintenance(&self) -> Arc<Maintenance> {
        self.mounted.as_ref().expect("it is mounted").mount.maintenance.clone()
    }

    fn relieve_all(&self) {
        self.world.servers().for_each(|server| faults::relieve(&self.world, server));
    }

    /// Mounts unless it is mounted, and checks all that the new mount shows.
    async fn mount(&mut self) -> Verdict<Arc<Fs>> {
        if let Some(mounted) =
            self.mounted.as_ref().filter(|mounted| !mounted.mount.maintenance.health().deposed)
        {
            return Ok(mounted.fs.clone());
        }
        (self.mounted, self.phase) = (None, Phase::Recovering);
        let (cache, memory) =
            [(0, 16 << 20), (64 << 10, 64 << 20), (16 << 20, MemoryBudget::AMPLE.0)]
                [self.random.usize(..3)];
        self.world.set_memory(MemoryBudget(memory));
        // The operator names a place, which both machines of a replacement have.
        let (world, mut victims) = (&self.world, self.faults.victims().to_vec());
        victims.extend(
            self.outlook
                .replacement
                .into_iter()
                .flatten()
                .filter(|_| !self.faults.victims().is_empty()),
        );
        let attempt = || async {
            let mount = world.mount(&victims).await.map_err(failed("mounting"))?;
            let fs = mount.filesystem(cache).await.map_err(failed("opening the filesystem"))?;
            let contents = model::survey(&fs).await.map_err(failed("reading after a crash"))?;
            Verdict::Ok((Mounted { fs, mount }, contents))
        };
        let (mounted, contents) = match attempt().await {
            Err(_) if matches!(self.faults.weather, Weather::Storm) => {
                self.relieve_all();
                attempt().await?
            }
            attempt => attempt?,
        };
        self.oracle.recovered(&contents)?;
        self.compressions.rotate_left(1);
        mounted.fs.set_compression(self.compressions[0]);
        mounted.fs.keep_trash(self.oracle.present().keeps_trash().then_some(Duration::MAX));
        Ok(self.mounted.insert(mounted).fs.clone())
    }

    /// Fills the volume with a few large files.
    async fn fill(&mut self) -> Verdict {
        let fs = self.mount().await?;
        for name in b'A'..=b'Z' {
            let (path, length) = (vec![name], (fs.usage().free as usize).min(300 << 10));
            if length < 100 << 10 {
                break;
            }
            self.perform(&fs, Operation::Create { path: path.clone(), kind: Kind::File }).await?;
            self.perform(&fs, Operation::Write { path, offset: 0, length, seed: name.into() })
                .await?;
        }
        self.sync(&fs).await
    }

    /// Errors that the weather excuses. They also end a storm.
    fn excuses(&self, error: &FsError) -> bool {
        let excused = matches!(
            (&self.faults.weather, error),
            (
                Weather::Storm,
                FsError::Array(ArrayError::TimedOut | ArrayError::OutOfReach(_) | ArrayError::Full)
            ) | (Weather::Rivals, FsError::Array(ArrayError::Deposed))
        );
        if excused {
            self.relieve_all();
        }
        excused
    }

    async fn perform(&mut self, fs: &Fs, operation: Operation) -> Verdict {
        self.tally.operations += 1;
        let expected = self.oracle.present().clone().apply(&operation);
        self.oracle.begin(&operation);
        let outcome = model::perform(fs, &operation).await;
        if operation.may_outlast_failure()
            && outcome.as_ref().is_err_and(|error| self.excuses(error))
        {
            // The next mount shows what came of it.
            self.mounted = None;
            return Ok(());
        }
        self.oracle.end(outcome.clone().ok())?;
        let frees = match operation {
            Operation::Remove { .. } => self.oracle.present().snapshots().is_empty(),
            _ => matches!(operation, Operation::DeleteSnapshot { .. }),
        };
        match outcome {
            Err(FsError::NoSpace)
                if !frees && (fs.usage().free as usize) < operation.length() + SPACE_SLACK =>
            {
                Ok(())
            }
            Err(error) if expected != Err(error.clone()) && !self.excuses(&error) => {
                Err(format!("{operation:?} failed: {error}; the model says {expected:?}"))
            }
            _ => Ok(()),
        }
    }

    async fn sync(&mut self, fs: &Fs) -> Verdict {
        let synced = if self.random.u8(..3) == 0 { fs.commit().await } else { fs.sync().await };
        match synced {
            Ok(()) => self.oracle.all_durable(),
            // The storm is over, so work must resume.
            Err(error) if error.is_timeout() && self.excuses(&error) => {
                fs.sync().await.map_err(failed("a sync after the servers returned"))?;
                self.oracle.all_durable();
            }
            Err(error) if self.excuses(&error) => {}
            Err(error) => return Err(failed("a sync")(error)),
        }
        Ok(())
    }

    fn pick_file(&mut self) -> Option<(Vec<u8>, usize)> {
        let model = self.oracle.present();
        let files: Vec<_> =
            model.paths().filter(|path| model.kind(path) == Some(Kind::File)).collect();
        let path = self.random.choice(files)?;
        Some((path.clone(), model.file(path)?.data.len()))
    }

    async fn work(&mut self) -> Verdict {
        let mut scrub = None;
        for _ in 0..self.random.usize(1..40) {
            let fs = self.mount().await?;
            self.phase = Phase::Working;
            if self.random.u8(..6) == 0 {
                self.tally.orders += u64::from(self.outlook.give(&fs, &self.maintenance()).await);
            }
            if !self.has_crashed
                && (self.faults.is_calm() || matches!(self.faults.weather, Weather::Sluggish))
            {
                let parity = self.faults.is_calm().then_some(self.outlook.least_parity);
                checks::require_redundancy(&self.maintenance(), parity).await?;
            }
            match self.random.u8(..41) {
                40 => self.tend(&fs).await,
                0..=5 => self.sync(&fs).await?,
                6..=9 => self.faults.strike(&self.world, &mut self.random),
                10..=12 => {
                    if let Some((path, _)) = self.pick_file()
                        && let Some(error) =
                            checks::read_back(&fs, self.oracle.present(), &path).await?
                        && !self.excuses(&error)
                    {
                        return Err(failed("a read")(error));
                    }
                }
                13 => sleep(Duration::from_millis(self.random.u64(..600))).await,
                14 if self.random.u8(..4) == 0 => self.idle().await,
                15 => {
                    let (maintenance, deep) = (self.maintenance(), self.random.bool());
                    let work = async move {
                        maintenance.scrub(Scrub { deep, ..Scrub::default() }, |_| {}).await
                    };
                    scrub = Some(AbortOnDropHandle::new(tokio::spawn(work)));
                    if deep {
                        let (own, maintenance) = (fs.clone(), self.maintenance());
                        fs.array().spawn(async move {
                            (own.compact(|_| {}).await, maintenance.trim(16, |_| {}).await)
                        });
                    }
                }
                // The commit goes on beside the steps that follow.
                16 | 17 => {
                    _ = timeout(Duration::from_millis(self.random.u64(..20)), fs.commit()).await
                }
                18 if matches!(self.faults.weather, Weather::Rivals) => self.rival(fs).await?,
                19 => {
                    for server in self
                        .maintenance()
                        .health()
                        .servers
                        .iter()
                        .filter(|server| server.state == ServerState::Blank)
                    {
                        let _ = self.maintenance().start_repair(server.id, None).await;
                    }
                }
                20..=36 if self.crowded => self.scatter(&fs).await?,
                _ => {
                    let operation = self.next_operation(&fs);
                    self.perform(&fs, operation).await?;
                }
            }
        }
        drop(scrub);
        Ok(())
    }

    /// Gives a command that is fit for any moment. It may be refused.
    async fn tend(&mut self, fs: &Fs) {
        let maintenance = self.maintenance();
        let Some(server) = self.random.choice(maintenance.health().servers) else { return };
        if self.tally.operations > 100 {
            maintenance.activate(Features::KNOWN);
        }
        if server.id.0 == 0 {
            // The model knows no limits, so this one only counts.
            _ = fs.set_quota(Subject::User(0), Some((Some(1 << 40), None))).await;
        }
        let is_victim = self.faults.victims().contains(&machine(&server.address));
        match self.random.u8(..3) {
            0 if server.state == ServerState::Online => {
                _ = maintenance.start_repair(server.id, None).await
            }
            1 if is_victim => {
                self.faults.note_strike();
                _ = maintenance.take_offline(&[server.id]).await
            }
            _ => _ = maintenance.bring_online(server.id).await,
        }
    }

    fn next_operation(&mut self, fs: &Fs) -> Operation {
        let model = self.oracle.present();
        let is_tight = model.keeps_trash() && fs.usage().free < TRASH_ROOM;
        match model.snapshots().keys().next() {
            _ if is_tight && !model.trash_paths().is_empty() => {
                Operation::EmptyTrash { limit: usize::MAX }
            }
            Some(&name) if is_tight => Operation::DeleteSnapshot { name },
            _ => Operation::random(&mut self.random, model, self.mix),
        }
    }

    /// Overwrites single blocks here and there, which leaves dead columns in many stripes.
    async fn scatter(&mut self, fs: &Fs) -> Verdict {
        for _ in 0..12 {
            let Some((path, size)) = self.pick_file() else { break };
            let offset = self.random.usize(..=size / BLOCK_SIZE) * BLOCK_SIZE;
            let seed = self.random.u64(..);
            self.perform(fs, Operation::Write { path, offset, length: BLOCK_SIZE, seed }).await?;
        }
        Ok(())
    }

    /// What was changed becomes durable without a sync.
    async fn idle(&mut self) {
        sleep(COMMIT_TIME).await;
        if self.faults.is_calm() {
            self.oracle.all_durable();
        }
    }

    /// Cuts the mount off from most servers, and lets another try for the volume.
    async fn rival(&mut self, fs: Arc<Fs>) -> Verdict {
        // The rival may lack one server. With another behind, that would be one failure too many.
        if self.maintenance().health().state != VolumeState::Healthy {
            return Ok(());
        }
        let (world, id) =
            (self.world.clone(), self.mounted.as_ref().map(|mounted| mounted.mount.id));
        // Without a witness, it may need the only disk of one of two hosts, or the third of four at level 6.
        let is_sure = world.disks[0].host().is_none()
            || (self.outlook.survives_a_host
                && self.maintenance().health().survives.fails_over
                && self.outlook.machines.len() > 5);
        let kept = (self.outlook.fewest_servers > 2 && is_sure)
            .then(|| self.random.usize(world.servers()));
        log::debug!("a rival comes, and the mount keeps server {kept:?}");
        self.deposed = None;
        world
            .servers()
            .filter(|server| Some(*server) != kept)
            .for_each(|server| world.cut(id, server));
        kept.into_iter()
            .filter(|_| self.random.bool())
            .for_each(|kept| world.cut(Some(world.next_mount()), kept));
        if self.random.bool() {
            // The rival dies at about the moment when it collects promises.
            sleep(Duration::from_secs(6)).await;
            drop(timeout(Duration::from_millis(self.random.u64(..12)), world.mount(&[])).await);
            world.servers().for_each(|server| world.join(id, server));
            return Ok(());
        }
        let _ = timeout(Duration::from_millis(1), fs.commit()).await;
        self.deposed = self.mounted.take();
        self.mount().await?;
        self.tally.takeovers += 1;
        world.servers().for_each(|server| {
            world.join(id, server);
            world.join(id.map(|_| world.next_mount() - 1), server);
        });
        let change = fs.set_attributes(
            Local,
            InodeId::ROOT,
            SetAttr { mode: Some(0o7777), ..SetAttr::default() },
        );
        match async { change.await.and(fs.sync().await) }.await {
            Ok(()) => Err("a mount that was replaced acknowledged a change".to_owned()),
            Err(_) => Ok(()),
        }
    }

    async fn mend(&mut self) -> Verdict {
        self.relieve_all();
        if matches!(self.faults.weather, Weather::Rivals) {
            // Long enough for a mount to learn that it was replaced.
            sleep(Duration::from_secs(2)).await;
        }
        let fs = self.mount().await?;
        self.phase = Phase::Mending;
        if self.random.bool() {
            self.world.power.fail_after(self.random.u32(1..80));
        }
        let eager = self.random.u8(..8) > 0;
        checks::restore_health(&self.world, &self.maintenance(), eager).await?;
        fs.commit().await.map_err(failed("a commit"))?;
        self.oracle.all_durable();
        checks::require_layout(&self.maintenance())?;
        if self.faults.has_lied {
            self.world.disks.iter().for_each(|disk| disk.apply_late_writes());
            self.maintenance().scrub(Scrub::default(), |_| {}).await.map_err(failed("a scrub"))?;
        }
        if !self.crowded {
            self.tally.rewrites +=
                u64::from(checks::await_extra_parity(&fs, &self.maintenance()).await?);
        }
        if !eager {
            let own = fs.clone();
            let closed = fs.array().spawn(async move { own.compact(|_| {}).await }).await;
            let closed = closed.ok().flatten().ok_or("the volume has stopped")?;
            self.tally.compactions += u64::from(closed.map_err(failed("a compaction"))? > 0);
        }
        checks::require_whole(&fs, &self.maintenance(), self.oracle.present()).await
    }

    /// With every disk lying, a read still gives the right bytes or an error.
    async fn beyond_parity(&mut self) -> Verdict {
        self.faults = Faults::new(Weather::Victims(Vec::new()));
        let fs = self.mount().await?;
        self.world.disks.iter().for_each(|disk| disk.lie(Some((Lie::Repeat, u32::MAX))));
        for round in 0..4 {
            self.scatter(&fs).await?;
            fs.commit().await.map_err(failed("a commit"))?;
            if round == 1 {
                self.world.disks.iter().for_each(|disk| disk.lie(None));
            }
        }
        for disk in &self.world.disks {
            match self.random.u8(..3) {
                0 => disk.apply_late_writes(),
                1 => disk.rot(10),
                _ => {}
            }
        }
        fs.drop_cache();
        let model = self.oracle.present();
        for path in model.paths().filter(|path| model.kind(path) == Some(Kind::File)) {
            checks::read_back(&fs, model, path).await?;
        }
        Ok(())
    }
}
