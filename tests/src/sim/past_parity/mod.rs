//! One run past parity: whatever has its own stripes and its path whole can be read, and the volume can be
//! brought back to healthy.

mod blows;
mod files;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use raid5_core::format::{Level, ServerId};
use raid5_core::fs::CallContext::Local;
use raid5_core::fs::{Fs, LossTracker};
use raid5_core::maintenance::{LostStripes, Scrub, ServerState};
use tokio::time::{sleep, timeout};

use super::checks::{self, Verdict, failed};
use super::tally::{PastParity, Tally};
use super::world::{Mount, Shape, World};
use blows::{Blow, Target};
use files::{File, populate};

const SHAPES: [(Level, usize, Option<usize>); 10] = [
    (Level::Five, 3, None),
    (Level::Five, 4, None),
    (Level::Five, 5, None),
    (Level::Five, 5, Some(3)),
    (Level::Four, 4, None),
    (Level::Six, 4, None),
    (Level::Six, 6, None),
    (Level::Six, 7, Some(6)),
    (Level::One, 3, None),
    (Level::One, 4, None),
];
const SNAPSHOT: &str = ".snapshots/kept/";

struct Mounted {
    fs: Arc<Fs>,
    losses: Arc<LossTracker>,
    mount: Mount,
}

struct Run {
    world: Arc<World>,
    shape: Shape,
    blow: Blow,
    random: Rng,
    files: Vec<File>,
    /// So many of the first files are in the snapshot too.
    in_snapshot: usize,
    tally: PastParity,
}

pub async fn run(seed: u64) -> Verdict<Tally> {
    let mut random = Rng::with_seed(seed);
    let ((level, servers, width), blow) =
        (SHAPES[random.usize(..SHAPES.len())], Blow::ALL[random.usize(..Blow::ALL.len())]);
    let shape = Shape { level, servers, width, server_size: 24 << 20 };
    let world = World::with_blanks(shape, level.parity() + 1, seed).await;
    let mut run = Run {
        world,
        shape,
        blow,
        random,
        files: Vec::new(),
        in_snapshot: 0,
        tally: PastParity::default(),
    };
    let verdict = timeout(Duration::from_secs(3 * 3600), run.all())
        .await
        .unwrap_or(Err("it hangs".to_owned()));
    verdict
        .map(|()| Tally { past_parity: run.tally, ..Tally::default() })
        .map_err(|why| format!("{why} ({blow:?}, {shape:?})"))
}

impl Run {
    async fn mount(&self, assume_lost: &[usize]) -> Verdict<Mounted> {
        let mount = self.world.mount(assume_lost).await.map_err(failed("mounting"))?;
        let fs = mount.filesystem(16 << 20).await.map_err(failed("opening the filesystem"))?;
        Ok(Mounted { losses: LossTracker::start(fs.clone(), mount.maintenance.clone()), fs, mount })
    }

    async fn write(&mut self, fs: &Fs, top: &str, count: usize) -> Verdict {
        self.files
            .extend(populate(fs, top, count, &mut self.random).await.map_err(failed("writing"))?);
        fs.commit().await.map_err(failed("a commit"))
    }

