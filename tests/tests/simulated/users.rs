//! What applications do on several mounts of one volume.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use raid5_core::format::Level;
use raid5_core::fs::{
    Attr, Creator, FsError, InodeId, Kind, Remover, RenameMode, Result, SetAttr, XattrMode,
};
use raid5_core::protocol::Features;
use raid5_core::share::{Action, Answer, Call, Lock, LockKind, LockOwner, VolumeClient};
use raid5_tests::sim::{Mounts, Shape, World};
use tokio::time::sleep;

pub const SETTLE: Duration = Duration::from_secs(20);
pub const ROOT: InodeId = InodeId::ROOT;

#[derive(Clone)]
pub struct User(pub Arc<VolumeClient>);

pub fn bytes(text: &str) -> Bytes {
    text.to_owned().into()
}

pub fn creation(name: &str, kind: Kind) -> Action {
    let target = bytes(if kind == Kind::Symlink { "target" } else { "" });
    Action::Create {
        name: Some(bytes(name)),
        kind,
        mode: 0o755,
        device: 0,
        target,
        by: Creator::default(),
    }
}

pub fn removal(name: &str, as_directory: bool) -> Action {
    Action::Remove { name: bytes(name), as_directory, by: Remover::default() }
}

pub fn writing(text: &str) -> Action {
    Action::Write { offset: 0, data: bytes(text), appends: false }
}

pub fn locking() -> Action {
    let lock = Lock { kind: LockKind::Exclusive, ..Lock::release(LockOwner::Fcntl(1)) };
    Action::SetLock { lock, waits: false }
}

impl User {
    pub async fn call(&self, inode: InodeId, action: Action) -> Result<Answer> {
        let hands_out =
            matches!(action, Action::Lookup(_) | Action::Create { .. } | Action::Link { .. });
        let answer = self.0.call(Call { inode, handle: None, action }).await?;
        match &answer {
            Answer::Attr(attr) if hands_out => self.0.forget(attr.inode, 1),
            Answer::Entries(entries) => {
                entries.iter().for_each(|it| self.0.forget(it.attr.inode, 1))
            }
            _ => {}
        }
        Ok(answer)
    }

    pub async fn inode(&self, directory: InodeId, action: Action) -> Result<InodeId> {
        match self.call(directory, action).await? {
            Answer::Attr(attr) => Ok(attr.inode),
            _ => Err(FsError::NotFound),
        }
    }

    pub async fn store(&self, name: &str, text: &str) -> InodeId {
        let file = self.inode(ROOT, creation(name, Kind::File)).await.unwrap();
        self.call(file, writing(text)).await.unwrap();
        file
    }

    pub async fn data(&self, inode: InodeId, action: Action) -> Result<Bytes> {
        match self.call(inode, action).await? {
            Answer::Data(data) => Ok(data),
            _ => Err(FsError::WrongReply),
        }
    }

    pub async fn content(&self, file: InodeId) -> Result<Bytes> {
        self.data(file, Action::Read { offset: 0, length: 1 << 20, directly: false }).await
    }

    pub async fn read(&self, name: &str) -> Result<Bytes> {
        self.content(self.inode(ROOT, Action::Lookup(bytes(name))).await?).await
    }

    /// Returns a call through the open file.
    pub async fn open(&self, inode: InodeId) -> impl AsyncFn(Action) -> Result<Answer> + use<> {
        let (client, handle) = (self.0.clone(), Some(self.0.new_handle()));
        client.call(Call { inode, handle, action: Action::Open }).await.unwrap();
        async move |action| client.call(Call { inode, handle, action }).await
    }

    /// Everything that can be seen of the volume but the times of access, by directory and name.
    pub async fn survey(&self) -> BTreeMap<(InodeId, Bytes), (u64, Attr, [Option<Bytes>; 2])> {
        let (mut found, mut pending) = (BTreeMap::new(), vec![ROOT]);
        while let Some(directory) = pending.pop() {
            let list = Action::List { cookies: 0..u64::MAX >> 2, limit: 1000 };
            let Ok(Answer::Entries(entries)) = self.call(directory, list).await else { panic!() };
            for entry in entries {
                let (id, attr) =
                    (entry.attr.inode, Attr { accessed: Default::default(), ..entry.attr });
                let values =
                    [self.content(id).await, self.data(id, Action::Xattr(bytes("user.a"))).await];
                found.insert((directory, entry.name), (entry.cookie, attr, values.map(Result::ok)));
                pending.extend((attr.kind == Kind::Directory).then_some(id));
            }
        }
        found
    }

    /// Makes changes of every kind that is kept. Many are refused, as a name is taken or missing.
    pub async fn work(
        &self,
        random: &mut Rng,
        (directories, files): &mut (Vec<InodeId>, Vec<InodeId>),
    ) {
        for _ in 0..150 {
            let mut pick = |among: &[InodeId]| random.choice(among).copied().unwrap_or(ROOT);
            let (directory, other, file) = (pick(directories), pick(directories), pick(files));
            let [name, to] = [(); 2].map(|()| random.u8(..12).to_string());
            let data = Bytes::from(vec![random.u8(..); random.usize(1..9000)]);
            let (inode, action) = match random.u8(..12) {
                0..3 => {
                    files.extend(self.inode(directory, creation(&name, Kind::File)).await);
                    continue;
                }
                3 => {
                    directories
                        .extend(self.inode(directory, creation(&name, Kind::Directory)).await);
                    continue;
                }
                4 => (directory, creation(&name, Kind::Symlink)),
                5 => (file, Action::Link { directory, name: bytes(&name) }),
                6 => (directory, removal(&name, random.bool())),
                7 => {
                    let mode =
                        if random.bool() { RenameMode::Replace } else { RenameMode::Exchange };
                    (
                        directory,
                        Action::Rename { name: bytes(&name), to: (other, bytes(&to)), mode },
                    )
                }
                8 => {
                    let (size, mode) = (Some(random.u64(..9000)), Some(random.u16(..0o777)));
                    (file, Action::SetAttributes(SetAttr { size, mode, ..SetAttr::default() }))
                }
                9 => {
                    let (name, mode) = (bytes("user.a"), XattrMode::Any);
                    (file, Action::SetXattr { name, value: bytes(&to), mode, groups: None })
                }
                _ => (
                    file,
                    Action::Write { offset: random.u64(..9000), data, appends: random.bool() },
                ),
            };
            let _ = self.call(inode, action).await;
        }
    }
}

pub async fn team<const N: usize>(seed: u64, features: Features) -> (Mounts, [User; N]) {
    let shape = Shape { level: Level::Five, servers: 3, width: None, server_size: 256 << 20 };
    let (mounts, mut users) =
        (Mounts::new(&World::with_features(shape, 0, seed, features).await), Vec::new());
    for _ in 0..N {
        users.push(User(mounts.join().await.unwrap()));
    }
    users[0].store("old", "old").await;
    sleep(SETTLE).await;
    (mounts, users.try_into().ok().unwrap())
}

/// The leader is cut off with its last changes, and returns after the other mount has led for a while.
pub async fn while_apart(mounts: &Mounts, away: &User, meanwhile: impl Future) {
    mounts.cut_off(&away.0);
    sleep(SETTLE).await;
    meanwhile.await;
    mounts.reconnect(&away.0);
    sleep(SETTLE).await;
}

pub async fn free_bytes(user: &User) -> u64 {
    let Ok(Answer::Usage(usage)) = user.call(ROOT, Action::Usage).await else { panic!() };
    usage.free
}
