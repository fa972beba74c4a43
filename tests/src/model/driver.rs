//! Does to the real filesystem what the model does to itself, and reads all of it back.

use std::collections::BTreeMap;

use raid5_core::fs::CallContext::Local;
use raid5_core::fs::{
    Attr, Creator, Fs, InodeId, Kind, NewInode, Remover, Result, SNAPSHOTS_NAME, SetAttr, XattrMode,
};

use super::history::{SNAPSHOTS, TRASH, trash_path};
use super::operation::{pattern, remover};
use super::{Contents, File, Operation, Path, mark_links};

/// Long, so that a few names fill a node.
fn name(component: u8) -> Vec<u8> {
    if component == SNAPSHOTS {
        return SNAPSHOTS_NAME.to_vec();
    }
    vec![component; 1 + usize::from(component % 3) * 127]
}

fn forgotten(fs: &Fs, attr: Attr) -> InodeId {
    fs.forget(attr.inode, 1);
    attr.inode
}

pub async fn resolve(fs: &Fs, path: &[u8]) -> Result<InodeId> {
    let mut id = InodeId::ROOT;
    for component in path {
        id = forgotten(fs, fs.lookup(id, &name(*component)).await?);
    }
    Ok(id)
}

async fn parent(fs: &Fs, path: &[u8]) -> Result<(InodeId, Vec<u8>)> {
    let (last, parent) = path.split_last().expect("not the root");
    Ok((resolve(fs, parent).await?, name(*last)))
}

/// Returns the operation as far as it was carried out, which for a write may be in part.
pub async fn perform(fs: &Fs, operation: &Operation) -> Result<Operation> {
    match operation {
        Operation::Create { path, kind } => {
            let (directory, name) = parent(fs, path).await?;
            let target = if *kind == Kind::Symlink { path.repeat(300) } else { Vec::new() };
            let new = NewInode { target: &target, ..NewInode::new(*kind, 0o755) };
            forgotten(fs, fs.create(Local, directory, Some(&name), new, Creator::default()).await?);
        }
        Operation::Link { from, to } => {
            let (id, (directory, name)) = (resolve(fs, from).await?, parent(fs, to).await?);
            forgotten(fs, fs.link(Local, id, directory, &name).await?);
        }
        Operation::Remove { path, as_directory } => {
            let (directory, name) = parent(fs, path).await?;
            fs.remove(Local, directory, &name, *as_directory, Remover(remover(path))).await?;
        }
        Operation::Copy { from, to, length } => {
            let from = (resolve(fs, &from.0).await?, from.1 as u64);
            let to = (resolve(fs, &to.0).await?, to.1 as u64);
            return Ok(
                operation.shortened(fs.copy(Local, from, to, *length as u64).await? as usize)
            );
        }
        Operation::TakeSnapshot { name: letter } => fs.take_snapshot(&name(*letter)).await?,
        Operation::DeleteSnapshot { name: letter } => fs.delete_snapshot(&name(*letter)).await?,
        Operation::RollBack { to, saved } => fs.roll_back(&name(*to), &name(*saved)).await?,
        Operation::Undelete { path, .. } => {
            let path = Vec::from_iter(path.iter().copied().map(name)).join(&b'/');
            fs.undelete(&path, None, drop).await?;
        }
        Operation::EmptyTrash { .. } => _ = fs.empty_trash().await?,
        Operation::Rename { from, to, mode } => {
            let (from, to) = (parent(fs, from).await?, parent(fs, to).await?);
            fs.rename(Local, (from.0, &from.1), (to.0, &to.1), *mode).await?;
        }
        Operation::Write { path, offset, length, seed } => {
            let written = fs
                .write(Local, resolve(fs, path).await?, *offset as u64, &pattern(*seed, *length))
                .await?;
            return Ok(operation.shortened(written));
        }
        Operation::Truncate { path, size } => {
            let set = SetAttr { size: Some(*size as u64), ..SetAttr::default() };
            fs.set_attributes(Local, resolve(fs, path).await?, set).await?;
        }
        Operation::Punch { path, offset, length } => {
            fs.punch_hole(Local, resolve(fs, path).await?, *offset as u64, *length as u64).await?;
        }
        Operation::Allocate { path, offset, length, keep_size } => {
            fs.allocate(
                Local,
                resolve(fs, path).await?,
                (*offset as u64, *length as u64),
                *keep_size,
                false,
            )
            .await?;
        }
        Operation::Chmod { path, mode } => {
            fs.set_attributes(
                Local,
                resolve(fs, path).await?,
                SetAttr { mode: Some(*mode), ..SetAttr::default() },
            )
            .await?;
        }
        Operation::SetXattr { path, name, length } => match (resolve(fs, path).await?, *length) {
            (id, Some(length)) => {
                fs.set_xattr(
                    Local,
                    id,
                    (name, &pattern(length as u64, length)),
                    XattrMode::Any,
                    |_| true,
                )
                .await?
            }
            (id, None) => fs.remove_xattr(Local, id, name).await?,
        },
    }
    Ok(operation.clone())
}

/// Reads everything, by listing directories.
pub async fn survey(fs: &Fs) -> Result<Contents> {
    let (mut contents, mut numbers) = (Contents::new(), BTreeMap::new());
    let mut pending = vec![(Path::new(), fs.attributes(InodeId::ROOT).await?)];
    for entry in fs.list(InodeId::SNAPSHOTS, 0..u64::MAX, usize::MAX).await? {
        fs.forget(entry.attr.inode, 1);
        pending.push((vec![SNAPSHOTS, entry.name[0]], entry.attr));
    }
    for (age, entry) in fs.list_trash(b"", usize::MAX).await?.entries.into_iter().enumerate() {
        let path = Vec::from_iter(entry.path.split(|byte| *byte == b'/').map(|name| name[0]));
        pending.push((trash_path(age, entry.by.0, &path), entry.attr));
    }
    while let Some((path, Attr { inode, kind, mode, links, size, .. })) = pending.pop() {
        let mut xattrs = BTreeMap::new();
        for name in fs.xattr_names(inode).await? {
            xattrs.insert(name.clone(), fs.xattr(inode, &name).await?.to_vec().into());
        }
        let data = match kind {
            Kind::File => fs.read(inode, 0, usize::MAX).await?,
            Kind::Symlink => fs.read_link(inode).await?.to_vec(),
            _ => Vec::new(),
        };
        if kind == Kind::Directory {
            let entries = fs.list(inode, 0..u64::MAX, usize::MAX).await?;
            assert_eq!(entries.len() as u64, size, "a directory's size is its number of entries");
            for entry in entries {
                assert_eq!(entry.name, name(entry.name[0]));
                fs.forget(entry.attr.inode, 1);
                pending.push(([&path[..], &entry.name[..1]].concat(), entry.attr));
            }
        }
        if !matches!(path.first(), Some(&(SNAPSHOTS | TRASH))) {
            numbers.insert(path.clone(), inode.0);
        }
        contents
            .insert(path, File { kind, mode, links, first_link: None, data: data.into(), xattrs });
    }
    mark_links(&mut contents, &numbers);
    Ok(contents)
}
