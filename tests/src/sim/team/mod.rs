//! Several mounts on one simulated volume, which are killed and cut off under their applications.

pub mod checked;
mod clients;
mod flags;
mod history;
mod kernel;
mod mounts;
pub mod streams;
mod switch;

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use parking_lot::Mutex;
use raid5_core::format::Level;
use raid5_core::fs::FsError;
use raid5_core::share::{Action, Leader};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use super::Tally;
use super::checks::{Verdict, failed};
use super::world::{Shape, World};
use clients::{Client, ROOT, Work};
use history::History;
use mounts::number_of;
pub use mounts::{Mounts, two_mounts};
use switch::Switch;

const MOUNTS: usize = 4;
const FAULTS: usize = 6;
const FAILOVER: Duration = Duration::from_secs(10);
const REUNION: Duration = Duration::from_secs(30);

struct Team {
    world: Arc<World>,
    switch: Arc<Mutex<Switch>>,
    history: Arc<Mutex<History>>,
    random: Rng,
    crashes: u64,
    mounts: Vec<Mounted>,
}

struct Mounted {
    client: Client,
    applications: JoinSet<()>,
    /// It may have lost writes, and reports that when it is unmounted.
    was_cut_off: bool,
}

impl Mounted {
    fn leader(&self) -> Option<Arc<Leader>> {
        self.client
            .volume
            .leadership()
            .borrow()
            .clone()
            .filter(|it| it.fs().array().servers().is_leased())
    }
}

pub async fn run(seed: u64) -> Verdict<Tally> {
    let mut team = Team::new(seed).await;
    let verdict = team.live().await;
    team.end(verdict)
}

/// A leader with nothing left to sync is cut off, and is asked for a file that the next has changed.
pub async fn stale_leader_is_asked() -> Verdict {
    let mut team = Team::new(0).await;
    let verdict = team.ask_a_stale_leader().await;
    team.end(verdict).map(drop)
}

/// A leader keeps two servers, which are too few for it, and without which no other mount can lead.
pub async fn leader_keeps_too_few_servers() -> Verdict {
    let world = World::new(
        Shape { level: Level::Five, servers: 5, width: None, server_size: 128 << 20 },
        1,
    )
    .await;
    let mut team = Team { world, ..Team::new(0).await };
    let verdict = team.strand_the_leader().await;
    team.end(verdict).map(drop)
}

impl Team {
    async fn new(seed: u64) -> Team {
        let mut random = Rng::with_seed(seed);
        let (level, servers) =
            [(Level::Five, 3), (Level::Five, 4), (Level::Six, 5)][random.usize(..3)];
        let world =
            World::new(Shape { level, servers, width: None, server_size: 128 << 20 }, seed).await;
        let switch = Arc::new(Mutex::new(Switch::new(random.fork())));
        Team { world, switch, history: Arc::default(), random, crashes: 0, mounts: Vec::new() }
    }

    async fn begin(&mut self) -> Verdict {
        self.reunite().await?;
        for name in ["log", "counter"] {
            self.mounts[0].client.create(name).await.map_err(failed("creating a file"))?;
        }
        self.mounts[0].client.volume.sync_all().await.map_err(failed("syncing"))
    }

    /// A wrong answer to an application goes before `verdict`.
    fn end(mut self, verdict: Verdict) -> Verdict<Tally> {
        while !self.mounts.is_empty() {
            self.kill(0);
        }
        let history = self.history.lock();
        history.wrong.first().cloned().map_or(verdict, Err)?;
        Ok(Tally { operations: history.answers, crashes: self.crashes, ..Tally::default() })
    }

    async fn strand_the_leader(&mut self) -> Verdict {
        self.begin().await?;
        let old = self.leading().ok_or("no mount leads")?;
        let [stranded, other] = [old, (old + 1) % MOUNTS].map(|index| &self.mounts[index].client);
        (2..5).for_each(|server| self.world.cut(Some(stranded.mount), server));
        sleep(Duration::from_secs(60)).await;
        other.work(Work::Append, 1, Duration::ZERO).await.map_err(failed("appending"))
    }

