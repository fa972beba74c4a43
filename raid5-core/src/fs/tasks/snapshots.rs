//! Snapshots: further pointers to roots of the filesystem's tree.
//!
//! Invariants:
//! - Taking, deleting and rolling back are operations that a batch carries, and its commit carries out.
//!   So each is atomic, and durable before it is acknowledged.
//! - At most one of them is uncommitted, so each is checked against the catalog that it will change.
//! - No change is accepted behind a rollback. So no batch and no record of the journal is ever
//!   applied to another tree than the one it was made for.

use std::sync::Arc;

use bytes::Bytes;

use crate::fs::engine::{CallContext, Fs, Op, Purpose, Retry, SnapshotOp, Step};
use crate::fs::record::{
    BLOCK, FsError, Inode, InodeId, Label, MAX_INODE, Period, Result, Snapshot, SnapshotInfo, View,
    check_name, require,
};
use crate::tree::Reader;

/// Leaves tags to spare.
pub const MAX_SNAPSHOTS: usize = 20_000;
/// What an entry of the catalog takes beside the name.
const ENTRY_BYTES: u64 = 128;

impl Op<'_> {
    pub(in crate::fs) fn label(&self, name: &[u8], period: Option<Period>) -> Step<Label> {
        require(self.state.catalog().shown.is_none(), FsError::ReadOnly)?;
        check_name(name)?;
        require(self.state.catalog().named(name).is_none(), FsError::Exists)?;
        self.next_label(name, period)
    }

    pub(in crate::fs) fn next_label(&self, name: &[u8], period: Option<Period>) -> Step<Label> {
        let catalog = self.state.catalog();
        require(catalog.kept.len() < MAX_SNAPSHOTS, FsError::TooManyLinks)?;
        // A tag comes round again, and a caller may still hold an inode of the snapshot that had it.
        let is_free = |serial: &u64| {
            let view = View::Snapshot { tag: *serial as u16 };
            let is_held = || self.state.holds_any_of(view);
            *serial as u16 != 0
                && catalog.tagged(*serial as u16).is_none()
                && (*serial <= u16::MAX.into() || !is_held())
        };
        let serial = (catalog.head.serial + 1..).take(u16::MAX.into()).find(is_free);
        let serial = serial.ok_or(FsError::TooManyLinks)?;
        Ok(Label { serial, name: Bytes::copy_from_slice(name), time: self.now, period })
    }

    /// Whether there are numbers left for the inodes of a tree that replaces the live one.
    pub(in crate::fs) fn has_numbers_for(&self, next_inode: u64) -> bool {
        let numbers = [self.effects.counters.next_inode, next_inode];
        numbers.into_iter().fold(self.state.catalog().head.inode_base, u64::saturating_add)
            < MAX_INODE / 2
    }
}

impl Fs {
    /// Oldest first.
    pub fn snapshots(&self) -> Vec<SnapshotInfo> {
        let catalog = self.catalog();
        let info = |snapshot: &Arc<Snapshot>| {
            let Label { name, time, period, .. } = snapshot.label.clone();
            SnapshotInfo { name, time, period, root: snapshot.root() }
        };
        catalog.listed().map(info).collect()
    }

    /// Deleted snapshots whose space is not all free yet.
    pub fn snapshots_being_freed(&self) -> usize {
        self.catalog().deleted.len()
    }

    /// The bytes that deleting the snapshot with this root would free, as of the last commit.
    pub async fn snapshot_bytes(&self, root: InodeId) -> Result<u64> {
        self.bytes_of_snapshots(&[root]).await
    }

    /// Like `snapshot_bytes`, for deleting all of these, each of which is named once.
    pub async fn bytes_of_snapshots(&self, roots: &[InodeId]) -> Result<u64> {
        let tree = || {
            self.run(|op| {
                roots
                    .iter()
                    .map(|root| op.open(*root).map(|_| op.tree.tree.clone()))
                    .collect::<Step<Vec<_>>>()
            })
        };
        let blocks =
            self.array().with_io_timeout(self.nodes().exclusive_blocks(&tree().await?)).await?;
        // If it was deleted meanwhile, that is the cause of any error.
        tree().await?;
        Ok(blocks? * BLOCK)
    }

    /// If this or one of the next two calls fails for lack of servers, it may still take effect.
    pub async fn take_snapshot(&self, name: &[u8]) -> Result<()> {
        self.take_for(name, None).await
    }

    /// Its space is freed in the background. One that is held is `NotPermitted`.
    pub async fn delete_snapshot(&self, name: &[u8]) -> Result<()> {
        self.snapshot_op(|op| {
            op.effects.purpose = Purpose::Shrink;
            let snapshot = op.snapshot(name)?;
            require(!snapshot.is_held(), FsError::NotPermitted)?;
            Ok(SnapshotOp::Delete(snapshot))
        })
        .await
    }

    /// Takes the snapshot `saved`, and makes the files what they are in `name`, in one step. Every
    /// live inode but the root is stale afterwards.
    pub async fn roll_back(&self, name: &[u8], saved: &[u8]) -> Result<()> {
        self.snapshot_op(|op| {
            let (to, saved) = (op.snapshot(name)?, op.label(saved, None)?);
            require(op.has_numbers_for(to.counters.next_inode), FsError::NoSpace)?;
            // A snapshot whose root is lost would leave a volume that takes no change.
            let root = op.open(to.root())?;
            op.find_inode(root)?.filter(Inode::is_directory).ok_or(FsError::Damaged)?;
            op.effects.purpose = Purpose::Unshare;
            Ok(SnapshotOp::RollBack { to, saved })
        })
        .await
    }

    pub(super) async fn take_for(&self, name: &[u8], period: Option<Period>) -> Result<()> {
        self.snapshot_op(|op| {
            op.grow(ENTRY_BYTES + name.len() as u64);
            Ok(SnapshotOp::Take(op.label(name, period)?))
        })
        .await
    }

    pub(in crate::fs) async fn snapshot_op(
        &self,
        make: impl Fn(&mut Op) -> Step<SnapshotOp>,
    ) -> Result<()> {
        let place = self.change(CallContext::Local, |op| {
            if op.state.snapshot_op().is_some() {
                return Err(Retry::NeedsCommit);
            }
            let snapshot_op = make(op)?;
            // Read now, so that a lost node fails this call and not every commit after it.
            for serial in snapshot_op.serials() {
                Reader { tree: &op.state.catalog().head.tree, ..op.tree }
                    .get(&serial.to_be_bytes())?;
            }
            op.effects.own.snapshot_op = Some(snapshot_op);
            Ok(op.state.active_number())
        });
        let batch = place.await?;
        self.array().with_io_timeout(self.await_commits(batch)).await?
    }
}
