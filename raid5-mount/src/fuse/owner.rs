//! Changes that only a file's owner may make.
//!
//! The kernel checks that before it asks, and another mount may give the file away in between. So the
//! leader checks again, in one step with the change.

use fuser::{INodeNo, ReplyEmpty};
use raid5_core::fs::{ACCESS_ACL, DEFAULT_ACL, FsError, Result};
use raid5_core::share::{Action, Answer, Terms};

use super::caller::Caller;
use super::replies::Cacheable;
use super::{Adapter, Target, Volume};

impl Adapter {
    /// An ACL is the owner's to change, and any other attribute that of whoever may write.
    pub(super) fn change_xattr(
        &self,
        inode: INodeNo,
        (name, action): (&[u8], Action),
        caller: Caller,
        reply: ReplyEmpty,
    ) {
        if name != ACCESS_ACL && name != DEFAULT_ACL {
            return self.ask(inode, reply, action);
        }
        self.answer(inode, reply, async move |volume, target| {
            Ok(volume.call_as_owner(target, action, caller).await?.0)
        });
    }
}

impl Volume {
    pub async fn call_as_owner(
        &self,
        target: Target,
        action: Action,
        caller: Caller,
    ) -> Result<Cacheable<Answer>> {
        let user = caller.unprivileged_user();
        match self.call_on(target, action.clone(), Terms::of_owner(user)).await {
            Err(FsError::NotPermitted) if user.is_some() => {}
            result => return result,
        }
        let Answer::Attr(attr) = self.call(target, Action::Attributes).await? else {
            return Err(FsError::WrongReply);
        };
        // Before Linux 5.11, this is how a write by anyone drops a file's privileges.
        let only_disarms = matches!(action, Action::SetAttributes(set)
            if attr.privileges() != 0 && (set.mode, set.uid, set.gid) == (Some(attr.mode & !attr.privileges()), None, None));
        if !(only_disarms || user == Some(attr.uid) || caller.may_act_for(attr.uid)) {
            return Err(FsError::NotPermitted);
        }
        self.call_on(target, action, Terms::of_owner(Some(attr.uid))).await
    }
}
