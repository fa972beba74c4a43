//! `.snapshots`: a directory that the root has and does not list. It is stored nowhere.

use std::ops::Range;

use super::catalog::Snapshot;
use crate::fs::inode::Inode;
use crate::fs::op::{Op, Step};
use crate::fs::{Attr, DirEntry, FIRST_COOKIE, InodeId, Kind};

pub const SNAPSHOTS_NAME: &[u8] = b".snapshots";

impl Op<'_> {
    pub fn snapshots_inode(&self) -> Step<Inode> {
        let (root, catalog) = (self.inode(InodeId::ROOT)?, &self.state.catalog);
        let newest = catalog.kept.values().next_back();
        let time = newest.map_or(root.modified, |snapshot| snapshot.label.time);
        Ok(Inode {
            links: 2 + catalog.kept.len() as u32,
            size: catalog.kept.len() as u64,
            parent: InodeId::ROOT,
            next_cookie: FIRST_COOKIE + catalog.head.serial + 1,
            ..Inode::new(Kind::Directory, 0o555, (root.uid, root.gid), time)
        })
    }

    fn hand_out_root(&mut self, snapshot: &Snapshot) -> Step<Attr> {
        let root = self.open(snapshot.root())?;
        self.hand_out_inode(root)
    }

    pub fn look_up_snapshot(&mut self, name: &[u8]) -> Step<Attr> {
        let snapshot = self.snapshot(name)?;
        self.hand_out_root(&snapshot)
    }

    pub fn list_snapshots(&mut self, cookies: &Range<u64>, limit: usize) -> Step<Vec<DirEntry>> {
        let from = self.state.catalog.kept.range(cookies.start.saturating_sub(FIRST_COOKIE)..);
        from.map(|(serial, snapshot)| (serial + FIRST_COOKIE, snapshot))
            .take_while(|(cookie, _)| *cookie < cookies.end)
            .take(limit)
            .map(|(cookie, snapshot)| {
                let attr = self.hand_out_root(snapshot)?;
                Ok(DirEntry { name: snapshot.label.name.clone(), cookie, attr })
            })
            .collect()
    }
}
