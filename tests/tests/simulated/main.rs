//! Tests of the real layers over simulated servers, on simulated time.

mod backup;
mod campaign;
mod care;
mod compaction;
mod delegations;
mod early_writes;
mod filesystem;
mod halting;
mod history;
mod late_writes;
mod leases;
mod loans;
mod machines;
mod pauses;
mod predecessors;
mod quotas;
mod read_ahead;
mod replay;
mod resizing;
mod rivals;
mod rules;
mod team;
mod tree;
mod users;

use std::sync::Arc;

use raid5_core::format::Level;
use raid5_core::fs::CallContext::Local;
use raid5_core::fs::{Creator, Fs, InodeId, Kind, NewInode};
use raid5_tests::sim::{Mount, Shape, World};

const CACHE: u64 = 16 << 20;

async fn world(level: Level, servers: usize, server_size: u64) -> Arc<World> {
    World::new(Shape { level, servers, width: None, server_size }, 1).await
}

async fn mount(world: &Arc<World>) -> (Mount, Arc<Fs>) {
    let mount = world.mount(&[]).await.unwrap();
    let fs = mount.filesystem(CACHE).await.unwrap();
    (mount, fs)
}

/// Makes a file in the root. It stays held, as if it were open.
async fn create(fs: &Fs, name: &str) -> InodeId {
    let new = NewInode::new(Kind::File, 0o644);
    fs.create(Local, InodeId::ROOT, Some(name.as_bytes()), new, Creator::default())
        .await
        .unwrap()
        .inode
}
