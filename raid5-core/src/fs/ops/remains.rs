//! Finds and lists names where nodes are lost. Each name is stored twice, so either copy will do.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;

use crate::fs::engine::{Op, Retry, Step};
use crate::fs::record::{
    Attr, CookieEntry, Inode, InodeId, Kind, NameEntry, Table, Time, decode, keys,
};
use crate::tree::Miss;

/// The most entries of a directory that are searched in one hold of the lock.
const MAX_SEARCHED: usize = 200_000;

impl Op<'_> {
    /// For a name whose own entry lay in the `lost` node.
    pub(super) fn find_by_cookie(
        &self,
        directory: InodeId,
        name: &[u8],
        lost: Miss,
    ) -> Step<Option<NameEntry>> {
        let (entries, is_whole) = self.scan_remains(&Table::Cookie.of(directory), MAX_SEARCHED)?;
        for (key, bytes) in &entries {
            let entry: CookieEntry = decode(bytes)?;
            if entry.name == name {
                return Ok(Some(NameEntry { inode: entry.inode, cookie: keys::number(key) }));
            }
        }
        if is_whole && entries.len() < MAX_SEARCHED { Ok(None) } else { Err(Retry::Node(lost)) }
    }

    /// Like `listed`. Also says whether no name can be missing.
    pub(super) fn list_remains(
        &self,
        id: InodeId,
        cookies: &Range<u64>,
        limit: usize,
    ) -> Step<(Vec<(u64, CookieEntry)>, bool)> {
        let (names, is_whole) = self.scan_remains(&Table::Name.of(id), MAX_SEARCHED)?;
        let (mut found, is_whole) = (BTreeMap::new(), is_whole && names.len() < MAX_SEARCHED);
        for (key, bytes) in names {
            let NameEntry { inode, cookie } = decode(&bytes)?;
            found.insert(
                cookie,
                CookieEntry { inode, name: Bytes::copy_from_slice(keys::rest(&key)) },
            );
        }
        let range =
            Table::Cookie.numbered(id, cookies.start)..Table::Cookie.numbered(id, cookies.end);
        for (key, bytes) in self.scan_remains(&range, limit)?.0 {
            found.insert(keys::number(&key), decode(&bytes)?);
        }
        Ok((
            found.into_iter().filter(|(cookie, _)| cookies.contains(cookie)).take(limit).collect(),
            is_whole,
        ))
    }

    /// Like `hand_out_inode`. An inode that is lost shows as a file without links.
    pub(super) fn hand_out_listed(&mut self, id: InodeId) -> Step<Attr> {
        match self.hand_out_inode(id) {
            Err(Retry::Node(miss)) if self.is_lost(&miss) => {
                let unknown =
                    Inode { links: 0, ..Inode::new(Kind::File, 0, self.owner, Time::default()) };
                Ok(self.hand_out(self.attr(id, &unknown)))
            }
            attr => attr,
        }
    }
}
