//! Three simulated mounts under the checker.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use raid5_core::format::Level;
use raid5_core::fs::{Attr, FsError, InodeId, Time};
use raid5_core::share::{Action, Call, Leader, VolumeClient};
use tokio::time::{sleep, timeout};

use super::REUNION;
use super::kernel::Kernel;
use super::mounts::Mounts;
use crate::checker::{Checker, Fault, MOUNTS, Op, Outcome, Subject};
use crate::sim::Tally;
use crate::sim::checks::{Verdict, failed, require_right_owners};
use crate::sim::world::{Shape, World};

const PAUSES: [Duration; 4] =
    [Duration::ZERO, Duration::from_millis(400), Duration::from_secs(2), Duration::from_secs(7)];

pub struct Simulated {
    network: Mounts,
    kernels: Vec<Kernel>,
}

pub async fn run(seed: u64) -> Verdict<Tally> {
    let mut random = Rng::with_seed(seed);
    let (level, servers) =
        [(Level::Five, 3), (Level::Five, 4), (Level::Six, 5), (Level::One, 2)][random.usize(..4)];
    let world =
        World::new(Shape { level, servers, width: None, server_size: 512 << 20 }, seed).await;
    let team = Simulated::new(&world, random.fork()).await?;
    let faults = [(); 4]
        .map(|()| [Fault::Kill, Fault::Kill, Fault::Partition, Fault::HandOver][random.usize(..4)]);
    let mut checker = Checker::new(team, seed, &PAUSES);
    let verdict = checker.run(6, &faults).await;
    let crashes = faults.iter().filter(|fault| matches!(fault, Fault::Kill)).count() as u64;
    let tally = Tally { operations: checker.calls, crashes, ..Tally::default() };
    checker.subject.end(verdict.map(|()| tally)).await
}

impl Simulated {
    pub async fn new(world: &Arc<World>, random: Rng) -> Verdict<Simulated> {
        let (network, mut kernels) = (Mounts::new(world), Vec::new());
        network.1.lock().random = random;
        for _ in 0..MOUNTS {
            kernels.push(Kernel::new(network.join().await?));
        }
        Ok(Simulated { network, kernels })
    }

    pub async fn end(self, verdict: Verdict<Tally>) -> Verdict<Tally> {
        let audit = async {
            // Calls go on during a hand-over, so one may not have ended.
            sleep(REUNION).await;
            require_right_owners(self.leader()?.fs()).await
        };
        let audited = if verdict.is_ok() { audit.await } else { Ok(()) };
        self.kernels.iter().for_each(|kernel| self.network.kill(&kernel.volume));
        // A mount gets over a change that the leader refuses, so nothing else shows that it had it wrong.
        self.network.1.lock().complaints.pop().map_or(audited, Err).and(verdict)
    }

    pub fn volume(&self, mount: usize) -> &Arc<VolumeClient> {
        &self.kernels[mount].volume
    }

    pub fn leading(&self) -> Verdict<usize> {
        let leads = |mount: &usize| self.volume(*mount).leadership().borrow().is_some();
        Ok((0..MOUNTS).find(leads).ok_or("no mount leads")?)
    }

    pub fn leader(&self) -> Verdict<Arc<Leader>> {
        Ok(self.volume(self.leading()?).leadership().borrow().clone().ok_or("no mount leads")?)
    }

    async fn reunite(&self) -> Verdict {
        let is_whole = || {
            let leaders = Vec::from_iter(
                self.kernels.iter().filter_map(|it| it.volume.leadership().borrow().clone()),
            );
            let [leader] = &leaders[..] else { return false };
            let names = Vec::from_iter(leader.mounts().into_iter().map(|mount| mount.name));
            names.len() == MOUNTS
                && self.kernels.iter().all(|it| names.iter().any(|name| name == it.volume.name()))
        };
        let reunion = async {
            while !is_whole() {
                sleep(Duration::from_millis(20)).await;
            }
        };
        timeout(REUNION, reunion).await.map_err(failed("waiting for all to join"))?;
        // A mount is listed while it still makes its changes again, and is served only afterwards.
        for kernel in &self.kernels {
            let call = Call { inode: InodeId::ROOT, handle: None, action: Action::Usage };
            kernel.volume.call(call).await.map_err(failed("a call after the reunion"))?;
        }
        Ok(())
    }
}

impl Subject for Simulated {
    async fn apply(&mut self, mount: usize, op: &Op) -> Verdict<Outcome> {
        match self.kernels[mount].apply(op).await {
            Err(FsError::NotFound) => Ok(Outcome::NotFound),
            Err(FsError::Exists) => Ok(Outcome::Exists),
            Err(FsError::NotEmpty) => Ok(Outcome::NotEmpty),
            outcome => outcome.map_err(|error| error.to_string()),
        }
    }

    async fn describe(&mut self, mount: usize, path: &str) -> Verdict<String> {
        let attr = self.kernels[mount].stat(path).await.map_err(failed("stat"))?;
        Ok(format!("{:?}", Attr { accessed: Time::default(), ..attr }))
    }

    async fn pause(&mut self, time: Duration) {
        sleep(time).await;
    }

    fn cut_off(&mut self, mount: usize) {
        self.network.cut_off(&self.kernels[mount].volume);
    }

    async fn reconnect(&mut self, mount: usize) -> Verdict {
        self.network.reconnect(&self.kernels[mount].volume);
        self.reunite().await
    }

    async fn kill_and_mount_again(&mut self, mount: usize) -> Verdict {
        self.network.kill(&self.kernels[mount].volume);
        self.kernels[mount] = Kernel::new(self.network.join().await?);
        self.reunite().await
    }

    async fn hand_over(&mut self) -> Verdict {
        self.leader()?.hand_over(None).await.map_err(failed("handing over"))?;
        self.reunite().await
    }
}
