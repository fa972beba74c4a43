//! Hands out leases with answers, and has each change wait for those that it would break.

use std::time::Duration;

use bytes::Bytes;
use tokio::time::{Instant, sleep_until};

use super::lease_table::{LeaseTable, Subject};
use super::state::Leader;
use crate::fs::{Attr, FsError, InodeId, Kind, RenameMode, Result};
use crate::safety::Rule;
use crate::share::wire::{Action, Answer, Call, Grant, MountId, described, names_of};

/// A mount that is in the way gets no lease on what has changed so lately.
const YOUNG: Duration = Duration::from_secs(60);

/// While it lives, nobody gets a lease on what a call changes, and no other call changes its names.
pub(super) struct Claim<'a> {
    leader: &'a Leader,
    mount: MountId,
    call: &'a Call,
    subjects: Vec<Subject>,
    /// What each name of the call meant before it.
    named: Vec<Option<Attr>>,
    /// Of its inodes, those that another mount has to itself. With any, the claim is of no use.
    delegated: Vec<InodeId>,
}

impl Leader {
    /// The leases that go with an answer.
    pub(super) fn grant(
        &self,
        mount: MountId,
        (call, arrived): (&Call, Instant),
        answer: &Answer,
    ) -> Vec<Grant> {
        let now = self.fs.now();
        let grant = |(attr, name): (&Attr, Option<(InodeId, &Bytes)>)| {
            // This mount's own questions cost no round trip.
            let no_xattrs = mount != self.own && self.fs.lacks_xattrs(attr.inode);
            let mut table = self.leases.lock();
            if table.is_in_the_way(mount) && now.secs.abs_diff(attr.changed.secs) < YOUNG.as_secs()
            {
                return Grant::default();
            }
            let name = name.map(|(directory, name)| Subject::name(directory, name));
            Grant {
                name: name.is_some_and(|name| table.grant(mount, name, arrived)),
                attributes: table.grant(mount, Subject::Attributes(attr.inode), arrived),
                no_xattrs,
            }
        };
        described(call, answer).into_iter().map(grant).collect()
    }

    /// Returns once no other mount caches what `call` changes. With an `owner`, it refuses a file of
    /// another user, and the owner stays for as long as the claim.
    pub(super) async fn claim<'a>(
        &'a self,
        mount: MountId,
        call: &'a Call,
        owner: Option<u32>,
    ) -> Result<Claim<'a>> {
        if let Action::Copy { from: (source, _), .. } = call.action {
            self.recall(mount, &[source]).await?;
        }
        loop {
            let mut claim = self.claim_unless_delegated(mount, call, owner).await?;
            let inodes = std::mem::take(&mut claim.delegated);
            if inodes.is_empty() {
                return Ok(claim);
            }
            // The other mount may need the same claims to bring in its changes.
            drop(claim);
            self.recall(mount, &inodes).await?;
        }
    }

    async fn claim_unless_delegated<'a>(
        &'a self,
        mount: MountId,
        call: &'a Call,
        owner: Option<u32>,
    ) -> Result<Claim<'a>> {
        let (subjects, named, delegated) = Default::default();
        let (mut claim, names) =
            (Claim { leader: self, mount, call, subjects, named, delegated }, names_of(call));
        let gives_away = matches!(call.action, Action::SetAttributes(set) if set.uid.is_some());
        let mut sole = Vec::from_iter(names.iter().map(|(id, name)| Subject::name(*id, name)));
        sole.extend((gives_away || owner.is_some()).then_some(Subject::Owner(call.inode)));
        let take = |table: &mut LeaseTable| {
            let is_free = !sole.iter().any(|subject| table.is_claimed(*subject));
            let inodes = names.iter().map(|(directory, _)| *directory).chain([call.inode]);
            is_free.then(|| {
                claim.add(table, sole.iter().copied().chain(inodes.map(Subject::Attributes)))
            })
        };
        let names_end = self.leases.wait_until(take).await;
        if !claim.delegated.is_empty() {
            return Ok(claim);
        }
        if matches!(call.action, Action::Remove { .. } | Action::Rename { .. }) {
            for (directory, name) in &names {
                match self.fs.lookup(*directory, name).await {
                    Err(error) if error.is_timeout() => return Err(error),
                    found => claim.named.push(found.ok()),
                }
            }
        }
        if let Some(owner) = owner
            && self.fs.attributes(call.inode).await?.uid != owner
            && Rule::CheckOwner.holds()
        {
            return Err(FsError::NotPermitted);
        }
        let inodes = Vec::from_iter(claim.named.iter().flatten().map(|attr| attr.inode));
        let end = {
            let mut table = self.leases.lock();
            let attributes_end = claim.add(&mut table, inodes.into_iter().map(Subject::Attributes));
            let unlisted_end = table.end_of_unlisted(Some(mount));
            names_end.max(attributes_end).max(unlisted_end.filter(|_| Rule::AwaitOldLeases.holds()))
        };
        if let Some(end) = end.filter(|end| *end > Instant::now() && Rule::AwaitLeases.holds())
            && claim.delegated.is_empty()
        {
            sleep_until(end).await;
        }
        Ok(claim)
    }
}

impl Claim<'_> {
    /// Says when the last lease of another mount on any of them ends.
    fn add(
        &mut self,
        table: &mut LeaseTable,
        subjects: impl Iterator<Item = Subject>,
    ) -> Option<Instant> {
        let (known, now) = (self.subjects.len(), Instant::now());
        self.subjects.extend(subjects);
        let inodes = self.subjects[known..].iter().map(|subject| subject.inode());
        let is_delegated = |id: &InodeId| {
            table.delegations.is_of_another(self.mount, *id) && Rule::RecallDelegations.holds()
        };
        self.delegated.extend(inodes.filter(is_delegated));
        self.subjects[known..].iter().filter_map(|it| table.claim(self.mount, *it, now)).max()
    }

    /// `None` for the move of a directory, which depends on all those above its new place.
    pub fn depends_on(&self) -> Option<Vec<InodeId>> {
        let moves_directory = matches!(self.call.action, Action::Rename { .. })
            && self.named.iter().flatten().any(|attr| attr.kind == Kind::Directory);
        (!moves_directory).then(|| self.subjects.iter().map(|subject| subject.inode()).collect())
    }

    /// Ends the claim of a call that has succeeded, and gives the file that it took a name from.
    pub fn into_unlinked(self) -> Option<InodeId> {
        let attr = match (&self.call.action, &self.named[..]) {
            (Action::Remove { .. }, [removed]) => removed.as_ref(),
            (Action::Rename { mode, .. }, [moved, replaced]) if mode.replaces() => {
                replaced.as_ref().filter(|it| moved.is_some_and(|moved| moved.inode != it.inode))
            }
            _ => None,
        };
        attr.filter(|attr| attr.kind == Kind::File).map(|attr| attr.inode)
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        self.named.iter().flatten().for_each(|attr| self.leader.fs.forget(attr.inode, 1));
        let (mount, now) = (self.mount, Instant::now());
        self.leader.leases.update(|table| {
            if let (Action::Rename { mode, .. }, [from, to, ..]) =
                (&self.call.action, &self.subjects[..])
            {
                table.carry_over(mount, *from, *to, now);
                if *mode == RenameMode::Exchange {
                    table.carry_over(mount, *to, *from, now);
                }
            }
            self.subjects.iter().for_each(|subject| table.release(mount, *subject, now));
        });
    }
}
