//! Accounts for every byte of the volume, from the metadata of one commit.

use std::collections::BTreeMap;

use crate::format::Extent;
use crate::fs::engine::{Fs, shown_size};
use crate::fs::record::{
    Amount, BLOCK, EVERYTHING, Inode, InodeId, Result, SpaceUse, Superblock, Table, keys,
};
use crate::placement::Space;
use crate::tree::Visit;

/// So many runs of blocks are in memory at once. A volume in more pieces takes several passes.
const MAX_RUNS: usize = 1 << 18;
const MAX_USERS: usize = 100_000;

/// A set of blocks, as the start and the end of each run.
#[derive(Default)]
struct Runs(BTreeMap<u64, u64>);

/// The blocks from `start` on that a pass has met. It lowers `end` when they get too many.
struct Pass {
    start: u64,
    end: u64,
    named: Runs,
    all: Runs,
}

impl Runs {
    fn add(&mut self, mut start: u64, mut end: u64) {
        while let Some((&first, &last)) =
            self.0.range(..=end).next_back().filter(|(_, last)| **last >= start)
        {
            self.0.remove(&first);
            (start, end) = (start.min(first), end.max(last));
        }
        self.0.insert(start, end);
    }

    fn cut(&mut self, end: u64) {
        self.0.split_off(&end);
        self.0.values_mut().next_back().into_iter().for_each(|last| *last = end.min(*last));
    }

    fn bytes(&self) -> u64 {
        self.0.iter().map(|(start, end)| (end - start) * BLOCK).sum()
    }
}

impl Pass {
    fn from(start: u64) -> Pass {
        Pass { start, end: u64::MAX, named: Runs::default(), all: Runs::default() }
    }

    fn add(&mut self, extent: Extent, is_named: bool, most: usize) {
        let (start, end) = (
            extent.start.0.max(self.start),
            extent.start.0.saturating_add(extent.len.into()).min(self.end),
        );
        if start < end {
            self.all.add(start, end);
            is_named.then(|| self.named.add(start, end));
        }
        let full = [&self.named, &self.all].into_iter().find(|runs| runs.0.len() > most);
        if let Some(&end) = full.and_then(|runs| runs.0.keys().nth(most / 2)) {
            self.end = end;
            self.named.cut(self.end);
            self.all.cut(self.end);
        }
    }
}

impl Fs {
    /// Also gives what each user owns, as a quota counts it. It reads all the metadata of the live files.
    pub async fn space_use(&self) -> Result<(SpaceUse, BTreeMap<u32, Amount>)> {
        self.settled_usage().await;
        // A volume that cannot commit is measured as it last did.
        let _ = self.commit().await;
        self.on_one_commit(|_, superblock| {
            Box::pin(self.space_use_of(superblock, self.array().space()))
        })
        .await
    }

    async fn space_use_of(
        &self,
        superblock: &Superblock,
        space: Space,
    ) -> Result<(SpaceUse, BTreeMap<u32, Amount>)> {
        let (mut found, mut users) = (SpaceUse::default(), BTreeMap::<u32, Amount>::new());
        let (mut nameless, mut pass) = (Vec::<InodeId>::new(), Pass::from(0));
        let add_chunk =
            |pass: &mut Pass, nameless: &[InodeId], key: &[u8], extents: Vec<Extent>| {
                let is_named = nameless.binary_search(&keys::inode(key)).is_err();
                extents.into_iter().for_each(|extent| pass.add(extent, is_named, MAX_RUNS));
            };
        for (tree, is_live) in [(&superblock.catalog.tree, false), (&superblock.tree, true)] {
            let visit = |visit: Visit<'_>| {
                match visit {
                    Visit::Node(extents) => {
                        found.metadata +=
                            extents.iter().map(|it| u64::from(it.len) * BLOCK).sum::<u64>()
                    }
                    Visit::Entry(entry)
                        if is_live && Table::of_key(&entry.key) == Some(Table::Inode) =>
                    {
                        let Ok(inode) = Inode::decode(&entry.value.bytes) else { return true };
                        nameless.extend(
                            (inode.links == 0 && inode.blocks > 0).then(|| keys::inode(&entry.key)),
                        );
                        if users.len() < MAX_USERS || users.contains_key(&inode.uid) {
                            let sum = users.entry(inode.uid).or_default();
                            *sum = sum.plus(Amount::of(&inode));
                        }
                    }
                    Visit::Entry(entry) if is_live => {
                        add_chunk(&mut pass, &nameless, &entry.key, entry.value.extents)
                    }
                    _ => {}
                }
                true
            };
            self.nodes().walk(tree, EVERYTHING, visit).await?;
        }
        loop {
            (found.files, found.trash) = (
                found.files + pass.named.bytes(),
                found.trash + pass.all.bytes() - pass.named.bytes(),
            );
            if pass.end == u64::MAX {
                break;
            }
            pass = Pass::from(pass.end);
            let visit = |visit: Visit<'_>| {
                if let Visit::Entry(entry) = visit {
                    add_chunk(&mut pass, &nameless, &entry.key, entry.value.extents);
                }
                true
            };
            self.nodes()
                .walk(&superblock.tree, keys::borrowed(&Table::Chunk.whole()), visit)
                .await?;
        }
        users.retain(|_, amount| amount.files > 0);
        let live = found.files + found.trash + found.metadata;
        let (used, size) = (live.max(space.live * BLOCK), (space.live + space.free) * BLOCK);
        let preallocated = (superblock.counters.reserved * BLOCK).min(size.saturating_sub(used));
        let free = shown_size(space).saturating_sub(used + preallocated);
        let reserve = size.saturating_sub(used + preallocated + free);
        Ok((SpaceUse { snapshots: used - live, preallocated, free, reserve, size, ..found }, users))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::format::VirtualBlock;

    #[test]
    fn passes_count_each_block_once_however_few_runs_they_keep() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut extent = |_| {
            (
                Extent {
                    start: VirtualBlock(random.u64(..9000)),
                    len: random.u32(1..20),
                    birth: Default::default(),
                },
                random.bool(),
            )
        };
        let extents = Vec::from_iter((0..600).map(&mut extent));
        let count = |only_named: bool| {
            let chosen = extents.iter().filter(|(_, is_named)| *is_named || !only_named);
            BTreeSet::from_iter(
                chosen.flat_map(|(it, _)| it.start.0..it.start.0 + u64::from(it.len)),
            )
            .len() as u64
                * BLOCK
        };
        let (mut start, mut sums) = (0, (0, 0));
        while start < u64::MAX {
            let mut pass = Pass::from(start);
            extents.iter().for_each(|(extent, is_named)| pass.add(*extent, *is_named, 8));
            (start, sums) = (pass.end, (sums.0 + pass.named.bytes(), sums.1 + pass.all.bytes()));
        }
        assert_eq!(sums, (count(true), count(false)));
    }
}
