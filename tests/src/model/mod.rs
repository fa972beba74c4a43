//! A filesystem simple enough to be obviously right, to compare the real one with.

mod driver;
mod history;
mod operation;

use std::collections::BTreeMap;
use std::sync::Arc;

use raid5_core::fs::{FsError, Kind, RenameMode};

pub use driver::{perform, resolve, survey};
use history::Removed;
pub use history::SNAPSHOTS;
pub use operation::{Mix, Operation, pattern};

/// Each byte is the name of one component. The root is empty.
pub type Path = Vec<u8>;

/// All that is compared, by path.
pub type Contents = BTreeMap<Path, File>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct File {
    pub kind: Kind,
    pub mode: u16,
    pub links: u32,
    /// The least live path of a file that has several. It tells whose links are whose.
    pub first_link: Option<Path>,
    pub data: Arc<Vec<u8>>,
    pub xattrs: BTreeMap<Vec<u8>, Arc<Vec<u8>>>,
}

#[derive(Clone)]
pub struct Model {
    names: BTreeMap<Path, u64>,
    files: BTreeMap<u64, File>,
    snapshots: BTreeMap<u8, Arc<Model>>,
    keeps_trash: bool,
    /// Oldest first.
    trash: Vec<Removed>,
}

type Outcome<T = ()> = Result<T, FsError>;

fn require(condition: bool, otherwise: FsError) -> Outcome {
    if condition { Ok(()) } else { Err(otherwise) }
}

/// `numbers` has the file of each live path.
fn mark_links(contents: &mut Contents, numbers: &BTreeMap<Path, u64>) {
    for (path, number) in numbers {
        let file = contents.get_mut(path).expect("a live path is in the contents");
        if file.links > 1 && file.kind != Kind::Directory {
            file.first_link = numbers.iter().find(|it| it.1 == number).map(|it| it.0.clone());
        }
    }
}

impl File {
    fn require_regular(&self) -> Outcome {
        require(self.kind != Kind::Directory, FsError::IsDirectory)?;
        require(self.kind == Kind::File, FsError::Invalid)
    }

    fn new(kind: Kind, data: Vec<u8>) -> File {
        File {
            kind,
            mode: 0o755,
            links: 0,
            first_link: None,
            data: data.into(),
            xattrs: BTreeMap::new(),
        }
    }
}

impl Default for Model {
    fn default() -> Model {
        Model {
            names: [(Path::new(), 0)].into(),
            files: [(0, File::new(Kind::Directory, Vec::new()))].into(),
            snapshots: BTreeMap::new(),
            keeps_trash: false,
            trash: Vec::new(),
        }
    }
}

impl Model {
    pub fn live_contents(&self) -> Contents {
        let file = |path: &Path, number: u64| {
            let file = &self.files[&number];
            let links = if file.kind == Kind::Directory {
                2 + self
                    .children(path)
                    .filter(|child| self.kind(child) == Some(Kind::Directory))
                    .count() as u32
            } else {
                self.names_of(number)
            };
            File { links, ..file.clone() }
        };
        let files = self.names.iter().map(|(path, number)| (path.clone(), file(path, *number)));
        let mut contents = Contents::from_iter(files);
        mark_links(&mut contents, &self.names);
        contents
    }

    pub fn paths(&self) -> impl DoubleEndedIterator<Item = &Path> {
        self.names.keys()
    }

    pub fn file(&self, path: &[u8]) -> Option<&File> {
        Some(&self.files[self.names.get(path)?])
    }

    pub fn kind(&self, path: &[u8]) -> Option<Kind> {
        self.file(path).map(|file| file.kind)
    }

    pub fn inodes(&self) -> u64 {
        self.files.len() as u64
    }

    fn names_of(&self, number: u64) -> u32 {
        self.names.values().filter(|other| **other == number).count() as u32
    }

    fn drop_if_nameless(&mut self, number: u64) {
        if self.names_of(number) == 0 && self.trash.iter().all(|removed| removed.file != number) {
            self.files.remove(&number);
        }
    }

    fn children(&self, path: &[u8]) -> impl Iterator<Item = &Path> {
        self.paths().filter(move |child| child.len() == path.len() + 1 && child.starts_with(path))
    }

    fn find(&self, path: &[u8]) -> Outcome<u64> {
        self.entry(path)?.ok_or(FsError::NotFound)
    }

    /// What a path names, if the way to it is sound.
    fn entry(&self, path: &[u8]) -> Outcome<Option<u64>> {
        if let Some((_, parent)) = path.split_last() {
            require(
                self.files[&self.find(parent)?].kind == Kind::Directory,
                FsError::NotDirectory,
            )?;
        }
        Ok(self.names.get(path).copied())
    }

    fn file_mut(&mut self, path: &[u8]) -> Outcome<&mut File> {
        let number = self.find(path)?;
        Ok(self.files.get_mut(&number).expect("a name has a file"))
    }

    fn data_mut(&mut self, path: &[u8]) -> Outcome<&mut Vec<u8>> {
        let file = self.file_mut(path)?;
        file.require_regular()?;
        Ok(Arc::make_mut(&mut file.data))
    }

    fn remove(&mut self, path: &[u8], as_directory: bool, by: u32) -> Outcome {
        let number = self.find(path)?;
        let is_directory = self.files[&number].kind == Kind::Directory;
        require(as_directory || !is_directory, FsError::IsDirectory)?;
        require(!as_directory || is_directory, FsError::NotDirectory)?;
        require(self.children(path).next().is_none(), FsError::NotEmpty)?;
        self.names.remove(path);
        if let Some((name, parent)) = path.split_last().filter(|_| self.keeps_trash) {
            self.trash.push(Removed {
                directory: self.names[parent],
                name: *name,
                file: number,
                by,
            });
        }
        self.drop_if_nameless(number);
        Ok(())
    }

