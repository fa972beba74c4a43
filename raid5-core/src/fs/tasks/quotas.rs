//! Sets quotas, and counts what is there already.
//!
//! A round of counting has two passes. The first gives each inode its project, from the root down. The second
//! adds the inodes up in the order of their numbers, and operations charge only for those that it has passed.
//! A round that a crash or a rollback has cut short starts over.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::sleep;

use crate::fs::engine::{Fs, Op, Purpose, Retry, Step};
use crate::fs::record::{
    Accounting, Amount, FsError, Inode, InodeId, Limits, MAX_QUOTAS, Quota, QuotaReport, Result,
    Subject, Table, Usage, keys, require,
};
use crate::protocol::Features;

const ENTRIES_PER_STEP: usize = 32;
const INODES_PER_STEP: usize = 512;
const LOOK_EVERY: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_secs(60);

impl Op<'_> {
    fn is_in_round(&self, own: Accounting) -> Step<()> {
        self.since(own.inode_base)?;
        Ok(require(
            self.state.accounting().is_some_and(|it| it.round == own.round),
            FsError::Stale,
        )?)
    }

    /// Returns the project of what is in it, if it is a directory.
    fn assign_project(
        &mut self,
        id: InodeId,
        within: Option<InodeId>,
    ) -> Step<Option<Option<InodeId>>> {
        let mut inode = self.inode(id)?;
        let own = self
            .quota(Subject::Directory(id))
            .filter(|it| inode.is_directory() && it.born == inode.extras.born);
        if let Some(quota) = own.filter(|it| it.within != within) {
            self.put(Subject::Directory(id).key(), &Quota { within, ..quota });
        }
        // A file that also has a name under a quota counts there.
        let is_claimed =
            !inode.is_directory() && inode.links > 1 && self.projects_of(&inode).next().is_some();
        let project = own.map(|_| id).or(within).or(inode.extras.project.filter(|_| is_claimed));
        if std::mem::replace(&mut inode.extras.project, project) != project {
            self.save(id, &inode);
        }
        Ok(inode.is_directory().then_some(project))
    }

    /// Returns whether any inodes are left.
    fn count_inodes(&mut self, accounting: Accounting) -> Step<bool> {
        let from = Table::Inode.key(accounting.counted_below, &[]);
        let (inodes, mut sums) = (
            self.scan(&(from..Table::Inode.whole().end), INODES_PER_STEP)?,
            BTreeMap::<_, Amount>::new(),
        );
        for (_, bytes) in &inodes {
            let inode = Inode::decode(bytes)?;
            for subject in self.subjects_of(&inode) {
                let sum = sums.entry(subject).or_default();
                *sum = sum.plus(Amount::of(&inode));
            }
        }
        for (subject, sum) in sums {
            self.quota(subject).inspect(|quota| {
                self.put(subject.key(), &Quota { used: quota.used.plus(sum), ..*quota })
            });
        }
        let next = inodes
            .get(INODES_PER_STEP - 1)
            .map(|(last, _)| InodeId(keys::inode(last).0.saturating_add(1)));
        self.put(
            Accounting::key(),
            &Accounting { counted_below: next.unwrap_or(Accounting::ALL), ..accounting },
        );
        self.effects.purpose = Purpose::Shrink;
        Ok(next.is_some())
    }
}

impl Fs {
    /// Changes the limits that are given, and returns once the quota is counted and durable. With `None` it is removed.
    pub async fn set_quota(&self, subject: Subject, limits: Option<Limits>) -> Result<()> {
        self.require_changeable()?;
        let features = self.array().servers().lock().committed().config.features;
        require(features.contains(Features::QUOTAS), FsError::Unsupported)?;
        require(!self.is_replica(), FsError::ReadOnly)?;
        self.run(|op| {
            let (subject, born) = match subject {
                Subject::Directory(id) => {
                    let id = op.open_live(id)?;
                    (
                        Subject::Directory(id),
                        limits.map(|_| op.directory(id)).transpose()?.and_then(|it| it.extras.born),
                    )
                }
                owner => (owner, None),
            };
            let (old, count) = (
                op.quota(subject).filter(|it| limits.is_none() || it.born == born),
                op.state.quotas().count(),
            );
            op.effects.purpose = Purpose::Shrink;
            let Some(Limits { bytes, files }) = limits else {
                old.ok_or(FsError::NotFound)?;
                op.delete(subject.key());
                match subject {
                    _ if count == 1 => op.delete(Accounting::key()),
                    Subject::Directory(_) => _ = op.start_counting(),
                    _ => {}
                }
                return Ok(());
            };
            if old.is_none() {
                require(count < MAX_QUOTAS, FsError::TooManyLinks)?;
                op.start_counting();
            }
            let quota = old.unwrap_or(Quota {
                limit: Amount::UNLIMITED,
                used: Amount::default(),
                born,
                within: None,
            });
            let limit = Amount {
                bytes: bytes.unwrap_or(quota.limit.bytes),
                files: files.unwrap_or(quota.limit.files),
            };
            op.put(subject.key(), &Quota { limit, ..quota });
            Ok(())
        })
        .await?;
        self.count_quotas().await?;
        self.commit().await
    }

    pub(super) async fn keep_quotas_counted(self: Arc<Self>) {
        loop {
            sleep(LOOK_EVERY).await;
            if let Err(error) = self.count_quotas().await {
                log::warn!("the quotas cannot be counted, and hold only in part: {error}");
                sleep(RETRY).await;
            }
        }
    }

