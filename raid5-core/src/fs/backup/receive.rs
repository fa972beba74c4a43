//! Puts the records of a stream into the snapshot that is being received, a batch with each commit.
//!
//! A record sets what it names, whatever was there. So one that a resumed stream repeats does no harm.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use tokio::task::JoinHandle;

use super::error::{BackupError, Result, insist};
use super::reports::Received;
use super::stream::{ChunkChange, Decoder, Header, Record, Share};
use crate::array::ArrayError;
use crate::block::BLOCK_SIZE;
use crate::fs::engine::{Batch, Cost, Fs, SnapshotOp};
use crate::fs::record::{
    BLOCK, CHUNK_BLOCKS, Chunk, Delta, FilePlace, FsError, GROUP_BLOCKS, Gaps, INCOMING_NAME,
    InodeId, Key, KeyChange, Lineage, Mask, Slot, Snapshot, Standing, Table, chunk, require,
};

/// What a pointer to a block takes at most, in memory and in the tree.
const POINTER_BYTES: u64 = 32;
const MAX_NAMED: usize = 1000;

/// The records that one commit takes.
#[derive(Default)]
struct Part {
    batch: Batch,
    /// They follow in a commit of their own, as the blocks that they point to may be in this one.
    shares: Vec<(FilePlace, Vec<Share>)>,
    lost: Vec<FilePlace>,
    /// They are lost unless the base has them.
    unread: Vec<(FilePlace, Mask)>,
    last: Key,
}

/// The snapshot that a stream goes into, and its base, by their serial numbers.
#[derive(Clone, Copy)]
pub struct Destination {
    pub serial: u64,
    pub base: Option<u64>,
}

pub struct Receiver {
    fs: Arc<Fs>,
    makes_replica: bool,
    decoder: Decoder,
    begun: Option<(Header, Destination)>,
    part: Part,
    /// The commit of the last part goes on while the next one arrives.
    committing: Option<JoinHandle<Option<Result<()>>>>,
    damaged: BTreeSet<InodeId>,
}

impl Drop for Receiver {
    fn drop(&mut self) {
        self.committing.iter().for_each(JoinHandle::abort);
    }
}

impl Part {
    fn record(&mut self, key: Key, change: KeyChange) {
        let mut one = Batch::default();
        one.record(key, change);
        let mut cost = self.batch.cost_of(&one);
        // The base keeps all that is replaced.
        cost.growth = cost.memory;
        self.batch.cost = self.batch.cost + cost;
        one.changes.into_iter().for_each(|(key, change)| self.batch.record(key, change));
    }

    fn add_chunk(&mut self, change: ChunkChange, data: &Bytes) {
        let pages = data.chunks(BLOCK_SIZE).map(|page| data.slice_ref(page));
        let mut delta = Delta::holes(change.holes);
        // Reserved, they read as zeros and still count among the file's blocks.
        delta.absorb(Delta::reserving(change.reserved | change.lost));
        delta.absorb(Delta::writing(chunk::bits(change.written).zip(pages).collect()));
        self.record(change.key(), KeyChange::Chunk(delta));
        self.lost.extend((change.lost != 0).then_some(change.chunk));
        self.unread.extend((change.unread != 0).then_some((change.chunk, change.unread)));
        if !change.shares.is_empty() {
            let blocks: u64 = change.shares.iter().map(|share| u64::from(share.count)).sum();
            self.batch.cost.memory += blocks * POINTER_BYTES;
            self.shares.push((change.chunk, change.shares));
        }
    }
}

impl Receiver {
    /// With `makes_replica`, the volume may have files of its own, or be a replica of another.
    pub fn new(fs: Arc<Fs>, makes_replica: bool) -> Receiver {
        let (decoder, begun, part, committing, damaged) = Default::default();
        Receiver { fs, makes_replica, decoder, begun, part, committing, damaged }
    }

