//! Changes that only a file's owner may make.
//!
//! The kernel checks that before it asks, against the owner that it was last told of, and another mount may
//! have given the file away since. So the leader checks that it has not, in one step with the change.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use raid5_core::fs::{Attr, FsError, InodeId, Result};
use raid5_core::share::{Action, Answer, Terms};

use super::replies::Cacheable;
use super::{Target, Volume};

/// For so long after the kernel has learnt of a new owner, a call may come that it checked against the old.
const DOUBT_TIME: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Owners(Mutex<Told>);

#[derive(Default)]
struct Told {
    owners: HashMap<InodeId, u32>,
    /// When the kernel was told of a change that another mount has made.
    doubts: HashMap<InodeId, Instant>,
}

impl Owners {
    /// The kernel is about to get these attributes. It may have asked for that owner `itself`.
    pub fn note(&self, attr: &Attr, itself: bool) {
        let mut told = self.0.lock();
        if told.owners.insert(attr.inode, attr.uid).is_some_and(|old| old != attr.uid && !itself) {
            told.doubts.insert(attr.inode, Instant::now());
        }
    }

    pub fn forget(&self, id: InodeId) {
        let mut told = self.0.lock();
        told.owners.remove(&id);
        told.doubts.remove(&id);
    }

    fn known_to_the_kernel(&self, id: InodeId) -> Option<u32> {
        let told = self.0.lock();
        let is_sure = told.doubts.get(&id).is_none_or(|since| since.elapsed() > DOUBT_TIME);
        told.owners.get(&id).copied().filter(|_| is_sure)
    }
}

impl Volume {
    pub async fn call_as_owner(&self, target: Target, action: Action) -> Result<Cacheable<Answer>> {
        if !self.client.was_shared() {
            return self.call_on(target, action, Terms::default()).await;
        }
        let known = self.owners.known_to_the_kernel(target.inode);
        if known.is_some() {
            match self.call_on(target, action.clone(), Terms::of_owner(known)).await {
                Err(FsError::NotPermitted) => {}
                result => return result,
            }
        }
        let attr = self.attributes(target).await?;
        // Before Linux 5.11, this is how a write by anyone drops a file's privileges.
        let only_disarms = matches!(action, Action::SetAttributes(set)
            if attr.privileges() != 0 && (set.mode, set.uid, set.gid) == (Some(attr.permissions() & !attr.privileges()), None, None));
        let may = || target.caller.credentials().is_none_or(|it| it.may_act_for(attr.uid));
        if !(known == Some(attr.uid) || only_disarms || may()) {
            return Err(FsError::NotPermitted);
        }
        self.call_on(target, action, Terms::of_owner(Some(attr.uid))).await
    }
}