    async fn all(&mut self) -> Verdict {
        let (first, parity) = (self.mount(&[]).await?, self.shape.level.parity());
        self.write(&first.fs, "old", 100).await?;
        if self.random.bool() {
            first.fs.take_snapshot(b"kept").await.map_err(failed("a snapshot"))?;
            self.in_snapshot = self.files.len();
        }
        self.write(&first.fs, "new", 30).await?;
        let mut victims = Vec::from_iter(0..self.shape.servers);
        self.random.shuffle(&mut victims);
        victims.truncate(parity + 1);
        let (world, files, random) = (&*self.world, &mut self.files, &mut self.random);
        let dead = Target { world, mount: &first.mount, fs: &first.fs, files, random, parity }
            .strike(self.blow, &victims)
            .await?;
        self.tally.intact = self.files.iter().filter(|file| file.is_intact).count() as u64;
        self.tally.struck = self.files.len() as u64 - self.tally.intact;

        let lacks_quorum = matches!(self.blow, Blow::Deaths | Blow::Restores);
        let (mounted, lost) = if lacks_quorum || self.random.bool() {
            drop(first);
            self.salvage().await?;
            if lacks_quorum
                && self.shape.servers - victims.len()
                    < (parity + 1).min(self.shape.servers - parity)
            {
                return Ok(());
            }
            let lost = if lacks_quorum { victims } else { Vec::new() };
            (self.mount(&lost).await?, lost)
        } else {
            (first, Vec::new())
        };
        self.check_files(&mounted.fs, false).await?;
        if self.blow == Blow::LostNodes {
            self.require_no_stuck_commit(&mounted.fs).await?;
        } else if self.blow != Blow::Deaths {
            self.write(&mounted.fs, "meanwhile", 6).await?;
        }
        let mounted = self.replace(mounted, &dead, &lost).await?;
        self.heal(&mounted).await?;
        self.tally.healed = 1;
        Ok(())
    }

    /// Reads each intact file, and the others too unless that would wait for a server.
    async fn check_files(&self, fs: &Fs, all: bool) -> Verdict {
        for (index, file) in self.files.iter().enumerate().filter(|(_, file)| all || file.is_intact)
        {
            file.check(fs, "").await?;
            if index < self.in_snapshot && index % 4 == 0 {
                // Which of its nodes a snapshot shares with the live tree is not known here.
                let is_intact = file.is_intact && self.blow != Blow::LostNodes;
                File { is_intact, ..file.clone() }.check(fs, SNAPSHOT).await?;
            }
        }
        Ok(())
    }

    async fn salvage(&self) -> Verdict {
        // What the last mount has sent arrives first.
        sleep(Duration::from_secs(1)).await;
        self.world.power.fail_after(1);
        let salvage = async {
            let fs = self.world.salvage().await.map_err(failed("the salvage"))?;
            let checked = self.check_files(&fs, true).await;
            fs.close().await.map_err(failed("ending the salvage")).and(checked)
        };
        let verdict = tokio::select! {
            biased;
            () = self.world.power.failure() => Err("the salvage wrote to a disk".to_owned()),
            verdict = salvage => verdict,
        };
        self.world.power.restore();
        verdict
    }

    /// Changes may be refused, and those that are accepted are committed.
    async fn require_no_stuck_commit(&mut self, fs: &Fs) -> Verdict {
        for file in self.files.iter().filter(|file| !file.is_intact).step_by(5) {
            let Ok(directory) =
                files::resolve(fs, file.path.rsplit_once('/').unwrap_or_default().0).await
            else {
                continue;
            };
            if fs
                .link(Local, file.id(), directory, format!("link{}", file.id()).as_bytes())
                .await
                .is_ok()
            {
                fs.forget(file.id(), 1);
            }
        }
        fs.commit().await.map_err(failed("a commit beside lost nodes"))
    }

    /// Replaces or removes the dead servers, perhaps with a crash in between.
    async fn replace(
        &mut self,
        mut mounted: Mounted,
        dead: &[usize],
        lost: &[usize],
    ) -> Verdict<Mounted> {
        sleep(Duration::from_secs(1)).await;
        let maintenance = mounted.mount.maintenance.clone();
        let can_shrink = dead.len() == 1 && self.shape.servers > self.shape.level.least_servers();
        for (index, &server) in dead.iter().enumerate() {
            let id = ServerId(server as u16);
            let (way, blank) = (self.random.u8(..3), (self.shape.servers + index).to_string());
            let removes = way == 0 && can_shrink;
            if !removes && way != 1 {
                self.world.wipe(server);
            }
            let repair = || maintenance.start_repair(id, (way == 1).then(|| blank.clone()));
            let order = match removes {
                true => maintenance.remove_servers(&[id], mounted.fs.usage().used / 4096).await,
                false => match repair().await {
                    // Unlike the command, this has not waited for the last new server to connect.
                    Err(error) if index > 0 && error.to_string().starts_with("too few other") => {
                        sleep(Duration::from_secs(1)).await;
                        repair().await
                    }
                    order => order,
                },
            };
            order.map_err(failed("replacing a server"))?;
        }
        let is_leaving = maintenance.health().servers.iter().any(|server| server.leaving);
        if lost.is_empty() && !is_leaving && self.random.bool() {
            while maintenance
                .health()
                .servers
                .iter()
                .any(|server| server.state == ServerState::Unreachable)
            {
                sleep(Duration::from_millis(10)).await;
            }
            sleep(Duration::from_millis(self.random.u64(..300))).await;
            drop(mounted);
            mounted = self.mount(&[]).await?;
        }
        checks::restore_health(&self.world, &mounted.mount.maintenance, false)
            .await
            .map(|()| mounted)
    }

