//! Works out how a tree from which some keys are lost is made consistent again.
//!
//! Each name is stored twice, by name and by cookie, so one that has either entry left gets the other back.
//! A file with a gap in its map is dropped, as the gap would read as zeros. What has lost its name goes to
//! `lost+found`. So does the content of a file whose inode is lost, as its exact size is unknown.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use serde::Serialize;

use super::chunk::{BLOCK, CHUNK_BLOCKS, Mask};
use super::dirent::{CookieEntry, FIRST_COOKIE, MAX_NAME, NameEntry};
use super::error::decode;
use super::ids::GROUP;
use super::inode::{Inode, InodeId, Kind, MAX_FILE_SIZE, Time};
use super::journal::KeyChange;
use super::keys::{self, Key, Table};
use super::reports::Amputation;
use super::superblock::Counters;
use super::trash::Removed;
use crate::tree::LostNode;

pub const LOST_AND_FOUND: &str = "lost+found";
/// Deeper paths are given from as far up as this reaches.
const MAX_DEPTH: usize = 256;

/// What the tree still has of one inode.
#[derive(Default)]
struct Traces {
    inode: Option<Box<Inode>>,
    body: Option<u64>,
    blocks: u64,
    reserved: u64,
    /// One past its last written block.
    end: u64,
    xattr_keys: Vec<Key>,
    xattr_bytes: u64,
    /// Its entries in the trash, by number, with their bytes.
    trash: Vec<(u64, u64)>,
    is_orphan: bool,
    /// Its directories, and its cookies there.
    names: Vec<(InodeId, u64)>,
}

struct Name {
    name: Bytes,
    inode: InodeId,
    /// How many of its two entries the tree has.
    entries: u8,
}

#[derive(Default)]
pub struct Census {
    inodes: BTreeMap<InodeId, Traces>,
    names: BTreeMap<(InodeId, u64), Name>,
    /// `lost+found`, once it is needed.
    home: Option<InodeId>,
    taken: Option<BTreeSet<Bytes>>,
}

/// The changes that mend one tree.
#[derive(Default)]
pub struct Mending {
    pub changes: BTreeMap<Key, KeyChange>,
    pub counters: Counters,
    pub dropped: Vec<InodeId>,
    /// The names that have come or gone.
    pub names: Vec<(InodeId, Bytes)>,
}

#[derive(Clone, Copy)]
pub struct Circumstances<'a> {
    pub lost: &'a [LostNode],
    /// Comes before each path in the report.
    pub top: &'a [u8],
    /// Of whatever has lost its own.
    pub owner: (u32, u32),
    pub now: Time,
    /// The lost nodes stay and give errors, so nothing has to go.
    pub is_salvage: bool,
}

impl Circumstances<'_> {
    fn hit(&self, table: Table, id: InodeId) -> bool {
        let range = table.of(id);
        self.lost.iter().any(|lost| lost.overlaps(keys::borrowed(&range)))
    }
}

impl Mending {
    fn put(&mut self, key: Key, value: &impl Serialize) {
        let bytes = postcard::to_stdvec(value).expect("records are plain data");
        self.changes.insert(key, KeyChange::Put(bytes.into()));
    }

    fn delete(&mut self, key: Key) {
        self.changes.insert(key, KeyChange::Delete);
    }

    fn new_inode(&mut self) -> InodeId {
        self.counters.next_inode = self.counters.next_inode.max(GROUP) + GROUP;
        InodeId(self.counters.next_inode - GROUP)
    }
}

impl Census {
    /// Takes in any entry but a chunk. One that makes no sense counts as missing.
    pub fn add(&mut self, key: &[u8], value: &[u8]) {
        let (id, is_in) = (keys::inode(key), |table: Table| key.first() == Some(&(table as u8)));
        if is_in(Table::Inode) {
            self.of(id).inode = Inode::decode(value).ok().map(Box::new);
        } else if is_in(Table::Name)
            && let Ok(NameEntry { inode, cookie }) = decode(value)
        {
            self.add_name((id, cookie), Bytes::copy_from_slice(keys::rest(key)), inode).entries +=
                1;
        } else if is_in(Table::Cookie)
            && let Ok(CookieEntry { inode, name }) = decode(value)
        {
            self.add_name((id, keys::number(key)), name, inode).entries += 1;
        } else if is_in(Table::Body) {
            self.of(id).body = Some(value.len() as u64);
        } else if is_in(Table::Xattr) {
            let listed = keys::rest(key).strip_suffix(&[0, 0]).map_or(0, |name| name.len() + 1);
            self.of(id).xattr_keys.push(key.to_vec());
            self.of(id).xattr_bytes += (listed + value.len()) as u64;
        } else if is_in(Table::Orphan) {
            self.of(id).is_orphan = true;
        } else if is_in(Table::Trash)
            && let Ok(Removed { inode, bytes, .. }) = decode(value)
        {
            self.of(inode).trash.push((keys::number(key), bytes));
        }
    }

