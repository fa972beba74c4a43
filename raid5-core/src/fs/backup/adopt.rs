//! Decides whether a volume takes a stream, makes it a replica, and makes it writable again.

use std::sync::Arc;

use bytes::Bytes;

use super::error::{BackupError, Result};
use super::receive::withdrawn_if_stale;
use super::reports::Received;
use super::stream::Header;
use super::thinning::automatic_name;
use crate::block::VolumeId;
use crate::fs::engine::{Catalog, Fs, Op, Purpose, SnapshotOp, Step};
use crate::fs::record::{
    Counters, FsError, InodeId, Label, Lineage, MAX_NAME, Snapshot, Standing, require,
};
use crate::protocol::Features;

/// `stem`, with a number after it if a snapshot has that name.
pub(super) fn free_name(catalog: &Catalog, stem: &[u8], taken: &[u8]) -> Bytes {
    let numbered =
        |number| [&stem[..stem.len().min(MAX_NAME - 8)], format!(".{number}").as_bytes()].concat();
    let mut names = [stem.to_vec()].into_iter().chain((2u32..).map(numbered));
    names
        .find(|name| name != taken && catalog.named(name).is_none())
        .expect("snapshots are finite")
        .into()
}

impl Op<'_> {
    /// Whether the live tree has anything that no other volume has.
    fn has_own_files(&self) -> Step<bool> {
        let is_empty =
            self.inode(InodeId::ROOT)?.size == 0 && self.effects.counters.trash.entries == 0;
        Ok(self.state.catalog().shown.is_none() && !is_empty)
    }
}

impl Fs {
    pub fn volume(&self) -> VolumeId {
        self.array().checksummer().volume
    }

    pub async fn has_own_files(&self) -> Result<bool> {
        Ok(self.run(|op| op.has_own_files()).await?)
    }

    pub(super) async fn require_receptive(
        &self,
        header: &Header,
        makes_replica: bool,
    ) -> Result<()> {
        let (catalog, volume) = (self.catalog(), self.volume());
        let features = self.array().servers().lock().committed().config.features;
        let is_of_another = |shown: &Arc<Snapshot>| matches!(shown.lineage.standing, Standing::Shown { source, .. } if source != header.source);
        Err(match catalog.listed().find(|it| it.id(volume) == header.id) {
            Some(known) => BackupError::Known(known.label.name.clone()),
            None if header.source == volume && !makes_replica => BackupError::Own,
            None if !features.contains(Features::REPLICA) => BackupError::LacksFeature,
            None if makes_replica => return Ok(()),
            None if self.has_own_files().await? => BackupError::InUse,
            None if catalog.shown.as_ref().is_some_and(is_of_another) => BackupError::OtherSource,
            None => return Ok(()),
        })
    }

    /// Names the snapshot that has been received, and makes it the live tree.
    pub(super) async fn adopt(
        &self,
        serial: u64,
        header: &Header,
        counters: Counters,
        makes_replica: bool,
    ) -> Result<Received> {
        let saved_as = parking_lot::Mutex::new(None);
        let adopt = self.snapshot_op(|op| {
            let catalog = op.state.catalog();
            let incoming = catalog
                .incoming()
                .filter(|it| it.label.serial == serial && it.lineage.id == Some(header.id));
            let mut to = Snapshot { counters, ..Snapshot::clone(incoming.ok_or(FsError::Stale)?) };
            to.label = Label {
                serial,
                name: header.name.clone(),
                time: header.time,
                period: header.period,
            };
            to.lineage.standing = Standing::Shown { source: header.source, time: header.time };
            let keeps_saved = op.has_own_files()?;
            require(makes_replica || !keeps_saved, FsError::NotEmpty)?;
            require(op.has_numbers_for(counters.next_inode), FsError::NoSpace)?;
            let stem = format!("before-receive-{}", op.now.to_string().replace([':', 'Z'], ""));
            let saved = op.next_label(&free_name(catalog, stem.as_bytes(), &header.name), None)?;
            *saved_as.lock() = keeps_saved.then(|| saved.name.clone());
            let step_back = |other: &Arc<Snapshot>| {
                let mut label = other.label.clone();
                if label.name == header.name {
                    // The source has replaced one that was received, so that may be thinned.
                    let stem = if other.lineage.is_received {
                        automatic_name(label.time)
                    } else {
                        label.name
                    };
                    label.name = free_name(catalog, &stem, &saved.name);
                }
                let mut lineage = Lineage { standing: Standing::Kept, ..other.lineage.clone() };
                // The source is no copy of this volume any more.
                lineage.holds.retain(|hold| hold.target != header.source);
                (label.name != other.label.name || lineage != other.lineage)
                    .then_some((label, lineage))
            };
            let others = catalog.listed().filter_map(step_back).collect();
            op.effects.purpose = Purpose::Unshare;
            Ok(SnapshotOp::Adopt { to, saved, keeps_saved, others })
        });
        match adopt.await {
            Err(FsError::NotEmpty) => return Err(BackupError::InUse),
            adopted => withdrawn_if_stale(adopted)?,
        }
        let has_gaps = !self.kept(serial)?.lineage.gaps.is_empty();
        Ok(Received {
            name: header.name.clone(),
            saved: saved_as.into_inner(),
            has_gaps,
            ..Received::default()
        })
    }

    /// Deletes what has arrived of a snapshot. Says whether there was one.
    pub async fn abort_receiving(&self) -> Result<bool> {
        let abort = self.snapshot_op(|op| {
            op.effects.purpose = Purpose::Shrink;
            Ok(SnapshotOp::Delete(op.state.catalog().incoming().ok_or(FsError::NotFound)?.clone()))
        });
        match abort.await {
            Err(FsError::NotFound) => Ok(false),
            aborted => Ok(aborted.map(|()| true)?),
        }
    }

    /// Makes a replica take changes. Returns the name of the snapshot that it showed.
    pub async fn promote(&self) -> Result<Bytes> {
        self.catalog().shown.as_ref().ok_or(BackupError::NotReplica)?;
        self.abort_receiving().await?;
        let name = parking_lot::Mutex::new(Bytes::new());
        let promote = self.snapshot_op(|op| {
            let shown = op.state.catalog().shown.as_ref().ok_or(FsError::Stale)?;
            *name.lock() = shown.label.name.clone();
            // The way back to the source starts from here, so no schedule may take it.
            let mut lineage = Lineage { standing: Standing::Kept, ..shown.lineage.clone() };
            if let Standing::Shown { source, time } = shown.lineage.standing {
                lineage.hold_for_way_back(source, time);
            }
            op.effects.purpose = Purpose::Shrink;
            Ok(SnapshotOp::Relabel(vec![(shown.label.clone(), lineage)]))
        });
        withdrawn_if_stale(promote.await)?;
        Ok(name.into_inner())
    }
}
