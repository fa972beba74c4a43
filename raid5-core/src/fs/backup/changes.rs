//! Lists by their paths the files that differ between two snapshots, or between one and the present.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;

use super::error::Result;
use super::reports::{Change, ChangeKind, Changes};
use crate::fs::engine::{Catalog, Fs};
use crate::fs::record::{
    self, FsError, Inode, InodeId, Kind, NameEntry, Superblock, Table, Time, decode, keys,
};
use crate::tree::{Difference, Tree, Value};

/// So many changed inodes are looked at, and as many changed names.
const MAX_DIFFERENCES: usize = 100_000;

/// A name that only one of the trees has.
struct Named {
    directory: InodeId,
    name: Bytes,
    id: InodeId,
    inode: Inode,
}

/// A rollback gives the numbers of inodes out again.
fn identity(id: InodeId, inode: &Inode) -> (InodeId, u8, Option<Time>) {
    (id, inode.kind as u8, inode.extras.born)
}

/// Leaves out what a read changes, and for a file that `is_renamed` also what that does.
fn substance(mut inode: Inode, is_renamed: bool) -> Inode {
    inode.extras.project = None;
    let (accessed, era, next_child, trashed, generation) = Default::default();
    let inode = Inode { accessed, era, next_child, trashed, generation, ..inode };
    if is_renamed { Inode { changed: accessed, parent: InodeId(0), ..inode } } else { inode }
}

impl Fs {
    /// The paths take about `max_bytes` at most.
    pub async fn changes(
        &self,
        from: &Bytes,
        to: Option<&Bytes>,
        max_bytes: usize,
    ) -> Result<Changes> {
        let serials = (
            self.named(from)?.label.serial,
            to.map(|to| self.named(to)).transpose()?.map(|it| it.label.serial),
        );
        if to.is_none() {
            self.commit().await?;
        }
        let mut found = self
            .on_one_commit(|_, superblock| Box::pin(self.changes_in(superblock, serials)))
            .await?;
        let fits = |bytes: &mut usize, it: &Change| {
            *bytes += 16 + it.path.len() + it.from.as_ref().map_or(0, Bytes::len);
            (*bytes <= max_bytes).then_some(())
        };
        let count = found.changes.iter().scan(0, fits).count();
        found.is_partial |= found.changes.drain(count..).len() > 0;
        Ok(found)
    }

    async fn named_in(
        &self,
        tree: &Tree,
        key: &Bytes,
        value: Option<Value>,
    ) -> record::Result<Option<Named>> {
        let Some(value) = value else { return Ok(None) };
        let NameEntry { inode: id, .. } = decode(&value.bytes)?;
        let inode =
            self.nodes().get(tree, &Table::Inode.key(id, &[])).await?.ok_or(FsError::Damaged)?;
        let (directory, name) = (keys::inode(key), Bytes::copy_from_slice(keys::rest(key)));
        Ok(Some(Named { directory, name, id, inode: Inode::decode(&inode.bytes)? }))
    }

    async fn changes_in(
        &self,
        superblock: &Superblock,
        (from, to): (u64, Option<u64>),
    ) -> record::Result<Changes> {
        let catalog = Catalog::load(self.nodes(), superblock.catalog.clone()).await?;
        let tree = |serial| catalog.kept.get(&serial).map(|it| &it.tree).ok_or(FsError::NotFound);
        let (old, new) = (tree(from)?, to.map_or(Ok(&superblock.tree), tree)?);
        let (names, mut is_partial) = (Table::Name.whole(), false);
        let (mut removed, mut added) = (BTreeMap::<_, Vec<Named>>::new(), Vec::new());
        let differences =
            self.nodes().diff((old, new), keys::borrowed(&names), MAX_DIFFERENCES).await?;
        is_partial |= differences.len() == MAX_DIFFERENCES;
        for Difference { key, old: before, new: after } in differences {
            if let Some(named) = self.named_in(old, &key, before).await? {
                removed.entry(identity(named.id, &named.inode)).or_default().push(named);
            }
            added.extend(self.named_in(new, &key, after).await?);
        }
        let pair = |named: Named| {
            (removed.get_mut(&identity(named.id, &named.inode)).and_then(Vec::pop), named)
        };
        let added = Vec::from_iter(added.into_iter().map(pair));
        let renamed = BTreeSet::from_iter(
            added.iter().filter(|(from, _)| from.is_some()).map(|(_, to)| to.id),
        );
        let removed = Vec::from_iter(removed.into_values().flatten());
        let modified = self.modified((old, new), &renamed).await?;
        is_partial |= modified.len() >= MAX_DIFFERENCES;

        let sources = added.iter().filter_map(|(from, _)| from.as_ref()).chain(&removed);
        let old_paths = self.live_paths(old, sources.map(|it| it.directory).collect()).await?;
        let sought = added.iter().map(|(_, it)| it.directory).chain(modified.keys().copied());
        let new_paths = self.live_paths(new, sought.collect()).await?;
        let path = |paths: &BTreeMap<_, Vec<u8>>, it: &Named| match paths.get(&it.directory) {
            Some(directory) => [directory, &b"/"[..], &it.name].concat().into(),
            None => it.name.clone(),
        };
        let mut changes = BTreeMap::new();
        let mut note = |change, kind, path: Bytes, from| {
            _ = changes.insert((path.clone(), change as u8), Change { change, kind, path, from })
        };
        let mut gone =
            BTreeMap::from_iter(removed.iter().map(|it| (path(&old_paths, it), it.inode.kind)));
        for (from, to) in &added {
            let (kind, from, to) =
                (to.inode.kind, from.as_ref().map(|it| path(&old_paths, it)), path(&new_paths, to));
            match from {
                Some(from) if from == to => {}
                Some(from) => note(ChangeKind::Renamed, kind, to, Some(from)),
                // An editor saves a new file over the old one.
                None if gone.get(&to) == Some(&kind) && gone.remove(&to).is_some() => {
                    note(ChangeKind::Modified, kind, to, None)
                }
                None => note(ChangeKind::Added, kind, to, None),
            }
        }
        gone.into_iter().for_each(|(path, kind)| note(ChangeKind::Removed, kind, path, None));
        for (id, kind) in modified {
            note(
                ChangeKind::Modified,
                kind,
                new_paths.get(&id).cloned().unwrap_or_default().into(),
                None,
            );
        }
        Ok(Changes { changes: changes.into_values().collect(), is_partial })
    }

    /// The inodes that have a name in both trees, and differ. Of those that were only read there may be any number.
    async fn modified(
        &self,
        trees: (&Tree, &Tree),
        renamed: &BTreeSet<InodeId>,
    ) -> record::Result<BTreeMap<InodeId, Kind>> {
        let (mut left, mut modified) = (Table::Inode.whole(), BTreeMap::new());
        while modified.len() < MAX_DIFFERENCES {
            let differences = self.nodes().diff(trees, keys::borrowed(&left), 1024).await?;
            let Some(last) = differences.last() else { break };
            left.start = keys::after(&last.key);
            for Difference { key, old, new } in differences {
                let (id, Some((old, new))) = (keys::inode(&key), old.zip(new)) else { continue };
                let [old, new] = [Inode::decode(&old.bytes)?, Inode::decode(&new.bytes)?]
                    .map(|it| substance(it, renamed.contains(&id)));
                if old != new
                    && old.links.min(new.links) > 0
                    && identity(id, &old) == identity(id, &new)
                {
                    modified.insert(id, new.kind);
                }
            }
            tokio::task::yield_now().await;
        }
        Ok(modified)
    }
}
