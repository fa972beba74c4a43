//! Changes that are not committed yet, and what committing them will take.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::Add;
use std::sync::Arc;

use bytes::Bytes;

use crate::array::Loan;
use crate::fs::record::{BLOCK, Key, KeyChange, Label, Lineage, PREFIX, Snapshot};
use crate::tree::NODE_BLOCKS;

/// The most that one changed key makes a commit write: a leaf, its neighbour and a branch.
const PATH_COST: u64 = 3 * NODE_BLOCKS as u64 * BLOCK;
/// Memory for a key's place in the map.
const KEY_OVERHEAD: u64 = 128;

#[derive(Default)]
pub struct Batch {
    pub changes: BTreeMap<Key, KeyChange>,
    pub snapshot_op: Option<SnapshotOp>,
    pub cost: Cost,
    /// Its changes point into these.
    pub loans: Vec<Arc<Loan>>,
}

/// In bytes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cost {
    /// No less than the commit will write. What it frees comes back only afterwards.
    pub gross: u64,
    /// About how much more will be in use afterwards.
    pub growth: u64,
    pub memory: u64,
}

impl Add for Cost {
    type Output = Cost;

    fn add(self, other: Cost) -> Cost {
        Cost {
            gross: self.gross + other.gross,
            growth: self.growth + other.growth,
            memory: self.memory + other.memory,
        }
    }
}

impl Batch {
    pub fn is_empty(&self) -> bool {
        self.changes.is_empty() && self.snapshot_op.is_none()
    }

    /// In the order of their keys.
    pub fn pages(&self) -> impl Iterator<Item = &Bytes> {
        self.changes.values().flat_map(KeyChange::pages)
    }

    pub fn record(&mut self, key: Key, change: KeyChange) {
        match self.changes.entry(key) {
            Entry::Vacant(entry) => _ = entry.insert(change),
            Entry::Occupied(mut entry) => entry.get_mut().absorb(change),
        }
    }

    /// What one operation's changes add to this batch's cost.
    pub fn cost_of(&self, op: &Batch) -> Cost {
        let (mut cost, mut previous) = (op.cost, None);
        cost.gross += op.snapshot_op.as_ref().map_or(0, |op| op.serials().len() as u64 * PATH_COST);
        for (key, change) in &op.changes {
            let earlier = self.changes.get(key);
            let bytes = match (change, earlier) {
                (KeyChange::Put(new), Some(KeyChange::Put(old))) => {
                    new.len().saturating_sub(old.len()) as u64
                }
                (KeyChange::Put(new), _) => (key.len() + new.len()) as u64,
                (KeyChange::Delete, _) => 0,
                (KeyChange::Chunk(new), Some(KeyChange::Chunk(old))) => {
                    u64::from((new.paged() & !old.paged()).count_ones()) * BLOCK
                }
                (KeyChange::Chunk(new), _) => new.pages().len() as u64 * BLOCK,
            };
            // Entries are written in nodes that may be half empty. Pages add to their entry.
            cost.gross +=
                if matches!(change, KeyChange::Put(_)) { 2 * bytes } else { bytes + bytes / 64 };
            cost.memory += bytes;
            if let KeyChange::Chunk(delta) = change {
                cost.memory += delta.pointer_bytes();
            }
            if earlier.is_none() {
                // An operation's keys in one table of one inode are a run, and share their nodes.
                let starts_run = previous.replace(key.get(..PREFIX)) != Some(key.get(..PREFIX));
                cost.gross += if starts_run { PATH_COST } else { 0 };
                cost.gross += if matches!(change, KeyChange::Chunk(_)) { BLOCK } else { 0 };
                cost.memory += KEY_OVERHEAD;
            }
        }
        cost
    }
}

/// What a commit does to the catalog, after its batch's changes.
pub enum SnapshotOp {
    Take(Label),
    Delete(Arc<Snapshot>),
    RollBack {
        to: Arc<Snapshot>,
        saved: Label,
    },
    /// Changes what is said of snapshots, and not their trees.
    Relabel(Vec<(Label, Lineage)>),
    /// Makes the changes in a snapshot that is being received, which may be new. Its tree is as of the
    /// commit that of `from`, or else empty.
    Receive {
        snapshot: Snapshot,
        from: Option<Arc<Snapshot>>,
        changes: Arc<Batch>,
    },
    /// Like a rollback, to a snapshot that has been received whole. Unless it `keeps_saved`, the present goes.
    Adopt {
        to: Snapshot,
        saved: Label,
        keeps_saved: bool,
        others: Vec<(Label, Lineage)>,
    },
}

impl SnapshotOp {
    /// Of the entries that it changes.
    pub fn serials(&self) -> Vec<u64> {
        let of =
            |labels: &[(Label, Lineage)]| Vec::from_iter(labels.iter().map(|(it, _)| it.serial));
        match self {
            SnapshotOp::Take(label) | SnapshotOp::RollBack { saved: label, .. } => {
                vec![label.serial]
            }
            SnapshotOp::Delete(snapshot) => vec![snapshot.label.serial],
            SnapshotOp::Receive { snapshot, .. } => vec![snapshot.label.serial],
            SnapshotOp::Relabel(labels) => of(labels),
            SnapshotOp::Adopt { to, saved, others, .. } => {
                [of(others), vec![to.label.serial, saved.serial]].concat()
            }
        }
    }

    pub fn serial(&self) -> u64 {
        self.serials().into_iter().max().unwrap_or(0)
    }

    pub fn replaces_live_tree(&self) -> bool {
        matches!(self, SnapshotOp::RollBack { .. } | SnapshotOp::Adopt { .. })
    }
}
