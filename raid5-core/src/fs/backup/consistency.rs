//! Checks that a tree which a stream has made is a filesystem, at a cost that follows the change.
//!
//! Each entry adds terms to one sum, and in a consistent tree they cancel: an inode adds one for each of its
//! links, say, and each name takes that one away. A term is a hash under a key that no stream can know. The
//! base is consistent, so only the entries that differ from it are summed. Loops are sought apart.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, Hash, RandomState};

use super::error::{BackupError, Result, insist};
use super::reading::Differences;
use super::receive::Destination;
use super::stream::Header;
use crate::fs::engine::Fs;
use crate::fs::record::{
    Chunk, CookieEntry, Counters, Inode, InodeId, NameEntry, Removed, Table, decode, keys,
};
use crate::tree::{Difference, Value};

/// So many directories are remembered to lead to the root.
const MAX_ROOTED: usize = 1 << 17;

#[derive(Hash)]
enum Term<'a> {
    Link(InodeId),
    /// A directory, and one that is in it.
    Child(InodeId, InodeId),
    Subdirectory(InodeId),
    Entry(InodeId),
    /// A name in a directory, with its cookie and its inode.
    Name(InodeId, &'a [u8], u64, InodeId),
    Body(InodeId, u64),
    Block(InodeId),
    Trashed(InodeId),
}

struct Check<'a> {
    fs: &'a Fs,
    serial: u64,
    hasher: RandomState,
    sum: i128,
    counters: Counters,
    rooted: BTreeSet<InodeId>,
}

fn adjust(counter: &mut u64, sign: i128, by: u64) {
    *counter = if sign > 0 { counter.wrapping_add(by) } else { counter.wrapping_sub(by) };
}

