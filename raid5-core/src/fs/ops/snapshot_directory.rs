//! `.snapshots`: a directory that the root has and does not list. It is stored nowhere.

use std::ops::Range;

use crate::fs::engine::{Op, Step};
use crate::fs::record::{Attr, DirEntry, FIRST_COOKIE, Snapshot};

impl Op<'_> {
    fn hand_out_root(&mut self, snapshot: &Snapshot) -> Step<Attr> {
        let root = self.open(snapshot.root())?;
        self.hand_out_inode(root)
    }

    pub fn look_up_snapshot(&mut self, name: &[u8]) -> Step<Attr> {
        let snapshot = self.snapshot(name)?;
        self.hand_out_root(&snapshot)
    }

    pub fn list_snapshots(&mut self, cookies: &Range<u64>, limit: usize) -> Step<Vec<DirEntry>> {
        let from = self.state.catalog().kept.range(cookies.start.saturating_sub(FIRST_COOKIE)..);
        from.filter(|(_, snapshot)| !snapshot.is_incoming())
            .map(|(serial, snapshot)| (serial + FIRST_COOKIE, snapshot))
            .take_while(|(cookie, _)| *cookie < cookies.end)
            .take(limit)
            .map(|(cookie, snapshot)| {
                let attr = self.hand_out_root(snapshot)?;
                Ok(DirEntry { name: snapshot.label.name.clone(), cookie, attr })
            })
            .collect()
    }
}
