//! Files that one mount changes now and then, and that the others watch through a cache like a kernel's.
//!
//! A flag's value is its time of modification, which only rises.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use raid5_core::fs::{Attr, FsError, InodeId, RenameMode, Result, SetAttr, Time};
use raid5_core::share::{Action, Answer, Call, Terms};
use tokio::time::{Instant, sleep};

use super::clients::{Client, ROOT, creation};
use crate::sim::world::MountId;

/// With the end of each lifetime.
#[derive(Default)]
struct Cache {
    names: BTreeMap<MountId, (InodeId, Instant)>,
    values: BTreeMap<InodeId, (i64, Instant)>,
}

fn name(owner: MountId) -> Bytes {
    format!("flag-{owner}").into()
}

fn attr_in(answer: Answer) -> Result<Attr> {
    if let Answer::Attr(attr) = answer { Ok(attr) } else { Err(FsError::NotFound) }
}

impl Client {
    /// Rests long enough for the others to get leases again.
    pub async fn raise_flag_for_ever(self, mut random: Rng) {
        let (mut flag, mut excuses) = (None, 0);
        for value in 1.. {
            // Its last rename may have been lost.
            let (now, is_disturbed) = {
                let history = self.history.lock();
                (history.excuses, history.disturbed.contains(&self.mount))
            };
            let is_intact = std::mem::replace(&mut excuses, now) == now && !is_disturbed;
            flag.take_if(|_| !is_intact);
            match self.raise_flag(flag.take().filter(|_| random.bool()), value).await {
                Ok(id) => {
                    flag = Some(id).filter(|_| !is_disturbed);
                    self.history.lock().note_raised(self.mount, value);
                }
                Err(error) => self.require_excuse("raising a flag", error),
            }
            sleep(Duration::from_millis(random.u64(..9000))).await;
        }
    }

    /// In the file that it has, or else in a new one that takes the name.
    async fn raise_flag(&self, flag: Option<InodeId>, secs: i64) -> Result<InodeId> {
        let draft = format!("draft-{}-{secs}", self.mount);
        let id = match flag {
            Some(id) => id,
            None => attr_in(self.call(ROOT, creation(&draft)).await?)?.inode,
        };
        self.volume.forget(id, u64::from(flag.is_none()));
        let set =
            SetAttr { modified: Some(Time { secs, ..Time::default() }), ..SetAttr::default() };
        self.call((id, None), Action::SetAttributes(set)).await?;
        if flag.is_none() {
            let (to, mode) = ((InodeId::ROOT, name(self.mount)), RenameMode::Replace);
            self.call(ROOT, Action::Rename { name: draft.into(), to, mode }).await?;
        }
        Ok(id)
    }

    pub async fn watch_flags_for_ever(self, mut random: Rng) {
        let mut cache = Cache::default();
        loop {
            let owners = Vec::from_iter(self.history.lock().flag_owners().take(4));
            for owner in owners.into_iter().filter(|owner| *owner != self.mount) {
                let known = self.history.lock().flag(owner);
                let mut seen = self.read_flag(&mut cache, owner).await;
                // A change of leader ends the grace of a removed file. A kernel then tries once more.
                if seen == Err(FsError::Stale) {
                    cache.names.remove(&owner);
                    seen = self.read_flag(&mut cache, owner).await;
                }
                let known = known.now(&self.history.lock());
                match seen {
                    Ok(seen) => {
                        self.require(seen >= known, "a cache outlasted a change that had returned");
                        self.history.lock().note_seen(owner, seen);
                    }
                    Err(FsError::NotFound) if known == 0 => {}
                    Err(error) => self.require_excuse("reading a flag", error),
                }
            }
            sleep(Duration::from_millis(random.u64(1..80))).await;
        }
    }

    async fn read_flag(&self, cache: &mut Cache, owner: MountId) -> Result<i64> {
        let named = cache.names.get(&owner).filter(|(_, until)| Instant::now() < *until);
        let (inode, action) = match named.map(|(id, _)| (*id, cache.values.get(id))) {
            Some((_, Some((value, until)))) if Instant::now() < *until => return Ok(*value),
            Some((id, _)) => (id, Action::Attributes),
            None => (InodeId::ROOT, Action::Lookup(name(owner))),
        };
        let call = Call { inode, handle: None, action };
        let (answer, leases) = self.volume.call_on(call, Terms::default()).await?;
        let (attr, lifetimes, now) = (attr_in(answer)?, leases.lifetimes(0), Instant::now());
        if inode == InodeId::ROOT {
            self.volume.forget(attr.inode, 1);
            cache.names.insert(owner, (attr.inode, now + lifetimes.name));
        }
        cache.values.insert(attr.inode, (attr.modified.secs, now + lifetimes.attributes));
        Ok(attr.modified.secs)
    }
}