    async fn ask_a_stale_leader(&mut self) -> Verdict {
        self.begin().await?;
        let old = self.leading().ok_or("no mount leads")?;
        let [stale, other] = [old, (old + 1) % MOUNTS].map(|index| &self.mounts[index].client);
        self.network().cut_off(&stale.volume);
        other.work(Work::Append, 1, Duration::ZERO).await.map_err(failed("appending"))?;
        // It may wait or fail, and only an answer is held to the history.
        let _ = timeout(FAILOVER, stale.work(Work::Watch, 1, Duration::ZERO)).await;
        Ok(())
    }

    async fn live(&mut self) -> Verdict {
        self.begin().await?;
        for _ in 0..FAULTS {
            self.employ();
            self.pause(2000).await;
            self.strike().await?;
            self.reunite().await?;
        }
        // What was synced or seen outlives every mount and a power cut.
        while !self.mounts.is_empty() {
            self.kill(0);
        }
        self.world.servers().for_each(|server| self.world.cut_power(server));
        self.world.servers().for_each(|server| self.world.start(server));
        self.mount().await?;
        let log = self.mounts[0].client.read_log().await.map_err(failed("reading the log"))?;
        let mut history = self.history.lock();
        if (log.len() as u64) < history.log_size().now(&history) {
            return Err("the end of the log is lost".to_owned());
        }
        history.note_read(self.mounts[0].client.mount, 0, &log)
    }

    async fn pause(&mut self, most_millis: u64) {
        sleep(Duration::from_millis(self.random.u64(..most_millis))).await;
    }

    async fn mount(&mut self) -> Verdict {
        let volume = self.network().join().await?;
        let client = Client { mount: number_of(&volume), volume, history: self.history.clone() };
        self.mounts.push(Mounted { client, applications: JoinSet::new(), was_cut_off: false });
        Ok(())
    }

    /// Starts applications on the mounts that have none. Some mounts only read.
    fn employ(&mut self) {
        use Work::*;
        for mount in self.mounts.iter_mut().filter(|mount| mount.applications.is_empty()) {
            let count = if self.random.u8(..4) == 0 { 1 } else { 6 };
            for work in [Watch, Append, Name, Count, Overwrite, Unlinked].into_iter().take(count) {
                mount
                    .applications
                    .spawn(mount.client.clone().work_for_ever(work, self.random.fork()));
            }
            mount.applications.spawn(mount.client.clone().watch_flags_for_ever(self.random.fork()));
            if count > 1 {
                mount
                    .applications
                    .spawn(mount.client.clone().raise_flag_for_ever(self.random.fork()));
            }
        }
    }

    fn network(&self) -> Mounts {
        Mounts(self.world.clone(), self.switch.clone())
    }

    fn leading(&self) -> Option<usize> {
        self.mounts.iter().position(|mount| mount.leader().is_some())
    }

    fn kill(&mut self, index: usize) {
        let Mounted { client, .. } = self.mounts.remove(index);
        self.crashes += 1;
        self.history.lock().excuse(client.mount);
        self.network().kill(&client.volume);
    }

    async fn await_that(&self, limit: Duration, what: &str, holds: impl Fn() -> bool) -> Verdict {
        let start = Instant::now();
        while !holds() {
            if start.elapsed() > limit {
                return Err(format!("waited {limit:?} in vain until {what}"));
            }
            sleep(Duration::from_millis(20)).await;
        }
        Ok(())
    }

