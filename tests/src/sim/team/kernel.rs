//! Turns paths into calls as a kernel does, and caches names and attributes for as long as it may.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use raid5_core::fs::{Attr, Creator, FsError, InodeId, Kind, Remover, RenameMode, Result, SetAttr};
use raid5_core::share::{Action, Answer, Call, Handle, Terms, VolumeClient};
use tokio::time::Instant;

use crate::checker::{DIRECTORY_MODE, FILE_MODE, Op, Outcome, bytes, is_directory, split};

type Place = (InodeId, Bytes);

pub struct Kernel {
    pub volume: Arc<VolumeClient>,
    names: BTreeMap<Place, (InodeId, Instant)>,
    attributes: BTreeMap<InodeId, (Attr, Instant)>,
}

impl Kernel {
    pub fn new(volume: Arc<VolumeClient>) -> Kernel {
        Kernel { volume, names: BTreeMap::new(), attributes: BTreeMap::new() }
    }

    async fn call(
        &mut self,
        inode: InodeId,
        handle: Option<Handle>,
        action: Action,
    ) -> Result<Answer> {
        self.volume.call(Call { inode, handle, action }).await
    }

    /// The answer describes one inode, which has the name `place`.
    async fn call_on(&mut self, call: Call, place: Option<Place>) -> Result<Attr> {
        let (answer, leases) = self.volume.call_on(call, Terms::default()).await?;
        let (Answer::Attr(attr) | Answer::Opened { attr, .. }) = answer else {
            return Err(FsError::NotFound);
        };
        let (lifetimes, now) = (leases.lifetimes(0), Instant::now());
        self.attributes.insert(attr.inode, (attr, now + lifetimes.attributes));
        if let Some(place) = place {
            self.names.insert(place, (attr.inode, now + lifetimes.name));
            self.volume.forget(attr.inode, 1);
        }
        Ok(attr)
    }

    async fn look_up(&mut self, place: Place) -> Result<InodeId> {
        if let Some((id, _)) = self.names.get(&place).filter(|(_, until)| Instant::now() < *until) {
            return Ok(*id);
        }
        let call = Call { inode: place.0, handle: None, action: Action::Lookup(place.1.clone()) };
        Ok(self.call_on(call, Some(place)).await?.inode)
    }

    async fn find(&mut self, path: &str) -> Result<InodeId> {
        let mut id = InodeId::ROOT;
        for name in path.split('/').filter(|name| !name.is_empty()) {
            id = self.look_up((id, name.to_owned().into())).await?;
        }
        Ok(id)
    }

    async fn place(&mut self, path: &str) -> Result<Place> {
        let (parent, name) = split(path);
        Ok((self.find(parent).await?, name.to_owned().into()))
    }

    async fn free_place(&mut self, path: &str) -> Result<Place> {
        let place = self.place(path).await?;
        match self.look_up(place.clone()).await {
            Err(FsError::NotFound) => Ok(place),
            found => found.and(Err(FsError::Exists)),
        }
    }

    pub async fn stat(&mut self, path: &str) -> Result<Attr> {
        let inode = self.find(path).await?;
        match self.attributes.get(&inode).filter(|(_, until)| Instant::now() < *until) {
            Some((attr, _)) => Ok(*attr),
            None => {
                self.call_on(Call { inode, handle: None, action: Action::Attributes }, None).await
            }
        }
    }

    async fn set(&mut self, path: &str, set: SetAttr) -> Result<()> {
        let call = Call {
            inode: self.find(path).await?,
            handle: None,
            action: Action::SetAttributes(set),
        };
        self.call_on(call, None).await.map(drop)
    }

    async fn open(&mut self, path: &str) -> Result<(InodeId, Handle)> {
        let (id, handle) = (self.find(path).await?, self.volume.new_handle());
        self.call(id, Some(handle), Action::Open).await.map(|_| (id, handle))
    }

    async fn create(&mut self, path: &str) -> Result<()> {
        let place = self.free_place(path).await?;
        let (kind, mode) = if is_directory(path) {
            (Kind::Directory, DIRECTORY_MODE)
        } else {
            (Kind::File, FILE_MODE)
        };
        let (name, target, by) =
            (Some(place.1.clone()), Bytes::new(), Creator { umask: 0o022, ..Creator::default() });
        let action = Action::Create { name, kind, mode: mode | 0o022, device: 0, target, by };
        let handle = (kind == Kind::File).then(|| self.volume.new_handle());
        self.attributes.remove(&place.0);
        let attr = self.call_on(Call { inode: place.0, handle, action }, Some(place)).await?;
        if let Some(handle) = handle {
            self.volume.release(attr.inode, handle).await;
        }
        Ok(())
    }