    pub fn add_chunk(&mut self, key: &[u8], (written, reserved): (Mask, Mask)) {
        let traces = self.of(keys::inode(key));
        traces.blocks += u64::from((written | reserved).count_ones());
        traces.reserved += u64::from(reserved.count_ones());
        let after = keys::number(key).saturating_add(1).saturating_mul(CHUNK_BLOCKS);
        traces.end = traces.end.max(if written == 0 {
            0
        } else {
            after - u64::from(written.leading_zeros())
        });
    }

    fn of(&mut self, id: InodeId) -> &mut Traces {
        self.inodes.entry(id).or_default()
    }

    fn add_name(&mut self, place: (InodeId, u64), name: Bytes, inode: InodeId) -> &mut Name {
        if !self.names.contains_key(&place) {
            self.of(place.0);
            self.of(inode).names.push(place);
        }
        self.names.entry(place).or_insert(Name { name, inode, entries: 0 })
    }

    fn children(&self, id: InodeId) -> impl DoubleEndedIterator<Item = (&(InodeId, u64), &Name)> {
        self.names.range((id, 0)..=(id, u64::MAX))
    }

    fn is_directory(&self, id: InodeId) -> bool {
        self.inodes
            .get(&id)
            .and_then(|it| it.inode.as_ref())
            .is_some_and(|inode| inode.is_directory())
    }

    fn path(&self, top: &[u8], mut id: InodeId) -> Vec<u8> {
        let mut parts = Vec::new();
        while let Some(place) = self.inodes[&id].names.first().filter(|_| parts.len() < MAX_DEPTH) {
            parts.push(self.names[place].name.to_vec());
            id = place.0;
        }
        parts.extend((id != InodeId::ROOT).then(|| format!("(inode {id})").into_bytes()));
        parts.reverse();
        [top, &parts.join(&b'/')].concat()
    }

    /// Also adds to `report` what that means for people.
    pub fn mend(
        mut self,
        counters: Counters,
        given: Circumstances<'_>,
        report: &mut Amputation,
    ) -> Mending {
        let mut mending = Mending { counters, ..Mending::default() };
        self.of(InodeId::ROOT);
        report.untraced += counters.inodes.saturating_sub(self.inodes.len() as u64);
        let ids = Vec::from_iter(self.inodes.keys().copied());
        let (mut changed, mut reset, mut found, mut dropped) =
            (BTreeSet::new(), Vec::new(), Vec::new(), Vec::new());
        for &id in &ids {
            let is_directory = id == InodeId::ROOT || self.children(id).next().is_some();
            let traces = self.of(id);
            let (is_new, is_whole) = traces.complete(id, is_directory, given);
            let is_reset = traces.check_xattrs(id, given, &mut mending) || (is_new && is_directory);
            changed.extend((is_new || is_reset || !is_whole).then_some(id));
            reset.extend((is_reset && is_whole).then_some(id));
            let is_wanted = traces.inode.as_ref().is_some_and(|inode| {
                inode.links > 0 || (inode.trashed > 0 && traces.trash.is_empty())
            });
            if !is_whole && !given.is_salvage {
                dropped.push(id);
            } else if is_whole
                && is_wanted
                && id != InodeId::ROOT
                && (traces.names.is_empty() || (is_new && !is_directory))
            {
                found.push(id);
            }
        }
        for &id in &found {
            self.adopt(id, given, &mut mending);
        }
        reset.into_iter().for_each(|id| report.reset.add(|| self.path(given.top, id)));
        found.into_iter().for_each(|id| report.found.add(|| self.path(given.top, id)));
        for &id in &dropped {
            if self.inodes[&id].is_orphan && self.inodes[&id].names.is_empty() {
                continue;
            }
            report.dropped.add(|| self.path(given.top, id));
        }
        for &id in &dropped {
            self.drop_file(id, &mut mending);
        }
        mending.dropped = dropped;
        self.settle(&changed, &mut mending);
        mending
    }

