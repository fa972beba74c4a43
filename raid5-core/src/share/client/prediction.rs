//! Makes a change to delegated inodes just as the leader will. No I/O.
//!
//! Only a change that is sure to succeed is made here. Any other goes to the leader, which gives the error.

use bytes::Bytes;

use super::delegation::{Delegation, Held, Local};
use crate::block::BLOCK_SIZE;
use crate::fs::{
    Applied, Basis, Inode, InodeId, Kind, MAX_FILE_SIZE, MAX_INLINE, MAX_SYMLINK, SetAttr, Time,
};
use crate::share::wire::{Action, Answer, Call, Deferred, Terms, Version};

/// Whether a delegation could ever let this mount make the change.
pub fn is_predictable(action: &Action) -> bool {
    match action {
        Action::Write { data, .. } => !data.is_empty(),
        Action::SetAttributes(set) => set.size.is_none(),
        Action::Create { name, .. } => name.is_some(),
        Action::Remove { .. } => true,
        _ => false,
    }
}

struct Made {
    answer: Answer,
    outcome: u64,
    basis: Basis,
    /// The inode that it has made, or taken a name from.
    named: Option<InodeId>,
}

impl Delegation {
    /// Also gives the inode other than the call's own that it has changed.
    pub fn change(
        &mut self,
        call: &Call,
        terms: Terms,
        (sequence, time): (u64, Time),
    ) -> Option<(Local, Option<InodeId>)> {
        let (id, mut call) = (call.inode, call.clone());
        let held = self.inodes.get(&id)?;
        // The leader may have freed it, unless it is open.
        let is_there = held.inode.links > 0 || (call.handle.is_some() && call.action.alters());
        if !is_there || terms.owner.is_some_and(|owner| owner != held.inode.uid) {
            return None;
        }
        let Made { answer, outcome, basis, named } = match &mut call.action {
            Action::Write { offset, data, appends } => {
                if std::mem::take(appends) {
                    *offset = held.inode.size;
                }
                self.write(id, *offset, data.len() as u64, time)?
            }
            Action::SetAttributes(set) => self.set_attributes(id, *set, time)?,
            Action::Remove { name, as_directory, .. } => {
                self.remove((id, name), *as_directory, time)?
            }
            _ => self.create(&call, time)?,
        };
        let is_file = |id: &InodeId| self.inodes[id].inode.kind == Kind::File;
        let unlinked = named.filter(|_| call.action.discards()).filter(is_file);
        let applied = Applied {
            outcome,
            sequence,
            time,
            basis: basis.digest(),
            is_private: basis.is_private(),
        };
        Some((
            Local {
                answer: Ok(answer),
                deferred: Some(Deferred::Change { call, applied, unlinked }),
            },
            named,
        ))
    }

    fn basis(&self, mut ids: Vec<InodeId>) -> Basis {
        ids.sort_unstable();
        let mut basis = Basis::default();
        ids.into_iter().for_each(|id| basis.add(id, self.inodes.get(&id).map(|held| &held.inode)));
        basis
    }

    fn write(&mut self, id: InodeId, offset: u64, length: u64, time: Time) -> Option<Made> {
        let end = offset.checked_add(length).filter(|end| *end <= MAX_FILE_SIZE)?;
        let basis = self.basis(vec![id]);
        self.drop_content(id);
        let held = self.inodes.get_mut(&id).filter(|held| held.inode.kind == Kind::File)?;
        let (inode, blocks) = (&mut held.inode, |bytes: u64| bytes.div_ceil(BLOCK_SIZE as u64));
        if !inode.inline || end > MAX_INLINE {
            let before = blocks(inode.size);
            if std::mem::take(&mut inode.inline) {
                inode.blocks = before;
            }
            held.is_estimated |= inode.blocks != before;
            inode.blocks += blocks(end).saturating_sub(before.max(offset / BLOCK_SIZE as u64));
        }
        inode.size = inode.size.max(end);
        inode.touch(time);
        Some(Made {
            answer: Answer::Written { offset, length },
            outcome: offset,
            basis,
            named: None,
        })
    }

    fn set_attributes(&mut self, id: InodeId, set: SetAttr, time: Time) -> Option<Made> {
        let basis = self.basis(vec![id]);
        let is_plain =
            |held: &&mut Held| !(held.is_estimated || (held.has_acl && set.mode.is_some()));
        let inode = &mut self.inodes.get_mut(&id).filter(is_plain)?.inode;
        inode.set(set, time);
        Some(Made { answer: Answer::Attr(inode.attr(id)), outcome: 0, basis, named: None })
    }

    fn create(&mut self, call: &Call, time: Time) -> Option<Made> {
        let Action::Create { name: Some(name), kind, mode, device, target, by } = &call.action
        else {
            return None;
        };
        let is_sound = (*kind == Kind::Symlink) != target.is_empty() && target.len() <= MAX_SYMLINK;
        let id = InodeId(self.numbers.clone().next().filter(|_| is_sound)?);
        let basis = self.basis(vec![call.inode, id]);
        let parent = self
            .inodes
            .get_mut(&call.inode)
            .filter(|it| !it.has_acl && it.find(name) == Some(None))?;
        let mut inode = Inode {
            device: *device,
            size: target.len() as u64,
            ..parent.inode.child(*kind, *mode, *by, time)
        };
        if inode.is_directory() {
            inode.parent = call.inode;
        }
        if *kind != Kind::Symlink {
            inode.apply_umask(by.umask);
        }
        parent.inode.adjust(1, inode.is_directory().into(), time).ok()?;
        parent.inode.next_cookie = parent.inode.next_cookie.saturating_add(1);
        parent.set_name(name.clone(), Some(id));
        let (attr, version) = (inode.attr(id), Version { number: 0, ..parent.version });
        self.inodes.insert(id, Held::new(inode, false, version));
        (self.numbers.start, self.items) = (id.0 + 1, self.items + 2);
        let answer = match call.handle {
            Some(_) => Answer::Opened { attr, version, was_shared: true },
            None => Answer::Attr(attr),
        };
        Some(Made { answer, outcome: id.0, basis, named: Some(id) })
    }

    fn remove(
        &mut self,
        (directory, name): (InodeId, &Bytes),
        as_directory: bool,
        time: Time,
    ) -> Option<Made> {
        let id = self.inodes[&directory].find(name)?.filter(|id| *id != directory)?;
        let basis = self.basis(vec![directory, id]);
        let (mut parent, mut inode) =
            (self.inodes[&directory].inode.clone(), self.inodes.get(&id)?.inode.clone());
        inode.unlink(as_directory, time).ok()?;
        parent.adjust(-1, -i32::from(as_directory), time).ok()?;
        self.inodes.get_mut(&id)?.inode = inode;
        let held = self.inodes.get_mut(&directory)?;
        held.inode = parent;
        held.set_name(name.clone(), None);
        Some(Made { answer: Answer::Done, outcome: 0, basis, named: Some(id) })
    }
}