    pub async fn push(&mut self, bytes: &[u8]) -> Result<()> {
        self.decoder.feed(bytes);
        while let Some((record, data)) = self.decoder.take()? {
            record.key().into_iter().for_each(|key| self.part.last = key);
            match record {
                Record::Header(header) => {
                    let destination = self.fs.begin_receiving(&header, self.makes_replica).await?;
                    self.begun = Some((*header, destination));
                }
                Record::Put(key, value) => self.part.record(key.into(), KeyChange::Put(value)),
                Record::Delete(key) => self.part.record(key.into(), KeyChange::Delete),
                Record::Chunk(change) => {
                    self.damaged.extend(
                        (change.lost != 0 && self.damaged.len() < MAX_NAMED)
                            .then_some(change.chunk.0),
                    );
                    self.part.add_chunk(change, &data);
                }
                Record::End => {}
            }
            if self.fs.is_large(self.part.batch.cost) {
                self.commit_part().await?;
            }
        }
        Ok(())
    }

    async fn await_commit(&mut self) -> Result<()> {
        let Some(committing) = &mut self.committing else { return Ok(()) };
        let committed = committing.await;
        self.committing = None;
        committed.ok().flatten().ok_or(ArrayError::Deposed)?
    }

    async fn commit_part(&mut self) -> Result<()> {
        self.await_commit().await?;
        let (fs, part) = (self.fs.clone(), std::mem::take(&mut self.part));
        if let Some((_, destination)) = self.begun.clone().filter(|_| !part.batch.is_empty()) {
            self.committing =
                Some(self.fs.array().spawn(async move { fs.commit_part(destination, part).await }));
        }
        Ok(())
    }

    /// Commits all that has arrived, for a later stream to go on from.
    pub async fn save(&mut self) -> Result<()> {
        self.commit_part().await?;
        self.await_commit().await
    }

    /// For after the last bytes. It checks the snapshot, and shows it. The caller holds `exclusive` for that last step.
    pub async fn finish<Guard>(
        mut self,
        exclusive: impl Future<Output = crate::fs::record::Result<Guard>>,
    ) -> Result<Received> {
        self.save().await?;
        self.decoder.finish()?;
        let (header, destination) = self.begun.take().ok_or(BackupError::NotAStream)?;
        let counters = match self.fs.check_consistency(destination, &header).await {
            Err(error @ BackupError::Unsound(_)) => {
                return self.fs.abort_receiving().await.and(Err(error));
            }
            counters => counters?,
        };
        let gaps = self.fs.kept(destination.serial)?.lineage.gaps.clone();
        self.damaged
            .extend(gaps.ranges().iter().flat_map(|chunks| [chunks.start().0, chunks.end().0]));
        let lost_files =
            self.fs.names_in(destination.serial, std::mem::take(&mut self.damaged)).await?;
        let _exclusive = exclusive.await?;
        let received =
            self.fs.adopt(destination.serial, &header, counters, self.makes_replica).await?;
        Ok(Received { bytes: self.decoder.length(), lost_files, ..received })
    }
}

