//! The list of snapshots: a tree of its own, whose entries own the roots of theirs.
//!
//! Only a commit changes it, so the journal holds nothing of it. A deleted snapshot keeps its entry
//! until all of its tree has been given up, a bounded part in each commit.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use rustc_hash::FxHashMap;

use super::batch::SnapshotOp;
use super::early::SentPages;
use super::{Fs, FsState};
use crate::array::Txn;
use crate::fs::record::{Head, Label, Lineage, Result, Snapshot, Superblock, View, keys};
use crate::tree::{LostNode, NODE_WORK, Nodes, Tree, Visit};

#[derive(Clone, Default)]
pub struct Catalog {
    pub head: Head,
    /// Both by serial number.
    pub kept: BTreeMap<u64, Arc<Snapshot>>,
    pub deleted: BTreeMap<u64, Arc<Snapshot>>,
    tags: FxHashMap<u16, Arc<Snapshot>>,
    /// The one of `kept` that a replica shows.
    pub shown: Option<Arc<Snapshot>>,
    /// Some entries could not be read.
    pub is_damaged: bool,
}

/// A serial number, and its new entry or `None` to remove it.
pub(super) type Edits = BTreeMap<u64, Option<Snapshot>>;

impl Catalog {
    /// Leaves out what is lost, which must not keep people from their live files.
    pub async fn load(nodes: &Nodes, head: Head) -> Result<Catalog> {
        let mut catalog = Catalog { head: head.clone(), ..Catalog::default() };
        let visit = |visit: Visit<'_>| {
            match visit {
                Visit::Node(_) => {}
                Visit::Entry(entry)
                    if let Some(snapshot) = Snapshot::decode(&entry.value, &head) =>
                {
                    catalog.insert(snapshot)
                }
                _ => catalog.is_damaged = true,
            }
            true
        };
        nodes.walk(&head.tree, keys::EVERYTHING, visit).await?;
        Ok(catalog)
    }

    /// Adds the snapshots that only `other` has, which was read from the same tree at another time.
    pub(in crate::fs) fn complete(&mut self, other: &Catalog) {
        for (serial, snapshot) in other.kept.iter().chain(&other.deleted) {
            if !self.kept.contains_key(serial) && !self.deleted.contains_key(serial) {
                self.insert((**snapshot).clone());
            }
        }
        self.is_damaged &= other.is_damaged;
    }

    /// The snapshot as it is now. Its nodes may have been relocated since an operation looked it up.
    fn current<'a>(&'a self, snapshot: &'a Snapshot) -> &'a Snapshot {
        self.kept.get(&snapshot.label.serial).map_or(snapshot, |now| now)
    }

    /// Those that people see, oldest first.
    pub fn listed(&self) -> impl DoubleEndedIterator<Item = &Arc<Snapshot>> {
        self.kept.values().filter(|snapshot| !snapshot.is_incoming())
    }

    pub fn incoming(&self) -> Option<&Arc<Snapshot>> {
        self.kept.values().rfind(|snapshot| snapshot.is_incoming())
    }

    pub fn live(&self) -> View {
        View::Live { base: self.head.inode_base }
    }

    pub fn tagged(&self, tag: u16) -> Option<&Arc<Snapshot>> {
        self.tags.get(&tag)
    }

    pub fn named(&self, name: &[u8]) -> Option<&Arc<Snapshot>> {
        self.listed().find(|snapshot| snapshot.label.name == name)
    }

    /// The highest serial number of a snapshot that still holds blocks, or 0.
    pub fn newest(&self) -> u64 {
        let last = |map: &BTreeMap<u64, _>| map.last_key_value().map_or(0, |(serial, _)| *serial);
        last(&self.kept).max(last(&self.deleted))
    }

    fn insert(&mut self, snapshot: Snapshot) {
        let snapshot = Arc::new(snapshot);
        if snapshot.left_from.is_some() {
            self.deleted.insert(snapshot.label.serial, snapshot);
        } else {
            if snapshot.is_shown() {
                self.shown = Some(snapshot.clone());
            }
            self.tags.insert(snapshot.label.tag(), snapshot.clone());
            self.kept.insert(snapshot.label.serial, snapshot);
        }
    }

    fn remove(&mut self, serial: u64) {
        self.deleted.remove(&serial);
        self.shown.take_if(|shown| shown.label.serial == serial);
        if let Some(snapshot) = self.kept.remove(&serial) {
            self.tags.remove(&snapshot.label.tag());
        }
    }
}

