//! Makes random calls on three mounts, between kills and partitions, and holds all their answers against
//! one history. The same checker drives simulated mounts and real ones.
//!
//! Calls are made one at a time, so each has just one right answer. The one freedom is that of a mount
//! that is killed: it may lose its last changes, but none that it has synced or that another has seen.

mod choice;
mod tree;

use std::time::Duration;

use fastrand::Rng;

use crate::sim::checks::Verdict;
use choice::Chooser;
use tree::Tree;
pub use tree::{DIRECTORY_MODE, FILE_MODE, Op, Outcome, bytes, is_directory, split};

pub const MOUNTS: usize = 3;
/// No call reaches from one of these directories into the other.
const AREAS: [&str; 2] = ["x", "y"];

/// The mounts under test, numbered from 0.
pub trait Subject {
    fn apply(&mut self, mount: usize, op: &Op) -> impl Future<Output = Verdict<Outcome>>;

    /// All that `stat` shows, but for the access time.
    fn describe(&mut self, mount: usize, path: &str) -> impl Future<Output = Verdict<String>>;

    fn pause(&mut self, time: Duration) -> impl Future<Output = ()>;

    fn cut_off(&mut self, mount: usize);

    /// These three return once one mount leads all the others.
    fn reconnect(&mut self, mount: usize) -> impl Future<Output = Verdict>;

    fn kill_and_mount_again(&mut self, mount: usize) -> impl Future<Output = Verdict>;

    fn hand_over(&mut self) -> impl Future<Output = Verdict>;
}

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    Kill,
    Partition,
    HandOver,
}

pub struct Checker<S> {
    pub subject: S,
    random: Rng,
    /// Between two bursts of calls, it waits for one of these.
    pauses: &'static [Duration],
    /// All of this is durable. The history leads from it to `tree`.
    settled: Tree,
    history: Vec<(usize, Op, Outcome)>,
    tree: Tree,
    pub calls: u64,
}

impl<S: Subject> Checker<S> {
    pub fn new(subject: S, seed: u64, pauses: &'static [Duration]) -> Checker<S> {
        let (settled, history, tree, calls) = Default::default();
        Checker { subject, random: Rng::with_seed(seed), pauses, settled, history, tree, calls }
    }

    /// So many bursts come before each fault.
    pub async fn run(&mut self, bursts: usize, faults: &[Fault]) -> Verdict {
        for area in AREAS {
            self.call(0, Op::Create(area.to_owned())).await?;
        }
        for fault in faults {
            self.settle().await?;
            for _ in 0..bursts {
                let (mount, area) = (self.random.usize(..MOUNTS), AREAS[self.random.usize(..2)]);
                self.burst(mount, area).await?;
            }
            let victim = self.random.usize(..MOUNTS);
            log::debug!("{fault:?} strikes mount {victim}");
            self.strike(*fault, victim)
                .await
                .map_err(|why| format!("{fault:?} of mount {victim}: {why}"))?;
        }
        self.look_at_all(0).await
    }

    async fn call(&mut self, mount: usize, op: Op) -> Verdict {
        log::debug!("mount {mount}: {op:?}");
        let found = self
            .subject
            .apply(mount, &op)
            .await
            .map_err(|why| format!("{op:?} on mount {mount}: {why}"))?;
        let right = self.tree.apply(&op);
        if found != right {
            return Err(format!("{op:?} on mount {mount} gave {found:?}, and not {right:?}"));
        }
        self.calls += 1;
        self.history.push((mount, op, found));
        Ok(())
    }

    async fn settle(&mut self) -> Verdict {
        for mount in 0..MOUNTS {
            self.call(mount, Op::Sync).await?;
        }
        (self.settled, self.history) = (self.tree.clone(), Vec::new());
        Ok(())
    }

    async fn work(&mut self, mount: usize, area: &str) -> Verdict<Chooser> {
        let mut chooser = Chooser::new(self.random.fork(), area);
        for _ in 0..self.random.usize(1..80) {
            self.call(mount, chooser.next(&self.tree)).await?;
        }
        Ok(chooser)
    }

