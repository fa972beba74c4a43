//! Finds the files that have blocks in lost stripes, in the live tree and in the snapshots.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use rustc_hash::FxHashSet;

use super::check::CommittedTree;
use crate::array::ArrayError;
use crate::format::VirtualBlock;
use crate::fs::engine::Fs;
use crate::fs::record::{
    BLOCK, CHUNK_BLOCKS, Chunk, DamagedFiles, EVERYTHING, InodeId, LostFile, NameEntry, Removed,
    Result, Superblock, Table, decode, keys,
};
use crate::maintenance::LostStripes;
use crate::tree::{Entry, LostNode, Tree, Visit};

/// The most files that are named one by one.
const MAX_FILES: usize = 10_000;
/// Deeper paths are given from as far up as this reaches.
const MAX_DEPTH: usize = 256;

/// What the loss of some stripes has cost.
#[derive(Default)]
pub struct Damage {
    pub files: Vec<LostFile>,
    /// Files that no tree has a name for, as they are in the trash or only open.
    pub nameless: LostBlocks,
    /// The paths that those of them had which are in the trash.
    pub trashed: BTreeMap<InodeId, Vec<u8>>,
    pub is_partial: bool,
    pub lost_nodes: Vec<LostNode>,
}

impl Damage {
    /// Counts them among the files.
    pub fn list_the_nameless(&mut self) {
        for (id, (index, block)) in std::mem::take(&mut self.nameless) {
            let path = match self.trashed.get(&id) {
                Some(path) => [path, &b" (in the trash)"[..]].concat(),
                None => format!("(inode {id})").into_bytes(),
            };
            let (path, offset) = (path.into(), index * BLOCK);
            self.files.push(LostFile { path, is_rooted: false, offset, block });
        }
    }
}

/// One lost block of each file: its index in the file, and its address.
type LostBlocks = BTreeMap<InodeId, (u64, VirtualBlock)>;

struct Path {
    path: Vec<u8>,
    /// It starts at the root.
    is_rooted: bool,
    /// The file has only a name in the trash.
    is_trashed: bool,
}

impl Fs {
    /// Finds out what the loss of some stripes has cost.
    pub async fn damaged_files(&self, lost: &LostStripes) -> Result<DamagedFiles> {
        if lost.count == 0 {
            return Ok(DamagedFiles::default());
        }
        let mut damage = self.find_damage(lost).await?;
        damage.list_the_nameless();
        let Damage { files, is_partial, lost_nodes, .. } = damage;
        let files = files.into_iter().map(|file| file.path.into()).collect();
        Ok(DamagedFiles { files, more_files: is_partial, lost_nodes: lost_nodes.len() as u64 })
    }

    pub(super) async fn find_damage(&self, lost: &LostStripes) -> Result<Damage> {
        self.on_one_commit(|_, superblock| Box::pin(self.damage_in(superblock, lost))).await
    }

