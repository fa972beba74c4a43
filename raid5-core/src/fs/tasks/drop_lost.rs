//! Finds the nodes that are lost, works out what that costs, and cuts them out.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use rustc_hash::FxHashSet;

use crate::array::ArrayError;
use crate::block::ChecksumKind;
use crate::format::ServerId;
use crate::fs::engine::{CallContext, Catalog, Cut, Fs};
use crate::fs::record::{
    Amputation, Census, Chunk, ChunkView, Circumstances, Counters, EVERYTHING, FsError, InodeId,
    Key, KeyChange, Result, SuperblockKeys, Table,
};
use crate::servers::Attendance;
use crate::tree::{LostNode, Tree, Visit};

#[derive(Debug, thiserror::Error)]
pub enum DropError {
    #[error(
        "server {0} is away, and may hold what is missing; start it, or if it is gone for good, first run: raid5-admin repair {0} --to ADDRESS"
    )]
    Awaited(ServerId),
    #[error(
        "server {0} is slow, and has yet to store what may be missing; try again when it is online"
    )]
    Slow(ServerId),
    #[error(
        "what is lost has changed since it was listed, and nothing was dropped; run the command again"
    )]
    Changed,
    #[error(transparent)]
    Fs(#[from] FsError),
}

#[derive(Default)]
pub struct Amputated {
    pub report: Amputation,
    /// The names that have come or gone in the live tree, each with its directory.
    pub names: Vec<(InodeId, Bytes)>,
}

/// A tree, the changes that lie over it, and its counters after those.
type Layers = (Tree, BTreeMap<Key, KeyChange>, Counters);