impl Fs {
    async fn begin_receiving(&self, header: &Header, makes_replica: bool) -> Result<Destination> {
        self.require_receptive(header, makes_replica).await?;
        let (catalog, volume) = (self.catalog(), self.volume());
        let find = |(id, name): &(_, Bytes)| {
            catalog
                .listed()
                .find(|it| it.id(volume) == *id)
                .cloned()
                .ok_or_else(|| BackupError::NoBase(name.clone()))
        };
        let from = header.base.as_ref().map(find).transpose()?;
        let (base, base_id) =
            (from.as_ref().map(|it| it.label.serial), header.base.as_ref().map(|(id, _)| *id));
        let inherited = from.as_ref().map(|base| base.lineage.gaps.clone()).unwrap_or_default();
        if let Some(wanted) = &header.after {
            let is_begun = |it: &&Arc<Snapshot>| {
                matches!(&it.lineage.standing, Standing::Incoming { base, after } if *base == base_id && after >= wanted)
                    && it.lineage.id == Some(header.id)
                    && header.whole == inherited
            };
            let serial =
                catalog.incoming().filter(is_begun).ok_or(BackupError::NotBegun)?.label.serial;
            return Ok(Destination { serial, base });
        }
        self.abort_receiving().await?;
        let mut gaps = if header.whole == inherited { Gaps::default() } else { inherited };
        header.gaps.ranges().iter().for_each(|chunks| gaps.add(chunks.clone()));
        let lineage = Lineage {
            id: Some(header.id),
            is_received: true,
            standing: Standing::Incoming { base: base_id, after: Bytes::new() },
            gaps,
            holds: Vec::new(),
        };
        let begin = self.snapshot_op(|op| {
            let catalog = op.state.catalog();
            require(
                catalog.incoming().is_none()
                    && base.is_none_or(|it| catalog.kept.contains_key(&it)),
                FsError::Stale,
            )?;
            let label = op.next_label(INCOMING_NAME, None)?;
            let (counters, left_from, tree) = Default::default();
            let snapshot = Snapshot { label, counters, left_from, tree, lineage: lineage.clone() };
            Ok(SnapshotOp::Receive { snapshot, from: from.clone(), changes: Arc::default() })
        });
        withdrawn_if_stale(begin.await)?;
        let begun = self.catalog().incoming().map(|it| it.label.serial);
        Ok(Destination { serial: begun.ok_or(BackupError::Withdrawn)?, base })
    }

    async fn commit_part(&self, destination: Destination, part: Part) -> Result<()> {
        let Part { batch, shares, mut lost, unread, last } = part;
        for ((file, index), blocks) in unread {
            let chunk = Chunk::decode(
                self.entry_in(destination.serial, &Table::Chunk.numbered(file, index)).await?,
            )?;
            lost.extend((blocks & !chunk.masks().0 != 0).then_some((file, index)));
        }
        if shares.is_empty() {
            return self.commit_received(destination, batch, lost, Some(last)).await;
        }
        self.commit_received(destination, batch, lost, None).await?;
        let (mut copies, _places) = (Part::default(), self.keep_places().await);
        for (chunk, shares) in shares {
            let (delta, lacking) = self.resolve(destination, chunk, &shares).await?;
            copies.lost.extend((lacking != 0).then_some(chunk));
            copies.record(Table::Chunk.numbered(chunk.0, chunk.1), KeyChange::Chunk(delta));
            if self.is_large(copies.batch.cost) {
                self.commit_copies(destination, std::mem::take(&mut copies), None).await?;
            }
        }
        self.commit_copies(destination, copies, Some(last)).await
    }

    async fn commit_copies(
        &self,
        destination: Destination,
        mut copies: Part,
        last: Option<Key>,
    ) -> Result<()> {
        let pages = copies.batch.pages().count() as u64 * BLOCK;
        copies.batch.cost.gross += 2 * copies.batch.cost.memory.saturating_sub(pages);
        self.commit_received(destination, copies.batch, copies.lost, last).await
    }

    /// The last part may not be counted yet, and a commit needs room beside what it leaves.
    fn is_large(&self, cost: Cost) -> bool {
        (cost.gross > 64 * BLOCK && cost.gross >= self.array().space().free * BLOCK / 8)
            || cost.memory >= self.array().memory().batch() / 3 * 2
    }

    /// Also gives the blocks whose sources were lost.
    async fn resolve(
        &self,
        destination: Destination,
        target: FilePlace,
        shares: &[Share],
    ) -> Result<(Delta, Mask)> {
        let (mut slots, mut lacking) = (BTreeMap::new(), 0);
        for Share { first, count, is_of_base, source: (file, start) } in shares.iter().copied() {
            let serial = if is_of_base { destination.base } else { Some(destination.serial) };
            let serial =
                serial.ok_or(BackupError::Unsound("it points into a base, and has none"))?;
            let blocks = start..start + u64::from(count);
            for index in chunk::indices(&blocks) {
                let source = Chunk::decode(
                    self.entry_in(serial, &Table::Chunk.numbered(file, index)).await?,
                )?;
                for bit in chunk::bits(chunk::mask(index, &blocks)) {
                    let to = first + (index * CHUNK_BLOCKS + u64::from(bit) - start) as u8;
                    match source.slot(bit) {
                        Some(slot) => _ = slots.insert(to, slot),
                        None => {
                            insist(
                                self.kept(serial)?.lineage.gaps.contains((file, index)),
                                "it points to blocks that it lacks",
                            )?;
                            lacking |= 1 << to;
                        }
                    }
                }
            }
        }
        self.read_unshareable(destination, target, &mut slots).await?;
        let mut all = Delta::default();
        slots.into_iter().for_each(|(bit, slot)| all.append(bit, slot));
        all.absorb(Delta::reserving(lacking));
        Ok((all, lacking))
    }