    /// Does what `status` and a scrub ask for, and demands a volume that is whole in every way.
    async fn heal(&mut self, Mounted { fs, losses, mount }: &Mounted) -> Verdict {
        let report =
            mount.maintenance.scrub(Scrub::default(), |_| {}).await.map_err(failed("a scrub"))?;
        let plan = fs.drop_lost(None).await.map_err(failed("planning the cut"))?.report;
        if plan.nodes > 0 && self.blow != Blow::LostNodes {
            return Err(format!("metadata is lost: {plan:?}"));
        }
        self.tally.nodes_cut =
            fs.drop_lost(Some(plan.token)).await.map_err(failed("cutting"))?.report.nodes;
        losses.walk_soon();
        losses.catch_up().await;
        let damaged =
            fs.damaged_files(&losses.with_known(report.lost)).await.map_err(failed("naming"))?;
        let named =
            BTreeSet::from_iter(damaged.files.iter().map(|path| path.escape_ascii().to_string()));
        let named =
            BTreeSet::from_iter(named.into_iter().filter(|path| !path.starts_with(SNAPSHOT)));
        let unreadable = files::unreadable(fs, &self.files).await?;
        if named != unreadable || damaged.lost_nodes > 0 {
            return Err(format!(
                "{:?} are named as lost or are so, and not both",
                Vec::from_iter(named.symmetric_difference(&unreadable))
            ));
        }
        for path in &named {
            let (directory, name) = path.rsplit_once('/').unwrap_or_default();
            let directory = files::resolve(fs, directory).await.map_err(failed("a look-up"))?;
            fs.unlink(Local, directory, name.as_bytes())
                .await
                .map_err(failed("deleting a lost file"))?;
        }
        self.write(fs, "afterwards", 6).await?;
        self.check_files(fs, true).await?;
        if self.in_snapshot > 0 && !damaged.files.is_empty() {
            fs.delete_snapshot(b"kept").await.map_err(failed("deleting the snapshot"))?;
            self.in_snapshot = 0;
        }
        let inodes =
            1 + BTreeSet::from_iter(files::everything(fs).await?.into_iter().map(|(_, id, _)| id))
                .len() as u64;
        let is_at_rest = || {
            fs.usage().inodes == inodes
                && fs.snapshots_being_freed() == 0
                && losses.with_known(LostStripes::default()).count == 0
        };
        let settle = async {
            while !is_at_rest() {
                losses.walk_soon();
                sleep(Duration::from_secs(1)).await;
            }
        };
        timeout(Duration::from_secs(600), settle).await.map_err(|_| {
            format!("losses stay on record, or inodes leak: {:?}, {inodes}", fs.usage())
        })?;
        checks::require_sound_stripes(&mount.maintenance).await?;
        checks::require_right_owners(fs).await?;
        // It survives a failure again.
        let servers = mount.maintenance.health().servers;
        self.world
            .kill(super::world::machine(&servers[self.random.usize(..servers.len())].address));
        fs.drop_cache();
        let unreadable = files::unreadable(fs, &self.files).await?;
        unreadable.first().map_or(Ok(()), |path| Err(format!("{path} has no redundancy")))
    }
}
