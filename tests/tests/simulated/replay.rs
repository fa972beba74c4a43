//! A mount keeps its changes until they are durable, and makes them again under the next leader.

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
use raid5_tests::sim::checks::{Verdict, failed};
use raid5_tests::sim::{self, Mounts, Shape, World};
use tokio::time::sleep;

use crate::rules::require;

const SETTLE: Duration = Duration::from_secs(20);
const ROOT: InodeId = InodeId::ROOT;

#[derive(Clone)]
struct User(Arc<VolumeClient>);

fn bytes(text: &str) -> Bytes {
    text.to_owned().into()
}

fn creation(name: &str, kind: Kind) -> Action {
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

fn removal(name: &str, as_directory: bool) -> Action {
    Action::Remove { name: bytes(name), as_directory, by: Remover::default() }
}

fn writing(text: &str) -> Action {
    Action::Write { offset: 0, data: bytes(text), appends: false }
}

fn locking() -> Action {
    let lock = Lock { kind: LockKind::Exclusive, ..Lock::release(LockOwner::Fcntl(1)) };
    Action::SetLock { lock, waits: false }
}

impl User {
    async fn call(&self, inode: InodeId, action: Action) -> Result<Answer> {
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

    async fn inode(&self, directory: InodeId, action: Action) -> Result<InodeId> {
        match self.call(directory, action).await? {
            Answer::Attr(attr) => Ok(attr.inode),
            _ => Err(FsError::NotFound),
        }
    }

    async fn store(&self, name: &str, text: &str) -> InodeId {
        let file = self.inode(ROOT, creation(name, Kind::File)).await.unwrap();
        self.call(file, writing(text)).await.unwrap();
        file
    }

    async fn data(&self, inode: InodeId, action: Action) -> Result<Bytes> {
        match self.call(inode, action).await? {
            Answer::Data(data) => Ok(data),
            _ => Err(FsError::WrongReply),
        }
    }

    async fn content(&self, file: InodeId) -> Result<Bytes> {
        self.data(file, Action::Read { offset: 0, length: 1 << 20, directly: false }).await
    }

    async fn read(&self, name: &str) -> Result<Bytes> {
        self.content(self.inode(ROOT, Action::Lookup(bytes(name))).await?).await
    }

    /// Returns a call through the open file.
    async fn open(&self, inode: InodeId) -> impl AsyncFn(Action) -> Result<Answer> + use<> {
        let (client, handle) = (self.0.clone(), Some(self.0.new_handle()));
        client.call(Call { inode, handle, action: Action::Open }).await.unwrap();
        async move |action| client.call(Call { inode, handle, action }).await
    }

    /// Everything that can be seen of the volume but the times of access, by directory and name.
    async fn survey(&self) -> BTreeMap<(InodeId, Bytes), (u64, Attr, [Option<Bytes>; 2])> {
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
    async fn work(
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

async fn team<const N: usize>(seed: u64, features: Features) -> (Mounts, [User; N]) {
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
async fn while_apart(mounts: &Mounts, away: &User, meanwhile: impl Future) {
    mounts.cut_off(&away.0);
    sleep(SETTLE).await;
    meanwhile.await;
    mounts.reconnect(&away.0);
    sleep(SETTLE).await;
}

#[test]
fn every_kind_of_change_is_made_again_with_its_numbers_and_times() {
    for seed in 0..24 {
        sim::block_on(async {
            let (mounts, [leader, first, second]) = team(seed, Features::KNOWN).await;
            let (mut random, mut known) = (Rng::with_seed(seed), (vec![ROOT], Vec::new()));
            let worker = if seed % 2 == 0 { &leader } else { &first };
            worker.work(&mut random, &mut known).await;
            // Some of it is durable, and some is not.
            if seed % 3 == 0 {
                worker.0.sync_all().await.unwrap();
            }
            worker.work(&mut random, &mut known).await;
            let before = worker.survey().await;
            assert!(before.len() > 4);
            if seed % 2 == 0 {
                while_apart(&mounts, &leader, second.survey()).await;
            } else {
                mounts.kill(&leader.0);
                // The next leader may die too, at any moment of the replay.
                sleep(Duration::from_millis(random.u64(..8000))).await;
                mounts.kill(&second.0);
            }
            assert!(first.survey().await == before, "seed {seed}");
            worker.0.sync_all().await.unwrap();
            let (directories, files) = known.clone();
            worker.work(&mut random, &mut known).await;
            let mut new = known.0[directories.len()..].iter().chain(&known.1[files.len()..]);
            assert!(new.all(|id| !directories.contains(id) && !files.contains(id)), "seed {seed}");
        });
    }
}

pub async fn two_mounts_make_files_while_apart() -> Verdict {
    let (mounts, [away, other]) = team(1, Features::KNOWN).await;
    let mine = away.store("mine", "mine").await;
    while_apart(&mounts, &away, other.store("theirs", "theirs")).await;
    require(away.content(mine).await == Ok(bytes("mine")), "a number leads to another file")?;
    require(other.read("mine").await == Ok(bytes("mine")), "a file is lost")?;
    away.0.sync_all().await.map_err(failed("syncing"))
}

pub async fn two_mounts_change_one_file_while_apart() -> Verdict {
    let (mounts, [away, other]) = team(1, Features::KNOWN).await;
    let file = away.inode(ROOT, Action::Lookup(bytes("old"))).await.unwrap();
    let through = away.open(file).await;
    through(writing("aaa")).await.unwrap();
    away.store("mine", "mine").await;
    while_apart(&mounts, &away, other.call(file, writing("bbb"))).await;
    require(other.read("old").await == Ok(bytes("bbb")), "an older write replaced a newer one")?;
    require(other.read("mine").await == Ok(bytes("mine")), "a file that only one changed is lost")?;
    let errors = [through(Action::Sync).await.err(), away.0.sync_all().await.err()];
    require(errors == [Some(FsError::StateLost), Some(FsError::StateLost)], "the loss was not told")
}

pub async fn copy_is_lost_and_its_original_was_removed() -> Verdict {
    let (mounts, [away, other]) = team(1, Features::KNOWN).await;
    away.store("copy", "old").await;
    away.store("lock", "held").await;
    away.call(ROOT, removal("old", false)).await.unwrap();
    while_apart(&mounts, &away, other.store("copy", "theirs")).await;
    require(other.read("lock").await.is_err(), "the state is none that a crash would leave")?;
    require(other.read("copy").await == Ok(bytes("theirs")), "the other file was overwritten")?;
    require(
        other.read("old").await == Ok(bytes("old")),
        "neither the copy nor its original is left",
    )
}

pub async fn lock_is_taken_while_its_holder_is_away() -> Verdict {
    for holder in [0, 1] {
        let (mounts, users) = team::<2>(1, Features::KNOWN).await;
        let (away, other) = (&users[holder], &users[1 - holder]);
        let (taken, left) = (away.store("taken", "a").await, away.store("left", "a").await);
        away.0.sync_all().await.unwrap();
        let (own, theirs) = (
            [away.open(taken).await, away.open(left).await],
            [other.open(taken).await, other.open(left).await],
        );
        for through in &own {
            through(locking()).await.unwrap();
        }
        while_apart(&mounts, away, theirs[0](locking())).await;
        require(own[0](writing("b")).await.is_err(), "two mounts held one lock")?;
        own[1](writing("b")).await.map_err(failed("a write under a lock that nobody asked for"))?;
        require(matches!(theirs[1](locking()).await, Ok(Answer::Conflict(_))), "the lock is gone")?;
    }
    Ok(())
}

pub async fn lock_that_was_given_up_is_taken_before_the_replay() -> Verdict {
    for is_taken in [false, true] {
        let (mounts, [away, other]) = team(1, Features::KNOWN).await;
        let file = away.inode(ROOT, Action::Lookup(bytes("old"))).await.unwrap();
        let (own, theirs) = (away.open(file).await, other.open(file).await);
        own(locking()).await.unwrap();
        away.store("journal", "stale").await;
        own(writing("new")).await.unwrap();
        own(Action::SetLock { lock: Lock::release(LockOwner::Fcntl(1)), waits: false })
            .await
            .unwrap();
        while_apart(&mounts, &away, theirs(if is_taken { locking() } else { Action::Attributes }))
            .await;
        let found = [other.read("old").await, other.read("journal").await];
        if is_taken {
            require(
                found == [Ok(bytes("old")), Err(FsError::NotFound)],
                "a change landed under another's lock",
            )?;
        } else {
            require(found == [Ok(bytes("new")), Ok(bytes("stale"))], "a change is lost")?;
            require(
                matches!(theirs(locking()).await, Ok(Answer::Locked(_))),
                "the lock is still held",
            )?;
        }
        require(away.0.sync_all().await.is_err() == is_taken, "the wrong outcome was told")?;
    }
    Ok(())
}

#[test]
fn file_keeps_its_old_content_if_the_new_one_no_longer_fits() {
    sim::block_on(async {
        let (mounts, [away, other]) = team(1, Features::KNOWN).await;
        let file = away.inode(ROOT, Action::Lookup(bytes("old"))).await.unwrap();
        away.call(file, Action::SetAttributes(SetAttr { size: Some(0), ..SetAttr::default() }))
            .await
            .unwrap();
        away.call(file, writing(&"new".repeat(100_000))).await.unwrap();
        let fill = async {
            let hog = other.store("hog", "hog").await;
            let Ok(Answer::Usage(usage)) = other.call(ROOT, Action::Usage).await else { panic!() };
            let all = Action::Allocate { bytes: (0, usage.free), keep_size: false, zero: false };
            other.call(hog, all).await.unwrap();
        };
        while_apart(&mounts, &away, fill).await;
        assert_eq!(other.read("old").await, Ok(bytes("old")));
        assert_eq!(away.0.sync_all().await, Err(FsError::StateLost));
    });
}

#[test]
fn mount_can_be_named_for_the_lead_as_soon_as_another_has_it() {
    sim::block_on(async {
        let (_mounts, users) = team::<3>(1, Features::KNOWN).await;
        for round in 0..6 {
            let [leading, next] = [round, round + 1].map(|index| &users[index % 3].0);
            let leader =
                leading.leadership().wait_for(Option::is_some).await.unwrap().clone().unwrap();
            leader.hand_over(Some(next.name())).await.unwrap();
        }
    });
}

#[test]
fn lost_write_to_a_file_that_is_gone_holds_no_removal_back() {
    sim::block_on(async {
        let (mounts, [away, other]) = team(1, Features::KNOWN).await;
        let temporary = away.store("temporary", "a").await;
        let through = away.open(temporary).await;
        away.call(ROOT, removal("temporary", false)).await.unwrap();
        away.0.sync_all().await.unwrap();
        through(writing("b")).await.unwrap();
        away.call(ROOT, removal("old", false)).await.unwrap();
        while_apart(&mounts, &away, other.survey()).await;
        assert_eq!(other.read("old").await, Err(FsError::NotFound));
        assert_eq!(through(Action::Sync).await.err(), Some(FsError::StateLost));
    });
}

#[test]
fn file_that_was_made_and_unlinked_stays_open_through_a_failover() {
    sim::block_on(async {
        let (mounts, [leader, follower]) = team(1, Features::KNOWN).await;
        let file = follower.store("temporary", "kept").await;
        let through = follower.open(file).await;
        follower.call(ROOT, removal("temporary", false)).await.unwrap();
        mounts.kill(&leader.0);
        sleep(SETTLE).await;
        assert_eq!(follower.content(file).await, Ok(bytes("kept")));
        through(Action::Close).await.unwrap();
        sleep(SETTLE).await;
        assert_eq!(follower.content(file).await, Err(FsError::Stale));
    });
}

#[test]
fn change_outlives_its_mount_once_another_has_seen_it_or_without_write_back() {
    for (features, is_seen, lasts) in [
        (Features::KNOWN, false, false),
        (Features::KNOWN, true, true),
        (Features::SETTINGS, false, true),
    ] {
        sim::block_on(async {
            let (mounts, [leader, follower]) = team(1, features).await;
            leader.inode(ROOT, creation("new", Kind::File)).await.unwrap();
            if is_seen {
                follower.read("new").await.unwrap();
            }
            mounts.kill(&leader.0);
            assert_eq!(follower.read("new").await.is_ok(), lasts, "{features:?}, {is_seen}");
        });
    }
}

#[test]
fn two_mounts_that_work_apart_and_together_both_make_their_changes_again() {
    for seed in 0..12 {
        sim::block_on(async {
            let (mounts, [leader, first, second]) = team(seed, Features::KNOWN).await;
            let mut shares = Vec::new();
            for name in ["first", "second"] {
                let own = leader.inode(ROOT, creation(name, Kind::Directory)).await.unwrap();
                shares.push((vec![if seed % 2 == 0 { own } else { ROOT }], Vec::new()));
            }
            let [mut one, mut other] = [seed, !seed].map(Rng::with_seed);
            let [mine, theirs] = &mut shares[..] else { unreachable!() };
            tokio::join!(first.work(&mut one, mine), second.work(&mut other, theirs));
            let own_files = async |user: &User, files: &[InodeId]| {
                let mut found = Vec::new();
                for file in files.iter().filter(|_| seed % 2 == 0) {
                    let named = matches!(user.call(*file, Action::Attributes).await, Ok(Answer::Attr(it)) if it.links > 0);
                    found.push(user.content(*file).await.ok().filter(|_| named));
                }
                found
            };
            let before = tokio::join!(own_files(&first, &mine.1), own_files(&second, &theirs.1));
            mounts.kill(&leader.0);
            assert!(
                before == (own_files(&second, &mine.1).await, own_files(&first, &theirs.1).await)
            );
            for user in [first, second] {
                user.0.sync_all().await.unwrap();
            }
        });
    }
}

#[test]
fn no_number_is_given_twice_however_many_were_given_out_unsynced() {
    sim::block_on(async {
        let (mounts, [leader, follower]) = team(1, Features::KNOWN).await;
        let mut last = ROOT;
        // The first entry of each directory takes a new group of numbers.
        for _ in 0..3000 {
            last = leader.inode(last, creation("below", Kind::Directory)).await.unwrap();
        }
        mounts.kill(&leader.0);
        assert!(follower.store("new", "new").await > last);
    });
}