    /// One mount works. Often another looks at the same files just before, and just afterwards.
    async fn burst(&mut self, mount: usize, area: &str) -> Verdict {
        let other = (mount + self.random.usize(1..MOUNTS)) % MOUNTS;
        self.subject.pause(self.pauses[self.random.usize(..self.pauses.len())]).await;
        let mut chooser = self.work(mount, area).await?;
        for _ in 0..self.random.usize(..4) {
            let path = chooser.file(&self.tree);
            self.call(other, Op::Stat(path.clone())).await?;
            self.call(mount, Op::Chmod(path.clone(), chooser.mode())).await?;
            self.call(mount, chooser.next(&self.tree)).await?;
            self.call(other, Op::Stat(path)).await?;
        }
        let path = chooser.anything(&self.tree);
        if self.random.bool() && self.tree.paths().any(|it| *it == path) {
            let (own, others) = (
                self.subject.describe(mount, &path).await?,
                self.subject.describe(other, &path).await?,
            );
            if own != others {
                return Err(format!(
                    "{path} is {own} on mount {mount}, and {others} on mount {other}"
                ));
            }
        }
        Ok(())
    }

    async fn strike(&mut self, fault: Fault, victim: usize) -> Verdict {
        let other = (victim + 1) % MOUNTS;
        if let Fault::Partition = fault {
            self.call(victim, Op::Sync).await?;
        }
        self.subject.pause(self.pauses[self.pauses.len() - 1]).await;
        self.work(victim, AREAS[0]).await?;
        match fault {
            Fault::HandOver => self.subject.hand_over().await?,
            // Nobody gets in the way of its last changes, so it loses none.
            Fault::Partition => {
                self.subject.cut_off(victim);
                self.work(other, AREAS[1]).await?;
                self.subject.pause(self.pauses[self.random.usize(..self.pauses.len())]).await;
                self.subject.reconnect(victim).await?;
            }
            Fault::Kill => {
                self.subject.kill_and_mount_again(victim).await?;
                let seen = self.survey(other).await?;
                self.tree = self.explain(victim, &seen)?;
            }
        }
        self.look_at_all(other).await
    }

    async fn look_at_all(&mut self, mount: usize) -> Verdict {
        for path in Vec::from_iter(self.tree.paths().cloned()) {
            for op in questions(path) {
                self.call(mount, op).await?;
            }
        }
        Ok(())
    }

    /// All that a mount shows, whatever the history says.
    async fn survey(&mut self, mount: usize) -> Verdict<Vec<(Op, Outcome)>> {
        let (mut paths, mut seen) = (Vec::from(AREAS.map(str::to_owned)), Vec::new());
        while let Some(path) = paths.pop() {
            for op in questions(path.clone()) {
                let outcome = self.subject.apply(mount, &op).await?;
                if let Outcome::Names(names) = &outcome {
                    paths.extend(names.iter().map(|name| format!("{path}/{name}")));
                }
                seen.push((op, outcome));
            }
        }
        Ok(seen)
    }

    /// Finds a moment from which on the calls of `victim` can be left out of the history, so that every
    /// other answer stays the same, and the tree is the one that was `seen`.
    fn explain(&self, victim: usize, seen: &[(Op, Outcome)]) -> Verdict<Tree> {
        let own = self.history.iter().enumerate().rev().filter(|(_, (mount, ..))| *mount == victim);
        let unsynced =
            own.take_while(|(_, (_, op, _))| !matches!(op, Op::Sync)).map(|(index, _)| index);
        let without_last = |cut: usize| {
            let mut tree = self.settled.clone();
            let kept = self
                .history
                .iter()
                .enumerate()
                .filter(|(index, (mount, ..))| *index < cut || *mount != victim);
            let mut calls = kept
                .map(|(_, (_, op, outcome))| (op, outcome))
                .chain(seen.iter().map(|(op, outcome)| (op, outcome)));
            calls.all(|(op, outcome)| tree.apply(op) == *outcome).then_some(tree)
        };
        let tree = [self.history.len()].into_iter().chain(unsynced).find_map(without_last);
        tree.ok_or_else(|| {
            "more is lost than its last changes that nobody had synced or seen".to_owned()
        })
    }
}

fn questions(path: String) -> [Op; 2] {
    [Op::Stat(path.clone()), if is_directory(&path) { Op::List(path) } else { Op::Read(path) }]
}
