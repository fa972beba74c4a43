//! Measures what emptying the trash would free. Blocks that a snapshot or a copy holds would stay.

use crate::fs::engine::{ENTRY_BYTES, Fs, TrashBasis, TrashSpace};
use crate::fs::record::{BLOCK, Inode, InodeId, Removed, Result, Superblock, Table, decode, keys};
use crate::tree::{Tree, Visit};

/// A block that two files share is seen to be the trash's alone if both are in one group.
const FILES_PER_GROUP: usize = 16_384;

impl Fs {
    /// Does nothing unless the trash or the snapshots have changed. It reads the last commit beside
    /// later ones, which may make it fail, or blur the count until the next time.
    pub async fn measure_trash(&self) -> Result<()> {
        let (Superblock { tree, counters, .. }, catalog) =
            (Superblock::decode(&self.array().trees())?, self.catalog());
        let basis = TrashBasis {
            counters: counters.trash,
            last_snapshot: catalog.head.serial,
            snapshots: catalog.kept.len() + catalog.deleted.len(),
        };
        if self.trash_space().basis == basis {
            return Ok(());
        }
        let mut blocks = 0;
        if counters.trash.entries > 0 {
            for group in self.trashed_files(&tree).await?.chunks(FILES_PER_GROUP) {
                let ranges = Vec::from_iter(group.iter().map(|id| Table::Chunk.of(*id)));
                blocks += self
                    .nodes()
                    .exclusive_data(&tree, ranges.iter().map(keys::borrowed).collect())
                    .await?;
            }
        }
        self.set_trash_space(TrashSpace { basis, bytes: blocks * BLOCK });
        Ok(())
    }

    /// Those that have blocks, and no name outside the trash.
    async fn trashed_files(&self, tree: &Tree) -> Result<Vec<InodeId>> {
        let (mut listed, range) = (Vec::new(), Table::Trash.whole());
        let visit = |visit: Visit<'_>| {
            if let Visit::Entry(entry) = visit
                && let Ok(Removed { inode, bytes, .. }) = decode(&entry.value.bytes)
                && bytes > ENTRY_BYTES
            {
                listed.push(inode);
            }
            true
        };
        self.nodes().walk(tree, keys::borrowed(&range), visit).await?;
        listed.sort_unstable();
        listed.dedup();
        let mut files = Vec::new();
        for id in listed {
            let Some(value) = self.nodes().get(tree, &Table::Inode.key(id, &[])).await? else {
                continue;
            };
            files.extend((decode::<Inode>(&value.bytes)?.links == 0).then_some(id));
            tokio::task::coop::consume_budget().await;
        }
        Ok(files)
    }
}
