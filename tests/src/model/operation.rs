//! The changes that tests make, drawn at random.

use fastrand::Rng;
use raid5_core::block::BLOCK_SIZE;
use raid5_core::fs::{Kind, RenameMode};

use super::history::SNAPSHOTS;
use super::{Model, Path};

#[derive(Clone, Debug)]
pub enum Operation {
    Create {
        path: Path,
        kind: Kind,
    },
    Link {
        from: Path,
        to: Path,
    },
    Remove {
        path: Path,
        as_directory: bool,
    },
    Rename {
        from: Path,
        to: Path,
        mode: RenameMode,
    },
    Write {
        path: Path,
        offset: usize,
        length: usize,
        seed: u64,
    },
    Truncate {
        path: Path,
        size: usize,
    },
    Punch {
        path: Path,
        offset: usize,
        length: usize,
    },
    Allocate {
        path: Path,
        offset: usize,
        length: usize,
        keep_size: bool,
    },
    Chmod {
        path: Path,
        mode: u16,
    },
    /// No length removes it.
    SetXattr {
        path: Path,
        name: Vec<u8>,
        length: Option<usize>,
    },
    /// Each end is a path and an offset. The source may be in a snapshot.
    Copy {
        from: (Path, usize),
        to: (Path, usize),
        length: usize,
    },
    TakeSnapshot {
        name: u8,
    },
    DeleteSnapshot {
        name: u8,
    },
    RollBack {
        to: u8,
        saved: u8,
    },
    /// The limits say after how many entries a crash ends these two.
    Undelete {
        path: Path,
        limit: usize,
    },
    EmptyTrash {
        limit: usize,
    },
}

#[derive(Clone, Copy, Debug)]
pub struct Mix {
    /// Beyond this many names, more are removed than made.
    pub names: usize,
    pub file_size: usize,
    /// No more are taken than this.
    pub snapshots: usize,
}

/// Who removes a path. Most are removed by one program.
pub fn remover(path: &[u8]) -> u32 {
    1 + u32::from(path.last().is_some_and(|name| name % 4 == 0))
}

/// A shorter pattern of one seed is the start of a longer one.
pub fn pattern(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length.next_multiple_of(8)];
    Rng::with_seed(seed).fill(&mut bytes);
    // Three in four compress, each by another amount.
    let kept = [64, 2, 16, 44][seed as usize % 4];
    bytes
        .chunks_mut(64)
        .filter_map(|run| run.get_mut(kept..))
        .for_each(|rest| rest.fill(seed as u8));
    bytes.truncate(length);
    bytes
}

/// Favours the edges of blocks, chunks and inline files.
fn position(random: &mut Rng, limit: usize) -> usize {
    let position = match random.u8(..6) {
        0 => random.usize(..3000),
        1 => 2047 + random.usize(..3),
        2 | 3 => random.usize(..=limit) / 4096 * 4096,
        4 => (random.usize(..=limit) & !((512 << 10) - 1)).saturating_sub(random.usize(..5000)),
        _ => random.usize(..=limit),
    };
    position.min(limit)
}

impl Operation {
    /// Mostly valid in `model`, and sometimes not.
    pub fn random(random: &mut Rng, model: &Model, mix: Mix) -> Operation {
        let pick = |random: &mut Rng, kind: Option<Kind>| {
            let kind = kind.filter(|_| random.u8(..20) > 0);
            let paths =
                model.paths().filter(|path| kind.is_none_or(|kind| model.kind(path) == Some(kind)));
            random.choice(paths.collect::<Vec<_>>()).cloned().unwrap_or_default()
        };
        let fresh = |random: &mut Rng| {
            [pick(random, Some(Kind::Directory)), vec![random.u8(b'a'..=b'z')]].concat()
        };
        let named = |random: &mut Rng| {
            Some(pick(random, None))
                .filter(|path| !path.is_empty())
                .unwrap_or_else(|| fresh(random))
        };
        let (path, offset) = (pick(random, Some(Kind::File)), position(random, mix.file_size));
        let length = position(random, mix.file_size / 3).max(1);
        let crowded = model.paths().count() > mix.names;
        match random.u8(..30) {
            0..=3 if !crowded => Operation::Create { path: fresh(random), kind: Kind::File },
            4 if !crowded => {
                let kind = [Kind::Directory, Kind::Directory, Kind::Symlink, Kind::Fifo]
                    [random.usize(..4)];
                Operation::Create { path: fresh(random), kind }
            }
            5 if !crowded => Operation::Link { from: path, to: fresh(random) },
            0..=7 => {
                let path = named(random);
                let as_directory =
                    (model.kind(&path) == Some(Kind::Directory)) != (random.u8(..10) == 0);
                Operation::Remove { path, as_directory }
            }
            8 | 9 => {
                let mode = [RenameMode::Replace, RenameMode::NoReplace, RenameMode::Exchange]
                    [random.usize(..3)];
                let to = if random.bool() { fresh(random) } else { named(random) };
                Operation::Rename { from: named(random), to, mode }
            }
            10 | 11 => Operation::Truncate { path, size: offset },
            12 => Operation::Punch { path, offset, length },
            13 => Operation::Allocate { path, offset, length, keep_size: random.bool() },
            14 => Operation::Chmod { path: pick(random, None), mode: random.u16(..0o1000) },
            15 | 16 => {
                let length =
                    [None, Some(0), Some(4000), Some(random.usize(..9000))][random.usize(..4)];
                let name = [&b"user.a"[..], b"user.ab"][random.usize(..2)].to_vec();
                Operation::SetXattr { path: pick(random, None), name, length }
            }
            17 | 18 => Operation::random_copy(random, model, (path, offset), mix),
            19 | 20 if mix.snapshots > 0 => Operation::random_on_snapshots(random, model, mix),
            21 | 22 if let Some(mut path) = random.choice(model.trash_paths()) => {
                match random.u8(..12) {
                    0 => Operation::EmptyTrash { limit: usize::MAX },
                    choice => {
                        path.truncate(if choice < 5 {
                            random.usize(..=path.len())
                        } else {
                            path.len()
                        });
                        Operation::Undelete { path, limit: usize::MAX }
                    }
                }
            }
            _ => Operation::Write { path, offset, length, seed: random.u64(..) },
        }
    }

