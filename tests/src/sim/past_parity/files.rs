//! Files with known contents, and the checks of what is left of them.

use std::collections::BTreeSet;

use fastrand::Rng;
use raid5_core::fs::CallContext::Local;
use raid5_core::fs::{Creator, Fs, FsError, InodeId, Kind, NewInode, XattrMode};

use crate::harness::Pattern;
use crate::sim::checks::{Verdict, failed};

#[derive(Clone)]
pub struct File {
    pub path: String,
    /// Of the root, of each directory on its path, and its own.
    pub inodes: Vec<InodeId>,
    pub length: u64,
    /// Its own stripes and its path are whole, so it must read.
    pub is_intact: bool,
}

impl File {
    pub fn id(&self) -> InodeId {
        self.inodes[self.inodes.len() - 1]
    }

    fn bytes(&self) -> Vec<u8> {
        Pattern(self.id().0).bytes(0, self.length)
    }

    /// Says whether it reads. Wrong bytes are a failure, and so is an error if it is intact.
    pub async fn check(&self, fs: &Fs, top: &str) -> Verdict<bool> {
        match read(fs, &format!("{top}{}", self.path)).await {
            Ok(bytes) if bytes == self.bytes() => Ok(true),
            Ok(_) => Err(format!("{top}{} reads as bytes that were not written", self.path)),
            Err(error) if self.is_intact => {
                Err(format!("{top}{} is intact, and gives: {error}", self.path))
            }
            Err(_) => Ok(false),
        }
    }
}

pub async fn resolve(fs: &Fs, path: &str) -> Result<InodeId, FsError> {
    let mut id = InodeId::ROOT;
    for name in path.split('/').filter(|name| !name.is_empty()) {
        id = fs.lookup(id, name.as_bytes()).await?.inode;
        fs.forget(id, 1);
    }
    Ok(id)
}

async fn read(fs: &Fs, path: &str) -> Result<Vec<u8>, FsError> {
    fs.read(resolve(fs, path).await?, 0, usize::MAX).await
}

async fn create(fs: &Fs, directory: InodeId, name: &str, kind: Kind) -> Result<InodeId, FsError> {
    let attr = fs
        .create(
            Local,
            directory,
            Some(name.as_bytes()),
            NewInode::new(kind, 0o755),
            Creator::default(),
        )
        .await?;
    fs.forget(attr.inode, 1);
    Ok(attr.inode)
}

/// Makes the directory `top`, with files in it and under it. Their names are long, to fill many nodes.
pub async fn populate(
    fs: &Fs,
    top: &str,
    count: usize,
    random: &mut Rng,
) -> Result<Vec<File>, FsError> {
    let mut directories = vec![(
        top.to_owned(),
        vec![InodeId::ROOT, create(fs, InodeId::ROOT, top, Kind::Directory).await?],
    )];
    let mut files = Vec::new();
    for number in 0..count {
        let (parent, mut inodes) = directories[random.usize(..directories.len())].clone();
        let (name, kind) = (
            format!("{number:-<200}"),
            if random.u8(..16) == 0 { Kind::Directory } else { Kind::File },
        );
        let id = create(fs, inodes[inodes.len() - 1], &name, kind).await?;
        inodes.push(id);
        let path = format!("{parent}/{name}");
        if kind == Kind::Directory {
            directories.push((path, inodes));
            continue;
        }
        let length = if random.bool() { random.u64(1..2000) } else { random.u64(3000..16_000) };
        let file = File { path, inodes, length, is_intact: true };
        fs.write(Local, id, 0, &file.bytes()).await?;
        if random.u8(..8) == 0 {
            fs.set_xattr(Local, id, (b"user.note", &[7; 1500]), XattrMode::Any, |_| true).await?;
        }
        files.push(file);
    }
    Ok(files)
}

/// The path of everything in the live tree, with its inode. Every directory's counts must be right.
pub async fn everything(fs: &Fs) -> Verdict<Vec<(String, InodeId, Kind)>> {
    let (mut found, mut pending) = (Vec::new(), vec![(String::new(), InodeId::ROOT)]);
    while let Some((top, id)) = pending.pop() {
        let entries = fs.list(id, 0..u64::MAX, usize::MAX).await.map_err(failed("a listing"))?;
        let attr = fs.attributes(id).await.map_err(failed("a stat"))?;
        let directories = entries.iter().filter(|entry| entry.attr.kind == Kind::Directory).count();
        if (attr.size, attr.links) != (entries.len() as u64, 2 + directories as u32) {
            return Err(format!(
                "the directory {top:?} has {} entries, and {attr:?}",
                entries.len()
            ));
        }
        for entry in entries {
            let (path, id) = (format!("{top}{}", entry.name.escape_ascii()), entry.attr.inode);
            fs.forget(id, 1);
            if resolve(fs, &path).await != Ok(id) {
                return Err(format!("{path} is listed, and cannot be looked up"));
            }
            pending.extend((entry.attr.kind == Kind::Directory).then(|| (format!("{path}/"), id)));
            found.push((path, id, entry.attr.kind));
        }
    }
    Ok(found)
}

/// The paths of the files that give an error. All others have their bytes, though one that was found
/// without its inode ends with the zeros of its last block.
pub async fn unreadable(fs: &Fs, files: &[File]) -> Verdict<BTreeSet<String>> {
    let mut paths = BTreeSet::new();
    for (path, id, _) in everything(fs).await?.into_iter().filter(|(.., kind)| *kind == Kind::File)
    {
        let mut expected = files
            .iter()
            .find(|file| file.id() == id)
            .ok_or(format!("{path} was never made"))?
            .bytes();
        match fs.read(id, 0, usize::MAX).await {
            Err(_) => _ = paths.insert(path),
            Ok(bytes) => {
                if path.starts_with("lost+found/")
                    && bytes.len() == expected.len().next_multiple_of(4096)
                {
                    expected.resize(bytes.len(), 0);
                }
                if bytes != expected {
                    return Err(format!("{path} reads as bytes that were not written"));
                }
            }
        }
    }
    Ok(paths)
}
