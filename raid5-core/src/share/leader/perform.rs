//! Carries out the calls that concern the filesystem alone.

use crate::fs::{CallContext, Fs, FsError, InodeId, NewInode, Result};
use crate::share::wire::{Action, Answer, Call};

const MAX_READ: u32 = 4 << 20;
const MAX_ENTRIES: u32 = 1024;

/// The inodes that an answer hands out, each of which the filesystem holds until it is forgotten.
pub fn handed_out(action: &Action, answer: &Answer) -> Vec<InodeId> {
    match (action, answer) {
        (Action::Lookup(_) | Action::Create { .. } | Action::Link { .. }, Answer::Attr(attr)) => {
            vec![attr.inode]
        }
        (_, Answer::Entries(entries)) => entries.iter().map(|entry| entry.attr.inode).collect(),
        _ => Vec::new(),
    }
}

/// The answer to a call that has been carried out already, from its receipt. It hands nothing out.
pub async fn recall(fs: &Fs, call: &Call, outcome: u64) -> Result<Answer> {
    let attributes = |id| async move {
        match fs.attributes(id).await {
            // The kernel takes ESTALE as a reason to make the call once more.
            Err(FsError::Stale) => Err(FsError::NotFound),
            attr => attr.map(Answer::Attr),
        }
    };
    match &call.action {
        Action::Create { .. } | Action::Link { .. } => attributes(InodeId(outcome)).await,
        Action::SetAttributes(_) | Action::SetFlags { .. } => attributes(call.inode).await,
        Action::Write { data, .. } => {
            Ok(Answer::Written { offset: outcome, length: data.len() as u64 })
        }
        _ => Ok(Answer::Done),
    }
}

/// Unless `was_shared`, the caller knows where each file ends.
///
/// Large futures are boxed, or each small call would carry their size and be copied with it.
pub async fn perform(
    fs: &Fs,
    context: CallContext,
    Call { inode, action, .. }: &Call,
    was_shared: bool,
) -> Result<Answer> {
    let (id, done) = (*inode, |()| Answer::Done);
    match action {
        Action::Lookup(name) => fs.lookup(id, name).await.map(Answer::Attr),
        Action::Attributes => fs.attributes(id).await.map(Answer::Attr),
        Action::SetAttributes(set) => fs.set_attributes(context, id, *set).await.map(Answer::Attr),
        Action::Birth => fs.birth(id).await.map(|(attr, born)| Answer::Born(attr, born)),
        Action::SetFlags { flags, may_protect } => {
            fs.set_flags(context, id, *flags, *may_protect).await.map(Answer::Attr)
        }
        Action::ReadLink => fs.read_link(id).await.map(Answer::Data),
        Action::Create { name, kind, mode, device, target, by } => {
            let new = NewInode { kind: *kind, mode: *mode, device: *device, target };
            fs.create(context, id, name.as_deref(), new, *by).await.map(Answer::Attr)
        }
        Action::Link { directory, name } => {
            fs.link(context, id, *directory, name).await.map(Answer::Attr)
        }
        Action::Remove { name, as_directory, by } => {
            fs.remove(context, id, name, *as_directory, *by).await.map(done)
        }
        Action::Rename { name, to, mode } => {
            fs.rename(context, (id, name), (to.0, &to.1), *mode).await.map(done)
        }
        Action::Read { offset, length, directly } => {
            let length = MAX_READ.min(*length) as usize;
            if *directly
                && let Some((block_map, bytes)) =
                    Box::pin(fs.direct_read(id, *offset, length)).await?
            {
                return Ok(Answer::BlockMap(block_map, bytes));
            }
            Ok(Answer::Data(Box::pin(fs.read(id, *offset, length)).await?.into()))
        }
        Action::Write { data, appends: true, .. } if was_shared && !data.is_empty() => {
            Ok(Answer::Written {
                offset: fs.append(context, id, data).await?,
                length: data.len() as u64,
            })
        }
        Action::Write { offset, data, .. } => {
            let length = fs.write_owned(context, id, *offset, data.clone()).await? as u64;
            Ok(Answer::Written { offset: *offset, length })
        }
        Action::Copy { from, to, length } => Ok(Answer::Written {
            offset: *to,
            length: Box::pin(fs.copy(context, *from, (id, *to), *length)).await?,
        }),
        Action::Allocate { bytes, keep_size, zero } => {
            Box::pin(fs.allocate(context, id, *bytes, *keep_size, *zero)).await.map(done)
        }
        Action::Punch { offset, length } => {
            Box::pin(fs.punch_hole(context, id, *offset, *length)).await.map(done)
        }
        Action::Seek { offset, whence } => fs.seek(id, *offset, *whence).await.map(Answer::Offset),
        Action::Sync => Box::pin(fs.sync()).await.map(done),
        Action::Bounds => {
            let (parent, next_cookie) = fs.directory_bounds(id).await?;
            Ok(Answer::Bounds { parent, next_cookie })
        }
        Action::List { cookies, limit } => fs
            .list(id, cookies.clone(), MAX_ENTRIES.min(*limit) as usize)
            .await
            .map(Answer::Entries),
        Action::Usage => {
            Box::pin(fs.settled_usage()).await;
            Ok(Answer::Usage(Box::pin(fs.available_space_at(id)).await))
        }
        Action::Xattr(name) => fs.xattr(id, name).await.map(Answer::Data),
        Action::XattrNames => fs.xattr_names(id).await.map(Answer::Names),
        Action::SetXattr { name, value, mode, groups } => {
            let in_group = |group| groups.as_ref().is_none_or(|groups| groups.contains(&group));
            fs.set_xattr(context, id, (name, value), *mode, in_group).await.map(done)
        }
        Action::RemoveXattr(name) => fs.remove_xattr(context, id, name).await.map(done),
        Action::Open | Action::Close | Action::TestLock(_) | Action::SetLock { .. } => {
            Err(FsError::Unsupported)
        }
    }
}
