//! Makes the stream of a snapshot, or of what has changed between two.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use bytes::Bytes;
use tokio::task::JoinHandle;

use super::error::{BackupError, Result};
use super::plan::{Planned, Planner};
use super::reports::{SendRequest, Sent};
use super::stream::{Encoder, Header, Record};
use crate::array::ArrayError;
use crate::fs::engine::Fs;
use crate::fs::record::{BLOCK, InodeId, Mask, Snapshot, chunk};

/// The blocks that one read asks for, and the records that wait for it.
const PIECE_BLOCKS: u64 = 256;
const PIECE_RECORDS: usize = 1024;
const PIECE_BYTES: usize = 512 << 10;
const MAX_PIECES_AHEAD: u64 = 16;
/// So many files with lost blocks are named.
const MAX_NAMED: usize = 1000;

/// Records, and the read of their blocks. A block that is lost is `None`.
struct Piece(Vec<Record>, JoinHandle<Option<std::result::Result<Vec<Option<Bytes>>, ArrayError>>>);

pub struct Sender {
    fs: Arc<Fs>,
    /// The snapshot, and then its base.
    serials: Vec<u64>,
    planner: Planner,
    after: Option<Bytes>,
    pieces: VecDeque<Piece>,
    encoder: Encoder,
    has_ended: bool,
    estimate: u64,
    sent: Sent,
    damaged: BTreeSet<InodeId>,
    _places: tokio::sync::OwnedRwLockReadGuard<()>,
}

impl Drop for Piece {
    fn drop(&mut self) {
        self.1.abort();
    }
}

impl Fs {
    pub(super) fn named(&self, name: &Bytes) -> Result<Arc<Snapshot>> {
        self.catalog().named(name).cloned().ok_or_else(|| BackupError::NoSnapshot(name.clone()))
    }
}

impl Sender {
    pub async fn start(fs: Arc<Fs>, request: SendRequest) -> Result<Sender> {
        let SendRequest { from, name, after, whole } = request;
        let _places = fs.keep_places().await;
        let (snapshot, base) = (fs.named(&name)?, from.map(|from| fs.named(&from)).transpose()?);
        let (serial, source) = (snapshot.label.serial, fs.volume());
        let old = base.as_ref().map(|base| base.label.serial);
        let mut planner = Planner::new(&fs, (old, serial), &whole);
        let estimate = match &base {
            Some(base) => planner.survey(&fs, base, serial, &whole).await?,
            None => fs.usage().used,
        };
        let header = Header {
            source,
            id: snapshot.id(source),
            name,
            time: snapshot.label.time,
            period: snapshot.label.period,
            base: base.map(|base| (base.id(source), base.label.name.clone())),
            next_inode: snapshot.counters.next_inode,
            next_trash: snapshot.counters.trash.next,
            after: after.clone(),
            whole,
            gaps: snapshot.lineage.gaps.clone(),
        };
        let mut encoder = Encoder::new();
        encoder.put(&Record::Header(Box::new(header)), &[]);
        let (serials, (pieces, sent, damaged)) =
            ([serial].into_iter().chain(old).collect(), Default::default());
        Ok(Sender {
            fs,
            serials,
            planner,
            after,
            pieces,
            encoder,
            has_ended: false,
            estimate,
            sent,
            damaged,
            _places,
        })
    }

    /// About how many bytes the whole stream has. For a full one, it is what the volume uses.
    pub fn estimate(&self) -> u64 {
        self.estimate
    }

    /// Starts to read the blocks of the next records. Says whether there were any.
    async fn read_ahead(&mut self) -> Result<bool> {
        let (mut records, mut slots, mut bytes) = (Vec::new(), Vec::new(), 0);
        while slots.len() < PIECE_BLOCKS as usize
            && records.len() < PIECE_RECORDS
            && bytes < PIECE_BYTES
        {
            let Some((record, own)): Option<Planned> = self.planner.next(&self.fs).await? else {
                break;
            };
            // What the receiver has is planned all the same, as later records may point to its blocks.
            if self
                .after
                .as_ref()
                .is_none_or(|after| record.key().is_some_and(|key| key[..] > after[..]))
            {
                bytes += if let Record::Put(_, value) = &record { value.len() } else { 0 };
                records.push(record);
                slots.extend(own);
            }
        }
        if records.is_empty() {
            return Ok(false);
        }
        let fs = self.fs.clone();
        let read = self.fs.array().spawn(async move { fs.read_what_is_left(slots).await });
        self.pieces.push_back(Piece(records, read));
        Ok(true)
    }

    /// The next bytes, of which there are up to 2 MiB.
    pub async fn next(&mut self) -> Result<Option<Bytes>> {
        let ahead = (self.fs.array().memory().streams() / (PIECE_BLOCKS * BLOCK))
            .clamp(2, MAX_PIECES_AHEAD);
        while !self.has_ended && self.encoder.waiting() < PIECE_BYTES / 2 {
            while self.pieces.len() < ahead as usize && self.read_ahead().await? {}
            match self.pieces.pop_front() {
                Some(piece) => self.encode(piece).await?,
                None => {
                    self.encoder.put(&Record::End, &[]);
                    self.has_ended = true;
                }
            }
        }
        let bytes = self.encoder.take();
        self.sent.bytes += bytes.len() as u64;
        Ok(Some(bytes).filter(|bytes| !bytes.is_empty()))
    }

    async fn encode(&mut self, mut piece: Piece) -> Result<()> {
        let mut blocks =
            (&mut piece.1).await.ok().flatten().ok_or(ArrayError::Deposed)??.into_iter();
        // Had either gone, its blocks would seem lost, and their addresses would tell nothing.
        self.serials.iter().try_for_each(|serial| self.fs.kept(*serial).map(drop))?;
        for mut record in std::mem::take(&mut piece.0) {
            let mut own = Vec::new();
            if let Record::Chunk(change) = &mut record {
                let mut lost: Mask = 0;
                for (bit, block) in chunk::bits(change.written).zip(&mut blocks) {
                    lost |= Mask::from(block.is_none()) << bit;
                    own.extend(block);
                }
                (change.written, change.lost, change.unread) =
                    (change.written & !lost, lost & !change.unread, lost & change.unread);
                self.sent.lost_bytes += u64::from(lost.count_ones()) * BLOCK;
                self.damaged.extend(
                    (lost != 0 && self.damaged.len() < MAX_NAMED).then_some(change.chunk.0),
                );
            }
            self.encoder.put(&record, &own);
        }
        Ok(())
    }

    /// For after the last bytes.
    pub async fn finish(self) -> Result<Sent> {
        Ok(Sent { lost_files: self.fs.names_in(self.serials[0], self.damaged).await?, ..self.sent })
    }
}

impl Fs {
    /// A path for each of these files of a snapshot.
    pub(super) async fn names_in(
        &self,
        serial: u64,
        files: BTreeSet<InodeId>,
    ) -> Result<Vec<Bytes>> {
        let mut paths = self.live_paths(&self.kept(serial)?.tree, files.clone()).await?;
        let path = |id| paths.remove(&id).unwrap_or_else(|| format!("(inode {id})").into_bytes());
        Ok(files
            .into_iter()
            .map(path)
            .map(|mut path| {
                path.truncate(4096);
                path.into()
            })
            .collect())
    }
}