impl Fs {
    /// The lost nodes of these trees, each once.
    async fn lost_nodes(&self, trees: &[Tree]) -> Result<Vec<LostNode>> {
        let (mut lost, mut entered) = (Vec::new(), FxHashSet::default());
        let mut visit = |visit: Visit<'_>| match visit {
            Visit::Node(extents) => entered.insert(extents[0]),
            Visit::Entry(_) => true,
            Visit::Lost(node) => (lost.push(node), true).1,
        };
        for tree in trees {
            self.nodes().walk(tree, EVERYTHING, &mut visit).await?;
        }
        lost.iter().for_each(|node| self.note_lost(node));
        Ok(lost)
    }

    async fn take_census(&self, (tree, changes, _): &Layers) -> Result<(Census, Vec<LostNode>)> {
        let (mut census, mut lost, mut stored) = (Census::default(), Vec::new(), BTreeMap::new());
        let visit = |visit: Visit<'_>| {
            match visit {
                Visit::Entry(entry) if entry.key.first() == Some(&(Table::Chunk as u8)) => {
                    let chunk = Chunk::decode(Some(entry.value)).unwrap_or_default();
                    match changes.contains_key(&entry.key[..]) {
                        true => _ = stored.insert(entry.key, chunk),
                        false => census.add_chunk(
                            &entry.key,
                            ChunkView { stored: chunk, deltas: Vec::new() }.masks(),
                        ),
                    }
                }
                Visit::Entry(entry) if !changes.contains_key(&entry.key[..]) => {
                    census.add(&entry.key, &entry.value.bytes)
                }
                Visit::Lost(node) => lost.push(node),
                _ => {}
            }
            true
        };
        self.nodes().walk(tree, EVERYTHING, visit).await?;
        for (key, change) in changes.iter().filter(|(key, _)| !SuperblockKeys::holds(key)) {
            match change {
                KeyChange::Put(bytes) => census.add(key, bytes),
                KeyChange::Chunk(delta) => {
                    let stored = stored.remove(&key[..]).unwrap_or_default();
                    census.add_chunk(key, ChunkView { stored, deltas: vec![delta] }.masks());
                }
                KeyChange::Delete => {}
            }
        }
        Ok((census, lost))
    }

    /// Nothing, if no node of the tree is lost. `top` comes before its paths in `report`.
    async fn plan_cut(&self, layers: &Layers, top: &[u8], report: &mut Amputation) -> Result<Cut> {
        let (census, lost) = self.take_census(layers).await?;
        let mut cut = Cut { lost, ..Cut::default() };
        cut.mending.counters = layers.2;
        if !cut.lost.is_empty() {
            let (options, is_salvage) = (self.options(), self.array().is_salvage());
            let given = Circumstances {
                lost: &cut.lost,
                top,
                owner: options.owner,
                now: (options.clock)(),
                is_salvage,
            };
            cut.mending = census.mend(layers.2, given, report);
        }
        Ok(cut)
    }

    /// Shows what has lost its name under `lost+found`, in memory only. Says what is lost, and how many
    /// inodes are left.
    pub(in crate::fs) async fn show_remains(&self) -> Result<(Amputation, u64)> {
        let mut report =
            Amputation { loses_snapshots: self.is_catalog_damaged(), ..Amputation::default() };
        let Cut { lost, mending } = self.plan_cut(&self.uncommitted(), &[], &mut report).await?;
        report.nodes = lost.len() as u64;
        let inodes = mending.counters.inodes;
        self.overlay(mending);
        Ok((report, inodes))
    }

    /// Writes lost nodes again that memory still has. Says whether there were any.
    pub(super) async fn rescue(&self, lost: &[LostNode]) -> bool {
        let nodes = Vec::from_iter(
            lost.iter().map(|lost| lost.node.clone()).filter(|node| self.nodes().has(node)),
        );
        let before = self.trees();
        !nodes.is_empty() && self.relocate(nodes).await == Ok(true) && self.trees() != before
    }

    /// Changes when a server comes or goes. Fails while one is away that may return, or is slow.
    fn attendance(&self) -> std::result::Result<(Vec<u64>, Attendance), DropError> {
        let servers = self.array().servers().lock();
        servers.awaited().map_or(Ok(()), |id| Err(DropError::Awaited(id)))?;
        let slow = servers.proposed().ids().find(|id| servers.owes(*id));
        slow.map_or(Ok(()), |id| Err(DropError::Slow(id)))?;
        let members = servers.proposed().ids().map(|id| servers.outage_number(id)).collect();
        Ok((members, servers.attendance_of_predecessors()))
    }

    /// Says what cutting the lost nodes out does. It does so only with the `token` of an earlier answer.
    pub async fn drop_lost(
        self: &Arc<Self>,
        token: Option<u64>,
    ) -> std::result::Result<Amputated, DropError> {
        let fs = self.clone();
        let done = self.array().spawn(async move { fs.amputate(token).await }).await;
        done.ok().flatten().unwrap_or(Err(FsError::from(ArrayError::Deposed).into()))
    }

    async fn amputate(
        self: &Arc<Self>,
        token: Option<u64>,
    ) -> std::result::Result<Amputated, DropError> {
        self.require_writable(CallContext::Local)?;
        // Most volumes have lost nothing, and finding that out holds no change up.
        let lost = self
            .on_one_commit(|_, superblock| {
                Box::pin(async move {
                    let trees = self.trees_of(superblock).await?.into_iter().map(|it| it.tree);
                    self.lost_nodes(&Vec::from_iter(trees.chain([superblock.catalog.tree.clone()])))
                        .await
                })
            })
            .await?;
        if lost.is_empty() {
            return Ok(Amputated::default());
        }
        self.rescue(&lost).await;
        let attendance = self.attendance()?;
        let operating = self.begin_operating().await?;
        let (mut catalog, mut report) = (
            Catalog::load(self.nodes(), self.catalog().head.clone()).await?,
            Amputation::default(),
        );
        catalog.complete(&self.catalog());
        let of_catalog = self.lost_nodes(std::slice::from_ref(&catalog.head.tree)).await?;
        let of_snapshots = self
            .lost_nodes(&Vec::from_iter(catalog.kept.values().map(|it| it.tree.clone())))
            .await?;
        let live = self.plan_cut(&self.uncommitted(), &[], &mut report).await?;
        let mut snapshots = BTreeMap::new();
        for (serial, snapshot) in catalog.kept.iter().rev() {
            if self.nodes().reaches_any(&snapshot.tree, &of_snapshots).await {
                let layers = (snapshot.tree.clone(), BTreeMap::new(), snapshot.counters);
                snapshots
                    .insert(*serial, self.plan_cut(&layers, &snapshot.path(), &mut report).await?);
            }
        }
        snapshots.retain(|_, cut| !cut.lost.is_empty());
        let cuts = snapshots.values().chain([&live]).flat_map(|cut| &cut.lost);
        let mut nodes = Vec::from_iter(cuts.chain(&of_catalog).map(|lost| lost.node.first));
        nodes.sort_unstable();
        nodes.dedup();
        let digest =
            ChecksumKind::Xxh3.digest(&postcard::to_stdvec(&nodes).map_err(FsError::from)?);
        (report.nodes, report.token, report.loses_snapshots) =
            (nodes.len() as u64, digest as u64, catalog.is_damaged);
        report.last_hopes = self.array().servers().lock().absent_predecessors();
        if self.attendance()? != attendance
            || token.is_some_and(|token| token != report.token && !nodes.is_empty())
        {
            return Err(DropError::Changed);
        }
        let view = self.catalog().live();
        let names = live
            .mending
            .names
            .iter()
            .map(|(directory, name)| (view.outer(*directory), name.clone()))
            .collect();
        if token.is_some() && !nodes.is_empty() {
            operating.commit(live, snapshots, (catalog, of_catalog)).await?;
            self.settle_space_maps().await;
        }
        Ok(Amputated { report, names })
    }
}