    fn remove_names(&mut self, id: InodeId, mending: &mut Mending) -> Vec<((InodeId, u64), Bytes)> {
        let places = std::mem::take(&mut self.of(id).names).into_iter();
        let removed = Vec::from_iter(
            places.filter_map(|place| Some((place, self.names.remove(&place)?.name))),
        );
        for ((directory, cookie), name) in &removed {
            mending.delete(Table::Name.key(*directory, name));
            mending.delete(Table::Cookie.numbered(*directory, *cookie));
            mending.names.push((*directory, name.clone()));
        }
        removed
    }

    /// Leaves an empty orphan, whose blocks are freed like those of any deleted file.
    fn drop_file(&mut self, id: InodeId, mending: &mut Mending) {
        self.remove_names(id, mending);
        let traces = self.of(id);
        for (number, _) in traces.trash.drain(..) {
            mending.delete(Table::Trash.numbered(InodeId(0), number));
        }
        mending.delete(Table::Body.key(id, &[]));
        if let Some(inode) = &mut traces.inode {
            (inode.size, inode.blocks) = (0, traces.blocks);
            (inode.inline, inode.trimming) = (traces.blocks == 0, traces.blocks > 0);
        }
    }

    fn link(&mut self, directory: InodeId, name: Bytes, id: InodeId, mending: &mut Mending) {
        let listed =
            self.children(directory).next_back().map_or(FIRST_COOKIE, |((_, last), _)| last + 1);
        let cookie =
            listed.max(self.of(directory).inode.as_ref().map_or(0, |inode| inode.next_cookie));
        mending.names.push((directory, name.clone()));
        self.add_name((directory, cookie), name, id);
    }

    /// The directory `lost+found`. If a file has that name, a number is added.
    fn lost_and_found(&mut self, given: Circumstances<'_>, mending: &mut Mending) -> InodeId {
        let mut name = LOST_AND_FOUND.to_owned();
        for number in 1.. {
            match self.children(InodeId::ROOT).find(|(_, entry)| entry.name == name) {
                Some((_, entry)) if self.is_directory(entry.inode) => return entry.inode,
                Some(_) => name = format!("{LOST_AND_FOUND}.{number}"),
                None => break,
            }
        }
        let id = mending.new_inode();
        self.of(id).inode =
            Some(Box::new(Inode::new(Kind::Directory, 0o700, given.owner, given.now)));
        self.link(InodeId::ROOT, name.into(), id, mending);
        id
    }

    /// Names it by its number, and by what it was called if that is known.
    fn adopt(&mut self, id: InodeId, given: Circumstances<'_>, mending: &mut Mending) {
        let home = match self.home {
            Some(home) => home,
            None => self.lost_and_found(given, mending),
        };
        self.home = Some(home);
        let old = self.remove_names(id, mending);
        let mut name = id.to_string().into_bytes();
        name.extend(
            old.first().into_iter().flat_map(|(_, old)| [b'-'].into_iter().chain(old.clone())),
        );
        name.truncate(MAX_NAME - 8);
        // A rollback gives numbers out again, and people put files there too.
        if self.taken(home).contains(&name[..]) {
            name.extend(format!(".{}", self.children(home).count() % 10_000_000).bytes());
        }
        self.link(home, name.into(), id, mending);
        // Its old names still show, and reading them fails.
        for (place, name) in old.into_iter().filter(|_| given.is_salvage) {
            let unreadable = mending.new_inode();
            self.of(unreadable).inode = Some(Box::new(unreadable_file(given)));
            self.add_name(place, name, unreadable);
        }
    }

    /// The names that `home` had before anything was put there.
    fn taken(&mut self, home: InodeId) -> &BTreeSet<Bytes> {
        let names = &self.names;
        self.taken.get_or_insert_with(|| {
            names.range((home, 0)..=(home, u64::MAX)).map(|(_, it)| it.name.clone()).collect()
        })
    }