    /// Replaces the mounts that are gone, and waits until one leads all the others.
    async fn reunite(&mut self) -> Verdict {
        while self.mounts.len() < MOUNTS {
            self.mount().await?;
        }
        let names = Vec::from_iter(self.mounts.iter().map(|mount| mount.client.mount.to_string()));
        let leads_all = |leader: Arc<Leader>| {
            names.iter().all(|name| leader.mounts().iter().any(|mount| mount.name == *name))
        };
        self.await_that(REUNION, "all are joined", || {
            self.mounts.iter().filter_map(Mounted::leader).any(leads_all)
        })
        .await?;
        // One that returns late is served only after every other is back, or has lost its lease.
        let disturbed = self.history.lock().disturbed.clone();
        for Mounted { client, .. } in
            self.mounts.iter().filter(|it| disturbed.contains(&it.client.mount))
        {
            client
                .call(ROOT, Action::Attributes)
                .await
                .map_err(failed("a call after the reunion"))?;
        }
        sleep(Duration::from_secs(2)).await;
        self.history.lock().disturbed.clear();
        Ok(())
    }

    async fn strike(&mut self) -> Verdict {
        let leader = self.leading().ok_or("no mount leads")?;
        let victim = if self.random.u8(..3) > 0 { leader } else { self.random.usize(..MOUNTS) };
        let kind = self.random.u8(..9);
        let [leads, is_hit] = [leader, victim].map(|index| self.mounts[index].client.mount);
        log::debug!("fault {kind} strikes mount {is_hit}, while mount {leads} leads");
        match kind {
            0 | 1 => {
                self.kill(victim);
                if self.random.bool() {
                    self.pause(1500).await;
                    self.kill(self.leading().unwrap_or(0));
                }
                self.await_that(FAILOVER, "another leads", || self.leading().is_some()).await
            }
            2 => {
                self.mounts[victim].applications.shutdown().await;
                match self.mounts[victim].client.volume.close().await {
                    Err(FsError::StateLost) if self.mounts[victim].was_cut_off => {}
                    closed => closed.map_err(failed("unmounting"))?,
                }
                self.kill(victim);
                self.await_that(FAILOVER, "another leads", || self.leading().is_some()).await
            }
            3 => {
                for _ in 0..5 {
                    self.switch.lock().generation += 1;
                    self.pause(600).await;
                }
                Ok(())
            }
            4 => {
                let server = self.random.usize(self.world.servers());
                self.world.cut_power(server);
                self.pause(1000).await;
                self.kill(leader);
                let on_leader =
                    self.await_that(FAILOVER, "another leads", || self.leading().is_some()).await;
                self.world.start(server);
                on_leader
            }
            5 => {
                let old = self.mounts[leader].leader().ok_or("no mount leads")?;
                let chosen = old.hand_over(None).await.map_err(failed("handing over"))?;
                let is_chosen = |now: usize| self.mounts[now].client.mount.to_string() == chosen;
                self.await_that(FAILOVER, "the successor leads", || {
                    self.leading().is_some_and(is_chosen)
                })
                .await
            }
            _ => self.cut_off(victim, leader).await,
        }
    }

    /// From the servers, from the other mounts, or from both.
    async fn cut_off(&mut self, victim: usize, leader: usize) -> Verdict {
        let (from_servers, from_mounts) =
            [(true, true), (true, false), (false, true)][self.random.usize(..3)];
        let (id, start) = (self.mounts[victim].client.mount, Instant::now());
        let length = Duration::from_millis(self.random.u64(..14_000));
        // A leader that keeps the servers leaves the others without a way in.
        let is_hit = |index: &usize| *index == victim || (victim == leader && !from_servers);
        for index in (0..MOUNTS).filter(is_hit) {
            self.history.lock().disturbed.insert(self.mounts[index].client.mount);
            self.history.lock().excuse(self.mounts[index].client.mount);
            self.mounts[index].was_cut_off = true;
        }
        self.world
            .servers()
            .filter(|_| from_servers)
            .for_each(|server| self.world.cut(Some(id), server));
        self.switch.lock().unplugged.extend(from_mounts.then_some(id));
        if victim == leader && from_servers && length > FAILOVER {
            self.await_that(FAILOVER, "another leads", || {
                self.leading().is_some_and(|now| now != victim)
            })
            .await?;
        }
        tokio::time::sleep_until(start + length).await;
        self.network().reconnect(&self.mounts[victim].client.volume);
        Ok(())
    }
}