    /// Returns once the counts are right.
    pub async fn count_quotas(&self) -> Result<()> {
        let _turn = self.counting_turn().await;
        while self.has_uncounted_quotas() && !self.is_replica() {
            match self.count_once().await {
                Err(FsError::Stale) => sleep(LOOK_EVERY / 10).await,
                counted => counted?,
            }
        }
        Ok(())
    }

    async fn count_once(&self) -> Result<()> {
        let round = self.run(|op| {
            op.state.accounting().ok_or(FsError::Stale)?;
            op.state.quotas().for_each(|(subject, quota)| {
                op.put(subject.key(), &Quota { used: Amount::default(), ..quota })
            });
            op.effects.purpose = Purpose::Shrink;
            Ok(op.start_counting())
        });
        let round = round.await?;
        let mut moved = Some(InodeId::ROOT);
        loop {
            if let Some(directory) = moved {
                self.assign_projects(round, directory).await?;
            }
            // In one step with the first count, after which no directory can move unnoticed.
            let step = self.run(|op| {
                op.is_in_round(round)?;
                let Some(moved) = op.state.moved_directories().next() else {
                    return Ok((None, op.count_inodes(op.state.accounting().unwrap_or(round))?));
                };
                op.delete(Accounting::moved(moved));
                op.effects.purpose = Purpose::Shrink;
                Ok((Some(moved), true))
            });
            let (next, true) = step.await? else { return Ok(()) };
            moved = next;
            tokio::task::yield_now().await;
        }
    }

    /// A directory gets its project before it is listed. From then on, whatever enters it gets that too.
    async fn assign_projects(&self, round: Accounting, top: InodeId) -> Result<()> {
        let project = self.run(|op| {
            op.is_in_round(round)?;
            let Some(inode) = op.find_inode(top)?.filter(|it| it.links > 0) else {
                return Ok(None);
            };
            let within =
                if top == InodeId::ROOT { None } else { op.inode(inode.parent)?.extras.project };
            op.assign_project(top, within)
        });
        let mut pending = Vec::from_iter(project.await?.map(|project| (top, project, 0)));
        while let Some((directory, project, cookie)) = pending.pop() {
            let step = self.run(|op| {
                op.is_in_round(round)?;
                let entries = op.listed(directory, cookie..u64::MAX, ENTRIES_PER_STEP)?;
                let mut next = Vec::from_iter(
                    entries
                        .get(ENTRIES_PER_STEP - 1)
                        .map(|(last, _)| (directory, project, last.saturating_add(1))),
                );
                for (_, entry) in entries {
                    next.extend(
                        op.assign_project(entry.inode, project)?
                            .map(|project| (entry.inode, project, 0)),
                    );
                }
                Ok(next)
            });
            pending.extend(step.await?);
            tokio::task::yield_now().await;
        }
        Ok(())
    }

    pub async fn quotas(&self) -> Result<Vec<QuotaReport>> {
        let quotas = self.run(|op| {
            let exists = |id, quota: &Quota| {
                Ok::<_, Retry>(
                    op.find_inode(id)?
                        .is_some_and(|it| it.is_directory() && it.extras.born == quota.born),
                )
            };
            let report = |(subject, quota): (Subject, Quota)| {
                let used = (!op.state.has_uncounted_quotas()).then_some(quota.used);
                let (subject, inner) = match subject {
                    Subject::Directory(id) => {
                        (Subject::Directory(op.view.outer(id)), exists(id, &quota)?.then_some(id))
                    }
                    owner => (owner, None),
                };
                Ok((QuotaReport { subject, path: None, limit: quota.limit, used }, inner))
            };
            op.state.quotas().map(report).collect::<Step<Vec<_>>>()
        });
        let quotas = quotas.await?;
        let mut paths = BTreeMap::from([(InodeId::ROOT, Vec::new())]);
        let sought = BTreeSet::from_iter(quotas.iter().filter_map(|(_, inner)| *inner));
        if !sought.is_empty() {
            self.commit().await?;
            let found = self.on_one_commit(|_, superblock| {
                Box::pin(self.live_paths(&superblock.tree, sought.clone()))
            });
            paths.extend(found.await?);
        }
        let named = |(report, inner): (QuotaReport, Option<InodeId>)| QuotaReport {
            path: inner.and_then(|id| paths.remove(&id)).map(Bytes::from),
            ..report
        };
        Ok(quotas.into_iter().map(named).collect())
    }

    /// Like [`Fs::available_space`], within the limits of the directories that an inode is in.
    pub async fn available_space_at(&self, id: InodeId) -> Usage {
        let limited = |op: &mut Op| match op.state.accounting() {
            Some(_) => {
                op.open_live(id).and_then(|id| Ok(Vec::from_iter(op.projects_of(&op.inode(id)?))))
            }
            None => Ok(Vec::new()),
        };
        let quotas = self.run(limited).await.unwrap_or_default();
        let within = |outer: Usage, (_, Quota { limit, used, .. }): (_, Quota)| {
            let free = outer.free.min(limit.less(used).bytes);
            if limit.bytes < outer.total {
                Usage { total: limit.bytes, used: limit.bytes - free, free, inodes: used.files }
            } else {
                outer
            }
        };
        quotas.into_iter().rev().fold(self.available_space(), within)
    }
}