impl Fs {
    /// Gives up a part of the oldest deleted snapshot if `release`, and carries out `snapshot_op`. The
    /// batch's changes are in `next` already, so a copy out of a snapshot owns its blocks by now.
    pub(super) async fn write_catalog(
        &self,
        txn: &mut Txn<'_>,
        catalog: &Arc<Catalog>,
        (snapshot_op, release): (Option<&SnapshotOp>, bool),
        next: &mut Superblock,
    ) -> Result<Arc<Catalog>> {
        let mut edits = Edits::new();
        // One at a time: two with one root would each leave its contents to the other.
        if let Some((serial, snapshot)) = catalog.deleted.first_key_value().filter(|_| release) {
            let from = snapshot.left_from.clone().unwrap_or_default();
            let left_from =
                self.nodes.release(txn, &snapshot.tree, &from, self.step_work()).await?;
            let rest = left_from.is_some().then(|| Snapshot { left_from, ..(**snapshot).clone() });
            edits.insert(*serial, rest);
        }
        if let Some(snapshot_op) = snapshot_op {
            let entries = self.entries_after(txn, catalog, snapshot_op, next).await?;
            edits.extend(entries.into_iter().map(|it| (it.label.serial, Some(it))));
            next.catalog.serial = next.catalog.serial.max(snapshot_op.serial());
        }
        if edits.is_empty() {
            return Ok(catalog.clone());
        }
        let mut catalog = self.edit_catalog(txn, catalog, (edits, &[]), next).await?;
        let to = match snapshot_op {
            Some(SnapshotOp::RollBack { to, .. }) => Some(&**to),
            Some(SnapshotOp::Adopt { to, .. }) => Some(to),
            _ => None,
        };
        if let Some(to) = to.map(|to| catalog.current(to)) {
            move_pointer(txn, &next.tree, &to.tree).await?;
            next.catalog.inode_base += next.counters.next_inode;
            (next.tree, next.counters) = (to.tree.clone(), to.counters);
        }
        catalog.head = next.catalog.clone();
        Ok(Arc::new(catalog))
    }

    /// The entries that an operation makes or changes.
    async fn entries_after(
        &self,
        txn: &mut Txn<'_>,
        catalog: &Catalog,
        snapshot_op: &SnapshotOp,
        live: &Superblock,
    ) -> Result<Vec<Snapshot>> {
        let present = |label: &Label| Snapshot {
            label: label.clone(),
            counters: live.counters,
            left_from: None,
            tree: live.tree.clone(),
            lineage: Lineage::default(),
        };
        let deleted = |snapshot| Snapshot {
            left_from: Some(Bytes::new()),
            lineage: Lineage::default(),
            ..snapshot
        };
        let relabelled = |(label, lineage): &(Label, Lineage)| {
            let old = Snapshot::clone(catalog.kept.get(&label.serial)?);
            Some(Snapshot { label: label.clone(), lineage: lineage.clone(), ..old })
        };
        Ok(match snapshot_op {
            SnapshotOp::Delete(snapshot) => vec![deleted(catalog.current(snapshot).clone())],
            SnapshotOp::Take(label) | SnapshotOp::RollBack { saved: label, .. } => {
                vec![present(label)]
            }
            SnapshotOp::Relabel(labels) => labels.iter().filter_map(relabelled).collect(),
            SnapshotOp::Receive { snapshot, from, changes } => {
                let old = from
                    .as_ref()
                    .map(|from| catalog.current(from).tree.clone())
                    .unwrap_or_default();
                let mut tree = old.clone();
                if !changes.is_empty() {
                    tree = self
                        .write_changes(txn, (&changes.changes, SentPages::default()), (&old, &[]))
                        .await?;
                    // The pointer is the entry's, and moves with that.
                    move_pointer(txn, &tree, &old).await?;
                }
                vec![Snapshot { tree, ..snapshot.clone() }]
            }
            SnapshotOp::Adopt { to, saved, keeps_saved, others } => {
                let to = Snapshot { tree: catalog.current(to).tree.clone(), ..to.clone() };
                let saved = if *keeps_saved { present(saved) } else { deleted(present(saved)) };
                others.iter().filter_map(relabelled).chain([to, saved]).collect()
            }
        })
    }

