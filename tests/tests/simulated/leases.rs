//! What one mount may cache, and what a change on another waits for.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use raid5_core::format::Level;
use raid5_core::fs::{Attr, Creator, FsError, InodeId, Kind, Remover, SetAttr};
use raid5_core::share::{Action, Answer, Call, Terms, VolumeClient};
use raid5_tests::sim::checks::{Verdict, failed};
use raid5_tests::sim::{self, Mounts, World};
use tokio::time::{Instant, sleep, timeout};

use crate::rules::require;
use crate::world;

const SETTLE: Duration = Duration::from_secs(10);

fn call(inode: InodeId, action: Action) -> Call {
    Call { inode, handle: None, action }
}

fn chmod(inode: InodeId) -> Call {
    call(inode, Action::SetAttributes(SetAttr { mode: Some(0o4755), ..SetAttr::default() }))
}

async fn create(mount: &VolumeClient, name: &'static str) -> InodeId {
    let (name, by, target) =
        (Some(name.into()), Creator { uid: 7, ..Creator::default() }, Bytes::new());
    let action = Action::Create { name, kind: Kind::File, mode: 0o644, device: 0, target, by };
    let Ok(Answer::Attr(attr)) = mount.call(call(InodeId::ROOT, action)).await else { panic!() };
    mount.forget(attr.inode, 1);
    attr.inode
}

/// Also says until when its attributes may be cached.
async fn look_up(mount: &VolumeClient, name: &'static str) -> (Attr, Instant) {
    let lookup = call(InodeId::ROOT, Action::Lookup(name.into()));
    let Ok((Answer::Attr(attr), leases)) = mount.call_on(lookup, Terms::default()).await else {
        panic!()
    };
    (attr, Instant::now() + leases.lifetimes(0).attributes)
}

/// The first leads. They have `file`, which belongs to user 7.
async fn team<const N: usize>() -> (Arc<World>, [Arc<VolumeClient>; N], InodeId) {
    let world = world(Level::Five, 3, 64 << 20).await;
    let (mounts, mut joined) = (Mounts::new(&world), Vec::new());
    for _ in 0..N {
        joined.push(mounts.join().await.unwrap());
    }
    let file = create(&joined[0], "file").await;
    sleep(SETTLE).await;
    (world, joined.try_into().ok().unwrap(), file)
}

/// One mount is joined just after it has cached a file. Then a leader leaves just after another has.
pub async fn change_meets_what_no_lease_lists() -> Verdict {
    let mounts = Mounts::new(&world(Level::Five, 3, 64 << 20).await);
    let first = mounts.join().await?;
    let file = create(&first, "file").await;
    let (_, until) = look_up(&first, "file").await;
    let second = mounts.join().await?;
    second.call(chmod(file)).await.map_err(failed("a change"))?;
    require(
        Instant::now() >= until,
        "a change returned while a mount that was alone cached the file",
    )?;

    let third = mounts.join().await?;
    sleep(SETTLE).await;
    let (_, until) = look_up(&third, "file").await;
    first.close().await.map_err(failed("unmounting"))?;
    second.call(chmod(file)).await.map_err(failed("a change"))?;
    require(Instant::now() >= until, "a change returned under a lease of the last leader")
}

pub async fn name_is_removed_between_lookup_and_open() -> Verdict {
    for (opener, remover) in [(0, 1), (1, 0), (1, 2)] {
        let (_world, mounts, file) = team::<3>().await;
        look_up(&mounts[opener], "file").await;
        let remove =
            Action::Remove { name: "file".into(), as_directory: false, by: Remover::default() };
        mounts[remover].call(call(InodeId::ROOT, remove)).await.map_err(failed("removing"))?;
        sleep(Duration::from_millis(200)).await;
        let handle = mounts[opener].new_handle();
        let open = Call { handle: Some(handle), ..call(file, Action::Open) };
        mounts[opener].call(open).await.map_err(failed("opening"))?;
        mounts[opener].release(file, handle).await;
        sleep(SETTLE).await;
        let found = mounts[remover].call(call(file, Action::Attributes)).await;
        require(matches!(found, Err(FsError::Stale)), "the file was never freed")?;
    }
    Ok(())
}

pub async fn file_is_given_away_after_the_kernel_has_checked() -> Verdict {
    let (_world, [leader, follower], file) = team().await;
    let as_owner = Terms::of_owner(Some(7));
    follower.call_on(chmod(file), as_owner).await.map_err(failed("the owner's change"))?;
    let take = SetAttr { uid: Some(0), drop_privileges: true, ..SetAttr::default() };
    leader
        .call(call(file, Action::SetAttributes(take)))
        .await
        .map_err(failed("taking the file"))?;
    let late = follower.call_on(chmod(file), as_owner).await;
    require(matches!(late, Err(FsError::NotPermitted)), "a user made root's file setuid")
}

#[test]
fn idle_follower_costs_no_lease_and_holds_up_no_change() {
    sim::block_on(async {
        let (_world, [leader, _follower], file) = team().await;
        assert!(look_up(&leader, "file").await.1 > Instant::now());
        let start = Instant::now();
        leader.call(chmod(file)).await.unwrap();
        assert!(start.elapsed() < Duration::from_millis(100), "{:?}", start.elapsed());
        assert!(look_up(&leader, "file").await.1 > Instant::now());
    });
}

#[test]
fn call_waits_only_for_the_changes_that_it_sees() {
    sim::block_on(async {
        let (world, [leader, follower], file) = team().await;
        let stream = create(&leader, "stream").await;
        leader.sync_all().await.unwrap();
        world.servers().for_each(|server| world.delay(server, Duration::from_millis(400)));
        let write = Action::Write { offset: 0, data: vec![1; 1 << 20].into(), appends: false };
        leader.call(call(stream, write)).await.unwrap();
        let soon = Duration::from_millis(200);
        assert!(timeout(soon, look_up(&follower, "file")).await.is_ok());
        assert!(timeout(soon, follower.call(chmod(file))).await.is_ok());
        assert!(timeout(soon, look_up(&follower, "stream")).await.is_err());
        assert_eq!(look_up(&follower, "stream").await.0.size, 1 << 20);
    });
}