    fn copy(&mut self, from: (&[u8], usize), to: (&[u8], usize), length: usize) -> Outcome {
        let (source, target) = (self.data_at(from.0)?, self.data_at(to.0)?);
        target.require_regular().and(source.require_regular())?;
        let bytes = Vec::from_iter(source.data.iter().skip(from.1).take(length).copied());
        let overlaps =
            self.names.get(from.0) == self.names.get(to.0) && from.1.abs_diff(to.1) < bytes.len();
        require(!overlaps, FsError::Invalid)?;
        self.write(to.0, to.1, &bytes)
    }

    fn write(&mut self, path: &[u8], offset: usize, bytes: &[u8]) -> Outcome {
        let data = self.data_mut(path)?;
        if !bytes.is_empty() {
            data.resize(data.len().max(offset + bytes.len()), 0);
            data[offset..][..bytes.len()].copy_from_slice(bytes);
        }
        Ok(())
    }

    fn rename(&mut self, from: &[u8], to: &[u8], mode: RenameMode) -> Outcome {
        self.find(&from[..from.len() - 1])?;
        self.find(&to[..to.len() - 1])?;
        let (source, target) = (self.find(from)?, self.entry(to)?);
        require(mode != RenameMode::NoReplace || target.is_none(), FsError::Exists)?;
        require(mode != RenameMode::Exchange || target.is_some(), FsError::NotFound)?;
        if target == Some(source) {
            return Ok(());
        }
        require(!to.starts_with(from), FsError::Invalid)?;
        if mode == RenameMode::Exchange {
            require(!from.starts_with(to), FsError::Invalid)?;
        } else if target.is_some() {
            self.remove(to, self.files[&source].kind == Kind::Directory, 0)?;
        }
        let moved =
            |(path, number): (Path, u64)| match (path.strip_prefix(from), path.strip_prefix(to)) {
                (Some(rest), _) => ([to, rest].concat(), number),
                (_, Some(rest)) => ([from, rest].concat(), number),
                _ => (path, number),
            };
        self.names = std::mem::take(&mut self.names).into_iter().map(moved).collect();
        Ok(())
    }

    /// Changes nothing if it fails.
    pub fn apply(&mut self, operation: &Operation) -> Outcome {
        match operation {
            Operation::Create { path, kind } => {
                require(self.entry(path)?.is_none(), FsError::Exists)?;
                let number = self.files.keys().last().expect("the root") + 1;
                let data = if *kind == Kind::Symlink { path.repeat(300) } else { Vec::new() };
                self.files.insert(number, File::new(*kind, data));
                self.names.insert(path.clone(), number);
            }
            Operation::Link { from, to } => {
                let number = self.find(from)?;
                self.find(&to[..to.len() - 1])?;
                require(self.files[&number].kind != Kind::Directory, FsError::NotPermitted)?;
                require(self.entry(to)?.is_none(), FsError::Exists)?;
                self.names.insert(to.clone(), number);
            }
            Operation::Remove { path, as_directory } => {
                self.remove(path, *as_directory, operation::remover(path))?
            }
            Operation::Copy { from, to, length } => {
                self.copy((&from.0, from.1), (&to.0, to.1), *length)?
            }
            Operation::TakeSnapshot { name } => self.take_snapshot(*name)?,
            Operation::DeleteSnapshot { name } => {
                _ = self.snapshots.remove(name).ok_or(FsError::NotFound)?
            }
            Operation::RollBack { to, saved } => self.roll_back(*to, *saved)?,
            Operation::Undelete { path, limit } => self.undelete(path, *limit)?,
            Operation::EmptyTrash { limit } => self.empty_trash(*limit),
            Operation::Rename { from, to, mode } => self.rename(from, to, *mode)?,
            Operation::Write { path, offset, length, seed } => {
                self.write(path, *offset, &operation::pattern(*seed, *length))?
            }
            Operation::Truncate { path, size } => self.data_mut(path)?.resize(*size, 0),
            Operation::Punch { path, offset, length } => {
                self.data_mut(path)?
                    .iter_mut()
                    .skip(*offset)
                    .take(*length)
                    .for_each(|byte| *byte = 0);
            }
            Operation::Allocate { path, offset, length, keep_size } => {
                let data = self.data_mut(path)?;
                data.resize(data.len().max(if *keep_size { 0 } else { offset + length }), 0);
            }
            Operation::Chmod { path, mode } => self.file_mut(path)?.mode = *mode,
            Operation::SetXattr { path, name, length: Some(length) } => {
                self.file_mut(path)?
                    .xattrs
                    .insert(name.clone(), operation::pattern(*length as u64, *length).into());
            }
            Operation::SetXattr { path, name, length: None } => {
                self.file_mut(path)?.xattrs.remove(name).ok_or(FsError::NoAttribute)?;
            }
        }
        Ok(())
    }
}

/// The first path at which two filesystems differ, in words.
pub fn difference(expected: &Contents, found: &Contents) -> Option<String> {
    let path =
        expected.keys().chain(found.keys()).find(|path| expected.get(*path) != found.get(*path))?;
    let describe = |file: Option<&File>| {
        file.map(|file| (file.kind, file.mode, file.links, file.data.len(), file.xattrs.len()))
    };
    let (expected, found) = (expected.get(path), found.get(path));
    let byte = expected
        .zip(found)
        .and_then(|(a, b)| a.data.iter().zip(&*b.data).position(|(a, b)| a != b));
    Some(format!(
        "at {:?}: expected {:?}, found {:?}, first wrong byte {byte:?}",
        path.escape_ascii().to_string(),
        describe(expected),
        describe(found)
    ))
}
