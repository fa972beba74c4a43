//! What the model keeps of the past: snapshots and the trash.

use std::collections::BTreeMap;
use std::sync::Arc;

use raid5_core::fs::{FsError, Kind};

use super::{Contents, File, Model, Outcome, Path, require};

/// A path that starts with this goes on with a snapshot's name, and a path in it.
pub const SNAPSHOTS: u8 = b'@';
/// In `Contents`, a path that starts with this stands for an entry of the trash.
pub const TRASH: u8 = b'#';

#[derive(Clone, Copy)]
pub struct Removed {
    pub directory: u64,
    pub name: u8,
    pub file: u64,
    pub by: u32,
}

/// One `undelete`, which stops doing anything once it has restored `limit` names.
struct Undelete<'a> {
    model: &'a mut Model,
    limit: usize,
    restored: Vec<usize>,
}

/// `age` is 0 for the newest entry.
pub fn trash_path(age: usize, by: u32, path: &[u8]) -> Path {
    [format!("{}{age} by {by}: ", TRASH as char).as_bytes(), path].concat()
}

impl Model {
    pub fn with_trash(keeps_trash: bool) -> Model {
        Model { keeps_trash, ..Model::default() }
    }

    pub fn keeps_trash(&self) -> bool {
        self.keeps_trash
    }

    pub fn snapshots(&self) -> &BTreeMap<u8, Arc<Model>> {
        &self.snapshots
    }

    /// Oldest first.
    pub fn trash_paths(&self) -> Vec<Path> {
        self.trash.iter().map(|removed| self.path_of(removed)).collect()
    }

    fn path_of(&self, removed: &Removed) -> Path {
        let directory = match self.trash.iter().find(|other| other.file == removed.directory) {
            Some(parent) => self.path_of(parent),
            None => {
                let named = self.names.iter().find(|(_, number)| **number == removed.directory);
                named.expect("a directory outlasts its contents").0.clone()
            }
        };
        [directory, vec![removed.name]].concat()
    }

    /// The live files, those of each snapshot, and the trash.
    pub fn contents(&self) -> Contents {
        let mut contents = self.live_contents();
        for (name, snapshot) in &self.snapshots {
            let files = snapshot.live_contents().into_iter();
            contents.extend(files.map(|(path, file)| {
                ([&[SNAPSHOTS, *name], &path[..]].concat(), File { first_link: None, ..file })
            }));
        }
        for (age, removed) in self.trash.iter().rev().enumerate() {
            let file =
                File { links: self.names_of(removed.file), ..self.files[&removed.file].clone() };
            contents.insert(trash_path(age, removed.by, &self.path_of(removed)), file);
        }
        contents
    }

    pub(super) fn data_at(&self, path: &[u8]) -> Outcome<&File> {
        match path {
            [SNAPSHOTS, name, rest @ ..] => {
                self.snapshots.get(name).ok_or(FsError::NotFound)?.data_at(rest)
            }
            path => Ok(&self.files[&self.find(path)?]),
        }
    }

    pub(super) fn take_snapshot(&mut self, name: u8) -> Outcome {
        require(!self.snapshots.contains_key(&name), FsError::Exists)?;
        self.snapshots.insert(name, Arc::new(Model { snapshots: BTreeMap::new(), ..self.clone() }));
        Ok(())
    }

    pub(super) fn roll_back(&mut self, to: u8, saved: u8) -> Outcome {
        let past = self.snapshots.get(&to).ok_or(FsError::NotFound)?.clone();
        self.take_snapshot(saved)?;
        *self = Model { snapshots: std::mem::take(&mut self.snapshots), ..(*past).clone() };
        Ok(())
    }

    pub(super) fn empty_trash(&mut self, limit: usize) {
        let purged = Vec::from_iter(self.trash.drain(..limit.min(self.trash.len())));
        purged.iter().for_each(|removed| self.drop_if_nameless(removed.file));
    }

    pub(super) fn undelete(&mut self, top: &[u8], limit: usize) -> Outcome {
        let (paths, trash) = (self.trash_paths(), self.trash.clone());
        let entry_of = |directory: u64| trash.iter().position(|removed| removed.file == directory);
        let newest = paths.iter().rposition(|path| path == top);
        let mut work = Undelete { model: self, limit, restored: Vec::new() };
        // The removed directories whose contents may come back.
        let (mut open, mut is_taken) = (Vec::new(), false);
        for (index, removed) in trash.iter().enumerate().rev() {
            let is_wanted = match entry_of(removed.directory) {
                _ if Some(index) == newest => true,
                None => paths[index].len() > top.len() && paths[index].starts_with(top),
                Some(parent) => {
                    let last = trash.iter().rfind(|other| other.directory == removed.directory);
                    let by = trash[parent].by;
                    open.contains(&parent)
                        && (removed.by == by || last.is_some_and(|last| last.by != by))
                }
            };
            if Some(index) == newest {
                let way = std::iter::successors(entry_of(removed.directory), |at| {
                    entry_of(trash[*at].directory)
                });
                for at in Vec::from_iter(way).into_iter().rev() {
                    require(work.restore(at, &paths[at]), FsError::NotDirectory)?;
                }
            }
            if is_wanted && work.restore(index, &paths[index]) {
                open.push(index);
            }
            is_taken |= is_wanted;
        }
        let mut restored = work.restored;
        require(!restored.is_empty(), if is_taken { FsError::Exists } else { FsError::NotFound })?;
        restored.sort_unstable();
        restored.into_iter().rev().for_each(|index| _ = self.trash.remove(index));
        Ok(())
    }
}

impl Undelete<'_> {
    /// Says whether the entry is back, or is a directory and one is there.
    fn restore(&mut self, index: usize, path: &Path) -> bool {
        let file = self.model.trash[index].file;
        match self.model.kind(path) {
            _ if self.restored.len() == self.limit => true,
            Some(kind) => kind == Kind::Directory && self.model.files[&file].kind == kind,
            None => {
                self.model.names.insert(path.clone(), file);
                self.restored.push(index);
                true
            }
        }
    }
}