    /// Makes pages of the blocks of records, unless they keep their places in a group that has no other.
    async fn read_unshareable(
        &self,
        destination: Destination,
        (file, index): FilePlace,
        slots: &mut BTreeMap<u8, Slot>,
    ) -> Result<()> {
        let record_of = |(bit, slot): (&u8, &Slot)| match slot {
            Slot::Compressed(record, within) => Some((*bit, record.clone(), *within)),
            _ => None,
        };
        let compressed = Vec::from_iter(slots.iter().filter_map(record_of));
        if compressed.is_empty() {
            return Ok(());
        }
        let present = Chunk::decode(
            self.entry_in(destination.serial, &Table::Chunk.numbered(file, index)).await?,
        )?;
        let others = slots.keys().fold(present.compressed(), |left, bit| left & !(1 << bit));
        for group in compressed.chunk_by(|one, other| chunk::group(one.0) == chunk::group(other.0))
        {
            let fits = |(bit, record, within): &(u8, _, u8)| {
                *record == group[0].1 && bit % GROUP_BLOCKS == *within
            };
            if others & chunk::group(group[0].0) != 0 || !group.iter().all(fits) {
                let wanted = Vec::from_iter(group.iter().map(|(bit, ..)| slots[bit].clone()));
                let pages = self.array().with_io_timeout(self.read_slots(&wanted)).await??;
                slots.extend(
                    group.iter().map(|(bit, ..)| *bit).zip(pages.into_iter().map(Slot::Page)),
                );
            }
        }
        Ok(())
    }

    async fn commit_received(
        &self,
        destination: Destination,
        batch: Batch,
        lost: Vec<FilePlace>,
        last: Option<Key>,
    ) -> Result<()> {
        // Read now, so that a lost leaf fails this stream and not every commit after it.
        for key in batch.changes.keys() {
            self.entry_in(destination.serial, key).await?;
            tokio::task::coop::consume_budget().await;
        }
        let (changes, before) = (Arc::new(batch), self.kept(destination.serial)?);
        let commit = self.snapshot_op(|op| {
            let kept = |serial| op.state.catalog().kept.get(&serial).ok_or(FsError::Stale);
            // The batch may point to the blocks of the base.
            destination.base.map(kept).transpose()?;
            let from = kept(destination.serial)?.clone();
            let mut snapshot = Snapshot::clone(&from);
            let Standing::Incoming { after, .. } = &mut snapshot.lineage.standing else {
                return Err(FsError::Stale.into());
            };
            last.iter().for_each(|last| *after = after.clone().max(last.clone().into()));
            lost.iter().for_each(|chunk| snapshot.lineage.gaps.add(*chunk..=*chunk));
            op.effects.own.cost = changes.cost;
            Ok(SnapshotOp::Receive { snapshot, from: Some(from), changes: changes.clone() })
        });
        withdrawn_if_stale(commit.await)?;
        // A commit that is stuck behind a lost node loses this part of its work when that node is cut out.
        let now = self.kept(destination.serial)?;
        if now.tree != before.tree && now.lineage.id == before.lineage.id {
            Ok(())
        } else {
            Err(BackupError::Withdrawn)
        }
    }
}

pub(super) fn withdrawn_if_stale(outcome: crate::fs::record::Result<()>) -> Result<()> {
    outcome.map_err(
        |error| if error == FsError::Stale { BackupError::Withdrawn } else { error.into() },
    )
}