    /// Mostly one that can share blocks.
    fn random_copy(random: &mut Rng, model: &Model, mut to: (Path, usize), mix: Mix) -> Operation {
        let (top, model) = match random.choice(model.snapshots()).filter(|_| random.bool()) {
            Some((name, snapshot)) => (vec![SNAPSHOTS, *name], &**snapshot),
            None => (Path::new(), model),
        };
        let size = |path: &Path| model.file(path).map_or(0, |file| file.data.len());
        let source = random.choice(Vec::from_iter(model.paths().filter(|path| size(path) > 0)));
        let source = source.cloned().unwrap_or_default();
        let mut offset = position(random, size(&source));
        match random.u8(..4) {
            0 => {}
            1 => (offset, to.1) = (0, 0),
            _ => to.1 = to.1 / BLOCK_SIZE * BLOCK_SIZE + offset % BLOCK_SIZE,
        }
        let length = if random.bool() { size(&source) } else { position(random, mix.file_size) };
        let length = length.min((mix.file_size * 4 / 3).saturating_sub(to.1));
        Operation::Copy { from: ([top, source].concat(), offset), to, length }
    }

    fn random_on_snapshots(random: &mut Rng, model: &Model, mix: Mix) -> Operation {
        let (fresh, is_full) = (random.u8(b'a'..=b'z'), model.snapshots().len() >= mix.snapshots);
        let name = random.choice(model.snapshots().keys()).copied();
        let name = name.filter(|_| random.u8(..20) > 0).unwrap_or(fresh);
        match random.u8(..6) {
            0 if !is_full => Operation::RollBack { to: name, saved: fresh },
            1..=4 if !is_full => Operation::TakeSnapshot { name: fresh },
            _ => Operation::DeleteSnapshot { name },
        }
    }

    /// Whether it is durable once it has succeeded.
    pub fn commits(&self) -> bool {
        use Operation::*;
        matches!(self, TakeSnapshot { .. } | DeleteSnapshot { .. } | RollBack { .. })
    }

    /// Whether some of it may take effect although it fails for lack of servers.
    pub fn may_outlast_failure(&self) -> bool {
        self.commits() || matches!(self, Operation::Undelete { .. } | Operation::EmptyTrash { .. })
    }

    /// What a crash may leave of it in `model`, short of all. A write to a nearly full volume goes
    /// in pieces, and a copy shares the whole blocks between its two ends apart from them.
    pub fn parts(&self, model: &Model) -> Vec<Operation> {
        let blocks = |first: usize| (first..self.length()).step_by(BLOCK_SIZE);
        let lengths: Vec<_> = match self {
            Operation::Copy { to, .. } => {
                blocks(BLOCK_SIZE).chain(blocks(BLOCK_SIZE - to.1 % BLOCK_SIZE)).collect()
            }
            Operation::Undelete { .. } | Operation::EmptyTrash { .. } => {
                (1..model.trash_paths().len()).collect()
            }
            _ => blocks(BLOCK_SIZE).collect(),
        };
        lengths.into_iter().map(|length| self.shortened(length)).collect()
    }

    /// The same, cut short.
    pub fn shortened(&self, length: usize) -> Operation {
        match self.clone() {
            Operation::Write { path, offset, seed, .. } => {
                Operation::Write { path, offset, length, seed }
            }
            Operation::Copy { from, to, .. } => Operation::Copy { from, to, length },
            Operation::Undelete { path, .. } => Operation::Undelete { path, limit: length },
            Operation::EmptyTrash { .. } => Operation::EmptyTrash { limit: length },
            other => other,
        }
    }

    /// The bytes of file data that it may need room for.
    pub fn length(&self) -> usize {
        match self {
            Operation::Write { length, .. }
            | Operation::Allocate { length, .. }
            | Operation::Copy { length, .. } => *length,
            _ => 0,
        }
    }
}
