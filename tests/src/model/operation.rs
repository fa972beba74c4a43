//! The changes that tests make, drawn at random.

use fastrand::Rng;
use raid5_core::fs::{Kind, RenameMode};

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
}

#[derive(Clone, Copy, Debug)]
pub struct Mix {
    /// Beyond this many names, more are removed than made.
    pub names: usize,
    pub file_size: usize,
}

/// A shorter pattern of one seed is the start of a longer one.
pub fn pattern(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length.next_multiple_of(8)];
    Rng::with_seed(seed).fill(&mut bytes);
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
        match random.u8(..24) {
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
            _ => Operation::Write { path, offset, length, seed: random.u64(..) },
        }
    }

    /// The same write, cut short.
    pub fn shortened(&self, length: usize) -> Operation {
        match self.clone() {
            Operation::Write { path, offset, seed, .. } => {
                Operation::Write { path, offset, length, seed }
            }
            other => other,
        }
    }

    /// The bytes of file data that it may need room for.
    pub fn length(&self) -> usize {
        match self {
            Operation::Write { length, .. } | Operation::Allocate { length, .. } => *length,
            _ => 0,
        }
    }
}