    /// Changes entries, each of which owns its root, and cuts the `lost` nodes out of the catalog's tree.
    pub(super) async fn edit_catalog(
        &self,
        txn: &mut Txn<'_>,
        catalog: &Catalog,
        (edits, lost): (Edits, &[LostNode]),
        next: &mut Superblock,
    ) -> Result<Catalog> {
        let (mut catalog, mut changes) = (catalog.clone(), Vec::new());
        for (serial, snapshot) in edits {
            catalog.remove(serial);
            let mut value = None;
            if let Some(snapshot) = snapshot {
                value = Some(snapshot.encode()?);
                catalog.insert(snapshot);
            }
            changes.push((Bytes::copy_from_slice(&serial.to_be_bytes()), value));
        }
        if !changes.is_empty() || !lost.is_empty() {
            next.catalog.tree =
                self.nodes.merge_without(txn, &next.catalog.tree, changes, lost).await?;
        }
        catalog.head = next.catalog.clone();
        Ok(catalog)
    }

    /// Reads the entries that were out of reach when the volume was mounted.
    pub(in crate::fs) async fn complete_catalog(&self) -> Result<()> {
        let head = self.catalog().head.clone();
        let mut found = Catalog::load(&self.nodes, head.clone()).await?;
        let _turn = self.committing.lock().await;
        let mut state = self.state.lock();
        if state.catalog.head.tree == head.tree {
            found.complete(&state.catalog);
            state.catalog = Arc::new(found);
        }
        Ok(())
    }

    /// Whether some snapshots are not listed, as their entries cannot be read.
    pub fn is_catalog_damaged(&self) -> bool {
        self.state.lock().catalog.is_damaged
    }

    /// A commit reads a node of a deleted snapshot for every 8 MiB of the volume, up to 128.
    fn step_work(&self) -> u64 {
        let space = self.array.space();
        ((space.live + space.free) / 2048).clamp(1, 128) * NODE_WORK
    }
}

/// Has one pointer lead to `to`, in place of `from`.
pub(super) async fn move_pointer(txn: &mut Txn<'_>, from: &Tree, to: &Tree) -> Result<()> {
    for (tree, change) in [(to, 1), (from, -1)] {
        for extent in &tree.0 {
            txn.change_owners(*extent, change).await?;
        }
    }
    Ok(())
}

impl FsState {
    pub(crate) fn snapshot_op(&self) -> Option<&SnapshotOp> {
        self.active.snapshot_op.as_ref().or_else(|| self.frozen.as_ref()?.snapshot_op.as_ref())
    }

    pub(crate) fn is_rolling_back(&self) -> bool {
        self.snapshot_op().is_some_and(SnapshotOp::replaces_live_tree)
    }

    /// An inode made now is in no snapshot with a serial number up to this.
    pub(in crate::fs) fn era(&self) -> u64 {
        let being_taken = self.frozen.as_ref().and_then(|batch| batch.snapshot_op.as_ref());
        self.catalog.head.serial.max(being_taken.map_or(0, SnapshotOp::serial))
    }

    /// Whether a snapshot may hold an inode that was made in `era`.
    pub(super) fn is_in_a_snapshot(&self, era: u64) -> bool {
        self.catalog.newest().max(self.snapshot_op().map_or(0, SnapshotOp::serial)) > era
    }
}

impl Fs {
    /// Whether the volume shows what it has received, and takes no other change.
    pub fn is_replica(&self) -> bool {
        self.state.lock().catalog.shown.is_some()
    }

    /// Whether a rollback has been accepted and is not committed yet.
    pub fn is_rolling_back(&self) -> bool {
        self.state.lock().is_rolling_back()
    }
}