    /// A file that several trees share unchanged is named once, in the newest that has a name for it.
    async fn damage_in(&self, superblock: &Superblock, lost: &LostStripes) -> Result<Damage> {
        let (mut damage, mut entered) = (Damage::default(), FxHashSet::default());
        let mut named = BTreeSet::new();
        // For each nameless file, the nodes that have no lost block of it.
        let mut sound = BTreeMap::<InodeId, FxHashSet<VirtualBlock>>::new();
        let count_lost = |visit: Visit<'_>| {
            if let Visit::Lost(node) = visit {
                damage.lost_nodes.push(node);
            }
            true
        };
        self.nodes().walk(&superblock.catalog.tree, EVERYTHING, count_lost).await?;
        for CommittedTree { tree, path: top } in self.trees_of(superblock).await? {
            if damage.is_partial {
                break;
            }
            let mut files =
                self.lost_blocks((&tree, EVERYTHING), lost, &mut entered, &mut damage).await?;
            // That walk passes over the nodes which a newer tree has too, where a file had no name.
            for id in damage.nameless.keys() {
                let (map, sound) = (Table::Chunk.of(*id), sound.entry(*id).or_default());
                let (within, mut apart) = ((&tree, keys::borrowed(&map)), Damage::default());
                for (id, place) in self.lost_blocks(within, lost, sound, &mut apart).await? {
                    files.insert(id, place);
                    sound.clear();
                }
            }
            let mut paths = self.paths(&tree, files.keys().copied().collect()).await?;
            for (id, (index, block)) in files {
                let Some(Path { path, is_rooted, .. }) = paths.remove(&id).filter(|path| {
                    if path.is_trashed && top.is_empty() {
                        damage.trashed.insert(id, path.path.clone());
                    }
                    !path.is_trashed
                }) else {
                    if !named.contains(&(id, block)) {
                        damage.nameless.insert(id, (index, block));
                    }
                    continue;
                };
                damage.nameless.remove(&id);
                named.insert((id, block));
                let path = [&top[..], &path].concat().into();
                damage.files.push(LostFile { path, is_rooted, offset: index * BLOCK, block });
            }
        }
        Ok(damage)
    }

    async fn lost_blocks(
        &self,
        (tree, range): (&Tree, Range<&[u8]>),
        lost: &LostStripes,
        entered: &mut FxHashSet<VirtualBlock>,
        damage: &mut Damage,
    ) -> Result<LostBlocks> {
        let mut suspects = Vec::new();
        let visit = |visit: Visit<'_>| {
            match visit {
                Visit::Entry(Entry { key, value }) => {
                    if value.extents.iter().any(|extent| lost.touch(*extent)) {
                        let chunk = Chunk::decode(Some(value)).unwrap_or_default();
                        suspects.push((keys::inode(&key), keys::number(&key), chunk));
                    }
                }
                Visit::Lost(node) => damage.lost_nodes.push(node),
                Visit::Node(extents) => return entered.insert(extents[0].start),
            }
            true
        };
        self.nodes().walk(tree, range, visit).await?;
        // The sound blocks of a lost stripe can still be read.
        let mut files = LostBlocks::new();
        for (file, number, chunk) in suspects {
            if files.contains_key(&file) {
                continue;
            }
            let touched = Vec::from_iter(chunk.pointers().filter(|(_, block)| lost.touch(*block)));
            let extents = Vec::from_iter(touched.iter().map(|(_, block)| *block));
            let block = match self.array().read(&extents).await {
                Ok(_) => continue,
                Err(ArrayError::Lost(block, _)) => block,
                Err(error) => return Err(error.into()),
            };
            damage.is_partial =
                damage.files.len() + damage.nameless.len() + files.len() >= MAX_FILES;
            if damage.is_partial {
                break;
            }
            let bit = touched.iter().find(|(_, it)| it.start == block).map_or(0, |(bit, _)| *bit);
            files.insert(file, (number.saturating_mul(CHUNK_BLOCKS) + u64::from(bit), block));
        }
        Ok(files)
    }

    /// The path of each of these files that has a name outside the trash.
    pub(in crate::fs) async fn live_paths(
        &self,
        tree: &Tree,
        files: BTreeSet<InodeId>,
    ) -> Result<BTreeMap<InodeId, Vec<u8>>> {
        let paths = self.paths(tree, files).await?.into_iter();
        Ok(paths.filter(|(_, path)| !path.is_trashed).map(|(id, path)| (id, path.path)).collect())
    }

    /// One path for each file that has a name, if only in the trash. Nothing points from
    /// a file to its name, so this searches them all, once for each level of directories.
    async fn paths(
        &self,
        tree: &Tree,
        files: BTreeSet<InodeId>,
    ) -> Result<BTreeMap<InodeId, Path>> {
        let (mut names, mut sought) =
            (BTreeMap::<InodeId, (InodeId, Vec<u8>)>::new(), files.clone());
        let (range, trash, mut trashed) =
            (Table::Name.whole(), Table::Trash.whole(), BTreeSet::new());
        for _ in 0..MAX_DEPTH {
            sought.retain(|id| *id != InodeId::ROOT && !names.contains_key(id));
            if sought.is_empty() {
                break;
            }
            let mut parents = BTreeSet::new();
            let visit = |visit: Visit<'_>| {
                if let Visit::Entry(Entry { key, value }) = visit
                    && let Ok(NameEntry { inode, .. }) = decode(&value.bytes)
                    && sought.remove(&inode)
                {
                    names.insert(inode, (keys::inode(&key), keys::rest(&key).to_vec()));
                    parents.insert(keys::inode(&key));
                }
                true
            };
            self.nodes().walk(tree, keys::borrowed(&range), visit).await?;
            let visit = |visit: Visit<'_>| {
                if let Visit::Entry(Entry { value, .. }) = visit
                    && let Ok(Removed { inode, directory, name, .. }) = decode(&value.bytes)
                    && sought.remove(&inode)
                {
                    names.insert(inode, (directory, name.into()));
                    parents.insert(directory);
                    trashed.insert(inode);
                }
                true
            };
            self.nodes().walk(tree, keys::borrowed(&trash), visit).await?;
            sought = parents;
        }
        let path = |mut id: InodeId| {
            let (mut parts, is_trashed) = (Vec::new(), trashed.contains(&id));
            while let Some((parent, name)) = names.get(&id).filter(|_| parts.len() < MAX_DEPTH) {
                parts.push(name.clone());
                id = *parent;
            }
            parts.extend((id != InodeId::ROOT).then(|| format!("(inode {id})").into_bytes()));
            parts.reverse();
            Path { path: parts.join(&b'/'), is_rooted: id == InodeId::ROOT, is_trashed }
        };
        Ok(files.into_iter().filter(|id| names.contains_key(id)).map(|id| (id, path(id))).collect())
    }
}