    /// Makes every name whole, and every count right.
    fn settle(&self, changed: &BTreeSet<InodeId>, mending: &mut Mending) {
        for (&(directory, cookie), Name { name, inode, .. }) in
            self.names.iter().filter(|(_, it)| it.entries < 2)
        {
            mending.put(Table::Name.key(directory, name), &NameEntry { inode: *inode, cookie });
            mending.put(
                Table::Cookie.numbered(directory, cookie),
                &CookieEntry { inode: *inode, name: name.clone() },
            );
        }
        let counters = &mut mending.counters;
        (counters.inodes, counters.reserved, counters.trash.entries, counters.trash.bytes) =
            (0, 0, 0, 0);
        for (&id, traces) in &self.inodes {
            let Some(old) = &traces.inode else { continue };
            let mut inode = Inode {
                links: traces.names.len() as u32,
                trashed: traces.trash.len() as u32,
                ..(**old).clone()
            };
            if inode.is_directory() && (inode.links > 0 || id == InodeId::ROOT) {
                inode.links = 2 + self
                    .children(id)
                    .filter(|(_, child)| self.is_directory(child.inode))
                    .count() as u32;
                inode.size = self.children(id).count() as u64;
                inode.parent = traces.names.first().map_or(InodeId::ROOT, |(parent, _)| *parent);
                let listed = self
                    .children(id)
                    .next_back()
                    .map_or(0, |((_, last), _)| last.saturating_add(1));
                inode.next_cookie = inode.next_cookie.max(listed);
            }
            let is_named_anew = traces.names.iter().any(|place| self.names[place].entries == 0);
            if inode != **old || changed.contains(&id) || is_named_anew {
                mending.put(Table::Inode.key(id, &[]), &inode.stored());
            }
            match (inode.is_nameless() || inode.trimming, traces.is_orphan) {
                (true, false) => mending.put(Table::Orphan.key(id, &[]), &()),
                (false, true) => mending.delete(Table::Orphan.key(id, &[])),
                _ => {}
            }
            let counters = &mut mending.counters;
            counters.inodes += 1;
            counters.reserved += traces.reserved;
            counters.trash.entries += traces.trash.len() as u64;
            counters.trash.bytes += traces.trash.iter().map(|(_, bytes)| bytes).sum::<u64>();
        }
    }
}

/// It lacks the body that its size promises.
fn unreadable_file(given: Circumstances<'_>) -> Inode {
    Inode { size: 1, ..Inode::new(Kind::File, 0o600, given.owner, given.now) }
}

impl Traces {
    /// Makes an inode up if it is lost. Says whether it did, and whether all the content is there.
    fn complete(
        &mut self,
        id: InodeId,
        is_directory: bool,
        given: Circumstances<'_>,
    ) -> (bool, bool) {
        if let Some(inode) = &self.inode {
            let is_whole = match inode.kind {
                Kind::File | Kind::Symlink if inode.inline => {
                    inode.size == 0 || self.body.is_some()
                }
                _ => inode.blocks == self.blocks || !given.hit(Table::Chunk, id),
            };
            return (false, is_whole);
        }
        let has_content = self.body.is_some() || (self.end > 0 && !given.hit(Table::Chunk, id));
        let is_deleted = self.names.is_empty() && (self.is_orphan || !self.trash.is_empty());
        let is_whole = is_directory || (has_content && !is_deleted);
        self.inode = Some(Box::new(match is_directory {
            true => Inode::new(Kind::Directory, 0o700, given.owner, given.now),
            false if is_whole => Inode {
                size: self.body.unwrap_or(self.end.saturating_mul(BLOCK).min(MAX_FILE_SIZE)),
                blocks: self.blocks,
                inline: self.body.is_some(),
                ..unreadable_file(given)
            },
            false => unreadable_file(given),
        }));
        (true, is_whole)
    }

    /// Takes all extended attributes from an inode that has lost some, and says so. With them goes the
    /// access of its group and of others, which an ACL may have narrowed.
    fn check_xattrs(
        &mut self,
        id: InodeId,
        given: Circumstances<'_>,
        mending: &mut Mending,
    ) -> bool {
        let Some(inode) = &mut self.inode else { return false };
        let listed = u64::from(inode.xattr_names) + u64::from(inode.xattr_values);
        if listed == self.xattr_bytes || (listed > 0 && !given.hit(Table::Xattr, id)) {
            return false;
        }
        self.xattr_keys.drain(..).for_each(|key| mending.delete(key));
        (inode.xattr_names, inode.xattr_values, inode.mode) = (0, 0, inode.mode & !0o077);
        listed > 0
    }
}
