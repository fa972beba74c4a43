//! Setting attributes, also where the kernel asks for that by itself, and taking privileges from files.

use raid5_core::fs::{Attr, FsError, Kind, Result, SetAttr};
use raid5_core::share::{Action, Answer, Terms};

use super::replies::Cacheable;
use super::{Target, Volume};

const SETUID: u16 = libc::S_ISUID as u16;
const SETGID: u16 = libc::S_ISGID as u16;
const WRITABLE_BY_OTHERS: u16 = 0o022;

pub fn is_privileged(attr: &Attr) -> bool {
    attr.kind != Kind::Directory && attr.mode & (SETUID | SETGID) != 0
}

impl Volume {
    pub async fn set_attributes(&self, target: Target, set: SetAttr) -> Result<Cacheable<Answer>> {
        let action = Action::SetAttributes(set);
        if set == SetAttr::default() {
            self.set_nothing(target).await
        } else if set.size.is_some() && self.only_undoes_a_write(target) {
            self.call_on(target, Action::Attributes, Terms::default()).await
        } else if (set.mode.is_some() && set.size.is_none())
            || set.uid.is_some()
            || set.gid.is_some()
        {
            // With a size, the mode is the kernel's own doing: it drops the privileges of a file that is cut.
            self.call_as_owner(target, action).await
        } else if set.drop_privileges {
            self.drop_privileges(target, set).await
        } else {
            self.call_on(target, action, Terms::default()).await
        }
    }

    /// After a direct write has failed, the kernel cuts the file to the size that it last knew. That would
    /// take away what other mounts have added.
    fn only_undoes_a_write(&self, Target { handle, caller, .. }: Target) -> bool {
        handle.is_some_and(|handle| self.kernel.open_files.take_failed_write(handle, caller))
            && caller.system_call().is_some_and(|call| !call.truncates())
    }

    /// The kernel asks this, unchecked, before it changes the content of a privileged file, and for a `chown`
    /// that names nobody.
    async fn set_nothing(&self, target: Target) -> Result<Cacheable<Answer>> {
        let (attr, caller, nothing) =
            (self.attributes(target).await?, target.caller, SetAttr::default());
        let keep = || self.call_on(target, Action::SetAttributes(nothing), Terms::default());
        if !is_privileged(&attr) {
            return keep().await;
        }
        if let Some(credentials) = caller.credentials() {
            let is_chown = caller.system_call().is_some_and(|call| call.changes_owner());
            let keeps_setgid = credentials.groups().is_none_or(|it| it.contains(&attr.gid));
            if (!is_chown && credentials.keeps_privileges())
                || (attr.privileges() == 0 && keeps_setgid)
            {
                return keep().await;
            }
            let may_write =
                || attr.mode & WRITABLE_BY_OTHERS != 0 || caller.has_open_for_writing(attr.inode);
            if !credentials.may_act_for(attr.uid) && (is_chown || !may_write()) {
                return Err(FsError::NotPermitted);
            }
        }
        self.drop_privileges(target, nothing).await
    }

    /// Makes the change `set` too. A file that its group cannot execute stays setgid for a member.
    pub async fn drop_privileges(&self, target: Target, set: SetAttr) -> Result<Cacheable<Answer>> {
        let change = |set| self.call_on(target, Action::SetAttributes(set), Terms::default());
        let is_member = |group| {
            let credentials = target.caller.credentials();
            credentials.is_some_and(|it| it.groups().is_none_or(|groups| groups.contains(&group)))
        };
        match change(SetAttr { drop_privileges: true, ..set }).await? {
            Cacheable(Answer::Attr(attr), _) if is_privileged(&attr) && !is_member(attr.gid) => {
                change(SetAttr { mode: Some(attr.permissions() & !SETGID), ..SetAttr::default() })
                    .await
            }
            answer => Ok(answer),
        }
    }

    /// A leader that is too old to know birth times still gives the rest.
    pub async fn birth(&self, target: Target) -> Result<Cacheable<Answer>> {
        match self.call_on(target, Action::Birth, Terms::default()).await {
            Err(FsError::Unsupported) => {
                self.call_on(target, Action::Attributes, Terms::default()).await
            }
            answer => answer,
        }
    }
}
