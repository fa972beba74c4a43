//! The names and the inodes that a call and its answer are about.

use bytes::Bytes;

use super::call::{Action, Answer, Call};
use crate::fs::{Attr, InodeId};

/// The names that a call changes. Of a rename, the source comes first.
pub fn names_of(Call { inode, action, .. }: &Call) -> Vec<(InodeId, &Bytes)> {
    match action {
        Action::Create { name: Some(name), .. } | Action::Remove { name, .. } => {
            vec![(*inode, name)]
        }
        Action::Link { directory, name } => vec![(*directory, name)],
        Action::Rename { name, to, .. } => vec![(*inode, name), (to.0, &to.1)],
        _ => Vec::new(),
    }
}

/// The inodes that an answer describes, each with the name by which the call reached it.
pub fn described<'a>(
    call: &'a Call,
    answer: &'a Answer,
) -> Vec<(&'a Attr, Option<(InodeId, &'a Bytes)>)> {
    match (&call.action, answer) {
        (Action::Lookup(name), Answer::Attr(attr)) => vec![(attr, Some((call.inode, name)))],
        (Action::Create { .. }, Answer::Opened { attr, .. })
        | (_, Answer::Attr(attr) | Answer::Born(attr, _)) => {
            vec![(attr, names_of(call).pop())]
        }
        (_, Answer::Entries(entries)) => {
            entries.iter().map(|entry| (&entry.attr, Some((call.inode, &entry.name)))).collect()
        }
        _ => Vec::new(),
    }
}
