//! The calls that the checker makes, and what one machine would answer to them.

use std::collections::BTreeMap;

use twox_hash::XxHash3_128;

pub const FILE_MODE: u16 = 0o644;
pub const DIRECTORY_MODE: u16 = 0o755;

/// The name of a file begins with a digit, and that of a directory with a letter.
#[derive(Clone, Debug)]
pub enum Op {
    Create(String),
    Remove(String),
    Rename(String, String),
    Link(String, String),
    /// With no offset, it appends.
    Write {
        path: String,
        offset: Option<u64>,
        length: usize,
        seed: u8,
    },
    Truncate(String, u64),
    Chmod(String, u16),
    Stat(String),
    Read(String),
    List(String),
    Sync,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    Done,
    NotFound,
    Exists,
    NotEmpty,
    /// A directory has its mode alone.
    Stat {
        mode: u16,
        size_and_links: Option<(u64, u64)>,
    },
    Content {
        length: usize,
        hash: u128,
    },
    Names(Vec<String>),
}

impl Outcome {
    pub fn content(bytes: &[u8]) -> Outcome {
        Outcome::Content { length: bytes.len(), hash: XxHash3_128::oneshot(bytes) }
    }
}

pub fn split(path: &str) -> (&str, &str) {
    path.rsplit_once('/').unwrap_or(("", path))
}

pub fn is_directory(path: &str) -> bool {
    !split(path).1.starts_with(|first: char| first.is_ascii_digit())
}

/// No two blocks of a write are alike.
pub fn bytes(length: usize, seed: u8) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed.into()).fill(&mut bytes);
    bytes
}

#[derive(Clone, Default)]
pub struct Tree {
    names: BTreeMap<String, usize>,
    /// Each with its mode and its content.
    inodes: Vec<(u16, Vec<u8>)>,
}

impl Tree {
    pub fn paths(&self) -> impl Iterator<Item = &String> {
        self.names.keys()
    }

    pub fn apply(&mut self, op: &Op) -> Outcome {
        self.try_to_apply(op).unwrap_or_else(|refusal| refusal)
    }

    fn find(&self, path: &str) -> Result<usize, Outcome> {
        self.names.get(path).copied().ok_or(Outcome::NotFound)
    }

    fn inode(&mut self, path: &str) -> Result<&mut (u16, Vec<u8>), Outcome> {
        self.find(path).map(|index| &mut self.inodes[index])
    }

    fn children(&self, directory: &str) -> Vec<String> {
        let inside =
            self.paths().map(|path| split(path)).filter(|(parent, _)| *parent == directory);
        inside.map(|(_, name)| name.to_owned()).collect()
    }

    fn require_parent(&self, path: &str) -> Result<(), Outcome> {
        match split(path).0 {
            "" => Ok(()),
            parent => self.find(parent).map(drop),
        }
    }

    fn add_name(&mut self, path: &str, index: usize) -> Result<(), Outcome> {
        self.require_parent(path)?;
        if self.names.contains_key(path) {
            return Err(Outcome::Exists);
        }
        self.names.insert(path.to_owned(), index);
        Ok(())
    }

    fn remove_name(&mut self, path: &str) -> Result<(), Outcome> {
        if !self.children(path).is_empty() {
            return Err(Outcome::NotEmpty);
        }
        if let Some(index) = self.names.remove(path).filter(|index| self.links(*index) == 0) {
            self.inodes[index].1 = Vec::new();
        }
        Ok(())
    }

    fn links(&self, index: usize) -> u64 {
        self.names.values().filter(|named| **named == index).count() as u64
    }

    fn rename(&mut self, from: &str, to: &str) -> Result<(), Outcome> {
        let index = self.find(from)?;
        self.require_parent(to)?;
        if self.find(to) == Ok(index) {
            return Ok(());
        }
        self.remove_name(to)?;
        let is_moved = |path: &String, _: &mut usize| {
            path.strip_prefix(from).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
        };
        let moved = Vec::from_iter(self.names.extract_if(.., is_moved));
        self.names
            .extend(moved.into_iter().map(|(path, index)| (path.replacen(from, to, 1), index)));
        Ok(())
    }

    fn try_to_apply(&mut self, op: &Op) -> Result<Outcome, Outcome> {
        match op {
            Op::Create(path) => {
                self.add_name(path, self.inodes.len())?;
                self.inodes.push((
                    if is_directory(path) { DIRECTORY_MODE } else { FILE_MODE },
                    Vec::new(),
                ));
            }
            Op::Remove(path) => self.find(path).and_then(|_| self.remove_name(path))?,
            Op::Rename(from, to) => self.rename(from, to)?,
            Op::Link(from, to) => self.add_name(to, self.find(from)?)?,
            Op::Write { path, offset, length, seed } => {
                let content = &mut self.inode(path)?.1;
                let start = offset.map_or(content.len(), |offset| offset as usize);
                content.resize(content.len().max(start + length), 0);
                content[start..start + length].copy_from_slice(&bytes(*length, *seed));
            }
            Op::Truncate(path, size) => self.inode(path)?.1.resize(*size as usize, 0),
            Op::Chmod(path, mode) => self.inode(path)?.0 = *mode,
            Op::Stat(path) => {
                let index = self.find(path)?;
                let (mode, content) = &self.inodes[index];
                let size_and_links =
                    (!is_directory(path)).then(|| (content.len() as u64, self.links(index)));
                return Ok(Outcome::Stat { mode: *mode, size_and_links });
            }
            Op::Read(path) => return Ok(Outcome::content(&self.inode(path)?.1)),
            Op::List(path) => return self.find(path).map(|_| Outcome::Names(self.children(path))),
            Op::Sync => {}
        }
        Ok(Outcome::Done)
    }
}