    async fn rename(&mut self, from: &str, to: &str) -> Result<()> {
        let (from, to) = (self.place(from).await?, self.place(to).await?);
        let moved = self.look_up(from.clone()).await?;
        let replaced = self.look_up(to.clone()).await.ok();
        if replaced != Some(moved) {
            let action =
                Action::Rename { name: from.1.clone(), to: to.clone(), mode: RenameMode::Replace };
            self.call(from.0, None, action).await?;
            [from.0, to.0, moved]
                .iter()
                .chain(&replaced)
                .for_each(|id| _ = self.attributes.remove(id));
            self.names.remove(&from).map(|cached| self.names.insert(to, cached));
        }
        Ok(())
    }

    async fn read(&mut self, path: &str) -> Result<Vec<u8>> {
        let ((id, handle), mut content) = (self.open(path).await?, Vec::new());
        loop {
            let action =
                Action::Read { offset: content.len() as u64, length: 1 << 20, directly: false };
            let Answer::Data(data) = self.call(id, Some(handle), action).await? else {
                return Err(FsError::WrongReply);
            };
            content.extend_from_slice(&data);
            if data.len() < 1 << 20 {
                self.volume.release(id, handle).await;
                return Ok(content);
            }
        }
    }

    async fn list(&mut self, path: &str) -> Result<Vec<String>> {
        let id = self.find(path).await?;
        let Answer::Bounds { next_cookie, .. } = self.call(id, None, Action::Bounds).await? else {
            return Err(FsError::WrongReply);
        };
        let call = Call {
            inode: id,
            handle: None,
            action: Action::List { cookies: 0..next_cookie, limit: 100 },
        };
        let (Answer::Entries(entries), leases) =
            self.volume.call_on(call, Terms::default()).await?
        else {
            return Err(FsError::WrongReply);
        };
        for (index, entry) in entries.iter().enumerate() {
            let (lifetimes, now, inode) =
                (leases.lifetimes(index), Instant::now(), entry.attr.inode);
            self.attributes.insert(inode, (entry.attr, now + lifetimes.attributes));
            self.names.insert((id, entry.name.clone()), (inode, now + lifetimes.name));
            self.volume.forget(inode, 1);
        }
        let mut names = Vec::from_iter(
            entries.iter().map(|entry| String::from_utf8_lossy(&entry.name).into_owned()),
        );
        names.sort();
        Ok(names)
    }

    pub async fn apply(&mut self, op: &Op) -> Result<Outcome> {
        match op {
            Op::Create(path) => self.create(path).await?,
            Op::Remove(path) => {
                let place = self.place(path).await?;
                let (id, name) = (self.look_up(place.clone()).await?, place.1.clone());
                let action = Action::Remove {
                    name,
                    as_directory: is_directory(path),
                    by: Remover::default(),
                };
                self.call(place.0, None, action).await?;
                [place.0, id].iter().for_each(|id| _ = self.attributes.remove(id));
                self.names.remove(&place);
            }
            Op::Rename(from, to) => self.rename(from, to).await?,
            Op::Link(from, to) => {
                let (inode, place) = (self.find(from).await?, self.free_place(to).await?);
                let action = Action::Link { directory: place.0, name: place.1.clone() };
                self.attributes.remove(&place.0);
                self.call_on(Call { inode, handle: None, action }, Some(place)).await?;
            }
            Op::Write { path, offset, length, seed } => {
                let (id, handle) = self.open(path).await?;
                let (data, appends) = (bytes(*length, *seed).into(), offset.is_none());
                let offset = offset.unwrap_or(0);
                self.attributes.remove(&id);
                self.call(id, Some(handle), Action::Write { offset, data, appends }).await?;
                self.volume.release(id, handle).await;
            }
            Op::Truncate(path, size) => {
                self.set(path, SetAttr { size: Some(*size), ..SetAttr::default() }).await?
            }
            Op::Chmod(path, mode) => {
                self.set(path, SetAttr { mode: Some(*mode), ..SetAttr::default() }).await?
            }
            Op::Stat(path) => {
                let Attr { mode, size, links, .. } = self.stat(path).await?;
                return Ok(Outcome::Stat {
                    mode,
                    size_and_links: (!is_directory(path)).then_some((size, links.into())),
                });
            }
            Op::Read(path) => return Ok(Outcome::content(&self.read(path).await?)),
            Op::List(path) => return self.list(path).await.map(Outcome::Names),
            Op::Sync => self.volume.sync_all().await?,
        }
        Ok(Outcome::Done)
    }
}
