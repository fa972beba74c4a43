//! What a volume knows of its copies, and the holds that keep what the next copy needs.

use std::sync::Arc;

use bytes::Bytes;

use super::adopt::free_name;
use super::error::{BackupError, Result};
use super::reports::{BackupState, Incoming, KnownSnapshot, Replica};
use super::thinning::automatic_name;
use crate::fs::engine::{Fs, Purpose, SnapshotOp};
use crate::fs::record::{
    FsError, Hold, Lineage, MAX_HOLDS, MAX_TARGET_NAME, Snapshot, SnapshotId, Standing, Superblock,
    Time, require,
};

impl Fs {
    /// With `is_whole`, it lists every snapshot, and otherwise those that a target holds.
    pub fn backup_state(&self, is_whole: bool) -> BackupState {
        let (catalog, volume) = (self.catalog(), self.volume());
        let known = |it: &Arc<Snapshot>| KnownSnapshot {
            id: it.id(volume),
            name: it.label.name.clone(),
            time: it.label.time,
            gaps: it.lineage.gaps.clone(),
            holds: it.lineage.holds.clone(),
        };
        let replica = catalog.shown.as_ref().and_then(|it| match it.lineage.standing {
            Standing::Shown { source, time } => Some(Replica { source, snapshot: known(it), time }),
            _ => None,
        });
        let incoming = catalog.incoming().and_then(|it| match it.lineage.standing.clone() {
            Standing::Incoming { base, after } => Some(Incoming { id: it.id(volume), base, after }),
            _ => None,
        });
        let snapshots = catalog
            .listed()
            .filter(|it| is_whole || !it.lineage.holds.is_empty())
            .map(known)
            .collect();
        BackupState { volume, snapshots, replica, incoming }
    }

    /// Makes sure that the newest snapshot has the files as they are now, and returns its name. With `anew`, it
    /// is one that no other volume has.
    pub async fn snapshot_present(&self, anew: bool) -> Result<Bytes> {
        self.commit().await?;
        let (catalog, live) = (self.catalog(), Superblock::decode(&self.array().trees())?.tree);
        let newest = catalog.listed().next_back().filter(|newest| !anew && newest.tree == live);
        if let Some(present) = catalog.shown.as_ref().or(newest) {
            return Ok(present.label.name.clone());
        }
        let stem = automatic_name(self.now());
        let name = parking_lot::Mutex::new(Bytes::new());
        self.snapshot_op(|op| {
            let label = op.label(&free_name(op.state.catalog(), &stem, &[]), None)?;
            *name.lock() = label.name.clone();
            Ok(SnapshotOp::Take(label))
        })
        .await?;
        // Otherwise each run would leave one behind while a target refuses them.
        let name = name.into_inner();
        self.delete_automatic_before(self.named(&name)?.label.serial).await.map(|()| name)
    }

    /// Changes the lineages of snapshots in one commit, also on a full volume. Says whether any changed.
    pub(super) async fn relabel(
        &self,
        change: impl Fn(&Snapshot, &mut Lineage) -> crate::fs::record::Result<()>,
    ) -> crate::fs::record::Result<bool> {
        let relabel = self.snapshot_op(|op| {
            let mut labels = Vec::new();
            for snapshot in op.state.catalog().listed() {
                let mut lineage = snapshot.lineage.clone();
                change(snapshot, &mut lineage)?;
                labels.extend(
                    (lineage != snapshot.lineage).then(|| (snapshot.label.clone(), lineage)),
                );
            }
            require(!labels.is_empty(), FsError::Exists)?;
            op.effects.purpose = Purpose::Shrink;
            Ok(SnapshotOp::Relabel(labels))
        });
        match relabel.await {
            Err(FsError::Exists) => Ok(false),
            relabelled => relabelled.map(|()| true),
        }
    }

    /// Moves a target's hold to a snapshot. One that is pending leaves the target's other hold where it is.
    pub async fn hold(&self, name: &Bytes, mut hold: Hold) -> Result<()> {
        hold.name.truncate(hold.name.floor_char_boundary(MAX_TARGET_NAME));
        let serial = self.named(name)?.label.serial;
        let held = self.relabel(|snapshot, Lineage { holds, .. }| {
            let is_here = snapshot.label.serial == serial;
            holds.retain(|old| {
                old.target != hold.target || (hold.is_pending && !old.is_pending && !is_here)
            });
            holds.extend(is_here.then(|| hold.clone()));
            require(holds.len() <= MAX_HOLDS, FsError::TooManyLinks)
        });
        match held.await {
            Err(FsError::TooManyLinks) => Err(BackupError::TooManyHolds),
            held => held.map_err(Into::into).and_then(|_| self.kept(serial).map(drop)),
        }
    }

    /// Ends the holds of the targets with this name or identity. Says whether there were any.
    pub async fn forget_target(&self, target: &str) -> Result<bool> {
        let release = |_: &Snapshot, lineage: &mut Lineage| {
            lineage.holds.retain(|hold| hold.name != target && hold.target.to_string() != target);
            Ok(())
        };
        Ok(self.relabel(release).await?)
    }

    /// Notes on a replica that the snapshot which it shows was still up to date at `time`.
    pub async fn confirm_shown(&self, id: SnapshotId, now: Time) -> Result<()> {
        let confirm = |_: &Snapshot, lineage: &mut Lineage| {
            if let Standing::Shown { time, .. } = &mut lineage.standing
                && lineage.id == Some(id)
            {
                *time = now;
            }
            Ok(())
        };
        Ok(self.relabel(confirm).await.map(drop)?)
    }
}
