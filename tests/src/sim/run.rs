//! One run: a workload under spells of faults and crashes, checked after each. A seed fixes it all.

mod work;

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use raid5_core::format::{Geometry, Level, ServerId};
use raid5_core::fs::{Compression, Fs, FsError, Kind};
use raid5_core::maintenance::{Maintenance, Scrub, ServerState};
use raid5_core::memory::MemoryBudget;
use raid5_core::protocol::Features;
use tokio::time::{sleep, timeout};

use super::checks::{self, Verdict, failed};
use super::disk::Lie;
use super::faults::{self, Faults, Weather};
use super::oracle::Oracle;
use super::orders::{BLANKS, Outlook};
use super::tally::Tally;
use super::world::{Mount, Shape, World, machine};
use crate::model::{self, Mix, Model};

const SPELLS: usize = 8;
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
    /// Servers other than the victims that the takeover found behind, as a crash can leave them.
    left_behind: Vec<ServerId>,
}

fn behind(mount: &Mount, victims: &[usize]) -> Vec<ServerId> {
    let servers = mount.maintenance.health().servers.into_iter();
    let servers = servers.filter(|it| !victims.contains(&machine(&it.address)));
    servers.filter(|it| it.state == ServerState::Behind).map(|it| it.id).collect()
}

/// Far less than a real mount may be given.
const LEAST_MEMORY: u64 = 16 << 20;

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
    if let (Err(_), Some(mounted)) = (&verdict, &run.mounted) {
        log::debug!("it fails with {:?}", mounted.mount.maintenance.health());
    }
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
            [(0, LEAST_MEMORY), (64 << 10, 64 << 20), (16 << 20, MemoryBudget::AMPLE.0)]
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
            let mount = match world.mount(&victims).await {
                // A spare may have just taken a victim's place, which keeps its number.
                Err(error)
                    if !victims.is_empty() && error.to_string().contains("--assume-lost") =>
                {
                    world.mount_without(&victims, &self.outlook.numbers_of(&victims)).await
                }
                mount => mount,
            };
            let mount = mount.map_err(failed("mounting"))?;
            let left_behind = behind(&mount, &victims);
            let fs = mount.filesystem(cache).await.map_err(failed("opening the filesystem"))?;
            let contents = model::survey(&fs).await.map_err(failed("reading after a crash"))?;
            Verdict::Ok((Mounted { fs, mount, left_behind }, contents))
        };
        let (mounted, contents) = match attempt().await {
            Err(_) if matches!(self.faults.weather, Weather::Storm) => {
                self.relieve_all();
                attempt().await?
            }
            // Servers that the crash has left behind count as failures beside the victims.
            Err(error) if !victims.is_empty() && error.contains("answered in time") => {
                self.relieve_all();
                let (mounted, contents) = attempt().await?;
                if mounted.left_behind.is_empty() {
                    return Err(error);
                }
                (mounted, contents)
            }
            attempt => attempt?,
        };
        let servers = mounted.mount.maintenance.health().servers;
        let is_full = servers.iter().flat_map(|it| &it.advice).any(|it| it.contains("is full"));
        self.oracle.recovered(&contents, !is_full || mounted.fs.durable() > 0)?;
        self.compressions.rotate_left(1);
        mounted.fs.set_compression(self.compressions[0]);
        mounted.fs.keep_trash(self.oracle.present().keeps_trash().then_some(Duration::MAX));
        Ok(self.mounted.insert(mounted).fs.clone())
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
            // The first blocks need somewhere to go.
            let is_full = closed == Err(FsError::NoSpace) && fs.usage().free == 0;
            self.tally.compactions +=
                u64::from(!is_full && closed.map_err(failed("a compaction"))? > 0);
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