impl Check<'_> {
    fn add(&mut self, term: Term, times: i128) {
        self.sum = self.sum.wrapping_add(times.wrapping_mul(self.hasher.hash_one(term).into()));
    }

    async fn inode_in(&self, serial: u64, id: InodeId) -> Result<Inode> {
        let value = self.fs.entry_in(serial, &Table::Inode.key(id, &[])).await?;
        Ok(Inode::decode(
            &value.ok_or(BackupError::Unsound("it refers to a file that it lacks"))?.bytes,
        )?)
    }

    fn add_inode(&mut self, id: InodeId, inode: &Inode, sign: i128) {
        let links = i128::from(inode.links);
        if !inode.is_directory() {
            self.add(Term::Link(id), sign * links);
        } else if links > 0 {
            self.add(Term::Entry(id), sign * i128::from(inode.size));
            self.add(Term::Subdirectory(id), sign * (links - 2));
            if id != InodeId::ROOT {
                self.add(Term::Child(inode.parent, id), sign);
                self.add(Term::Link(id), sign);
                self.add(Term::Subdirectory(inode.parent), -sign);
            }
        }
        self.add(Term::Body(id, inode.size), sign * i128::from(inode.inline && inode.size > 0));
        self.add(Term::Block(id), sign * i128::from(inode.blocks));
        self.add(Term::Trashed(id), sign * i128::from(inode.trashed));
        adjust(&mut self.counters.inodes, sign, 1);
    }

    /// Adds the terms of an entry of the snapshot `serial`, or takes them away.
    async fn add_entry(
        &mut self,
        (serial, sign): (u64, i128),
        key: &[u8],
        value: Value,
    ) -> Result<()> {
        let id = keys::inode(key);
        match Table::of_key(key) {
            Some(Table::Inode) => self.add_inode(id, &Inode::decode(&value.bytes)?, sign),
            Some(Table::Name) => {
                let NameEntry { inode, cookie } = decode(&value.bytes)?;
                let is_directory = self.inode_in(serial, inode).await?.is_directory();
                self.add(Term::Name(id, keys::rest(key), cookie, inode), sign);
                self.add(Term::Entry(id), -sign);
                self.add(Term::Link(inode), -sign);
                self.add(Term::Child(id, inode), -sign * i128::from(is_directory));
            }
            Some(Table::Cookie) => {
                let CookieEntry { inode, name } = decode(&value.bytes)?;
                self.add(Term::Name(id, &name, keys::number(key), inode), -sign);
            }
            Some(Table::Body) => self.add(Term::Body(id, value.bytes.len() as u64), -sign),
            Some(Table::Chunk) => {
                let (written, reserved) = Chunk::decode(Some(value))?.masks();
                self.add(Term::Block(id), -sign * i128::from((written | reserved).count_ones()));
                adjust(&mut self.counters.reserved, sign, reserved.count_ones().into());
            }
            Some(Table::Trash) => {
                let Removed { inode, bytes, .. } = decode(&value.bytes)?;
                self.add(Term::Trashed(inode), -sign);
                adjust(&mut self.counters.trash.entries, sign, 1);
                adjust(&mut self.counters.trash.bytes, sign, bytes);
            }
            _ => {}
        }
        Ok(())
    }

    /// Checks what no sum can show: that the numbers which a volume gives out next are free, and that there is no loop.
    async fn check_entry(&mut self, Difference { key, old, new }: &Difference) -> Result<()> {
        let (id, Some(new)) = (keys::inode(key), new) else { return Ok(()) };
        let is_free = match Table::of_key(key) {
            Some(Table::Trash) => keys::number(key) < self.counters.trash.next,
            Some(Table::Cookie) => {
                keys::number(key) < self.inode_in(self.serial, id).await?.next_cookie
            }
            Some(Table::Inode) => {
                let (old, new) = (
                    old.as_ref().map(|it| Inode::decode(&it.bytes)).transpose()?,
                    Inode::decode(&new.bytes)?,
                );
                if new.is_directory() && new.links > 0 {
                    self.find_root(id).await?;
                }
                let later = Table::Cookie.numbered(id, new.next_cookie)..Table::Cookie.of(id).end;
                old.is_none_or(|old| old.next_cookie <= new.next_cookie)
                    || self.fs.differences((None, self.serial), &later, 1).await?.is_empty()
            }
            _ => true,
        };
        insist(is_free && id.0 < self.counters.next_inode, "it uses a number that it calls free")
    }

    async fn find_root(&mut self, mut id: InodeId) -> Result<()> {
        let mut way = BTreeSet::new();
        while id != InodeId::ROOT && !self.rooted.contains(&id) {
            insist(way.insert(id), "its directories form a loop")?;
            insist(way.len() <= MAX_ROOTED, "its directories are nested too deeply")?;
            id = self.inode_in(self.serial, id).await?.parent;
            tokio::task::coop::consume_budget().await;
        }
        if self.rooted.len() > MAX_ROOTED {
            self.rooted.clear();
        }
        self.rooted.extend(way);
        Ok(())
    }
}

impl Fs {
    /// Returns the counters of the tree.
    pub(super) async fn check_consistency(
        &self,
        destination: Destination,
        header: &Header,
    ) -> Result<Counters> {
        match self.check_against(destination, header).await {
            // After a rollback on the source, a name that has not changed may lead to another kind of file.
            Err(BackupError::Unsound(_)) if destination.base.is_some() => {
                self.check_against(Destination { base: None, ..destination }, header).await
            }
            counters => counters,
        }
    }

    async fn check_against(
        &self,
        Destination { serial, base }: Destination,
        header: &Header,
    ) -> Result<Counters> {
        let mut counters = base
            .map(|base| self.kept(base))
            .transpose()?
            .map(|base| base.counters)
            .unwrap_or_default();
        counters.next_inode = counters.next_inode.max(header.next_inode);
        counters.trash.next = counters.trash.next.max(header.next_trash);
        let mut check = Check {
            fs: self,
            serial,
            hasher: RandomState::new(),
            sum: 0,
            counters,
            rooted: BTreeSet::new(),
        };
        check.inode_in(serial, InodeId::ROOT).await?;
        let mut differences = Differences::all((base, serial));
        while let Some(difference) = differences.next(self).await? {
            check.check_entry(&difference).await?;
            let Difference { key, old, new } = difference;
            if let Some((base, old)) = base.zip(old) {
                check.add_entry((base, -1), &key, old).await?;
            }
            if let Some(new) = new {
                check.add_entry((serial, 1), &key, new).await?;
            }
        }
        insist(
            check.sum == 0 && check.counters.are_sound(),
            "its names, files and counts do not agree",
        )?;
        Ok(check.counters)
    }
}
