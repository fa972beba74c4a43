//! Two mounts write large files at once, and a third syncs, while servers and mounts fail and zones move.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use raid5_core::format::Level;
use raid5_core::fs::FsError;
use tokio::time::sleep;

use super::checked::Simulated;
use super::kernel::Kernel;
use crate::checker::{MOUNTS, Op, Outcome, Subject, bytes};
use crate::sim::Tally;
use crate::sim::checks::{
    Verdict, failed, require_right_owners, require_sound_stripes, restore_health,
};
use crate::sim::world::{Shape, World};

const ROUNDS: usize = 3;

fn length(seed: u8) -> usize {
    (256 << 10) + if seed < 200 { 0 } else { usize::from(seed) * 999 }
}

/// What each write of a file was drawn from.
type Seeds = Vec<u8>;

async fn stream(mut kernel: Kernel, path: String, mut random: Rng) -> Result<Seeds, FsError> {
    let seeds = Vec::from_iter((0..random.usize(20..60)).map(|_| random.u8(..)));
    kernel.apply(&Op::Create(path.clone())).await?;
    for &seed in &seeds {
        kernel
            .apply(&Op::Write { path: path.clone(), offset: None, length: length(seed), seed })
            .await?;
        if random.u8(..6) == 0 {
            sleep(Duration::from_millis(if random.u8(..4) == 0 { 300 } else { 60 })).await;
        }
    }
    kernel.apply(&Op::Sync).await.map(|_| seeds)
}

/// Keeps the journal in use.
async fn sync_for_ever(mut kernel: Kernel, path: String) {
    while kernel
        .apply(&Op::Write { path: path.clone(), offset: None, length: 10, seed: 0 })
        .await
        .is_ok()
    {
        let _ = kernel.apply(&Op::Sync).await;
    }
}

pub async fn run(seed: u64) -> Verdict<Tally> {
    let mut random = Rng::with_seed(seed);
    let (level, servers) = [(Level::Five, 3), (Level::Five, 4), (Level::Six, 5)][random.usize(..3)];
    let world =
        World::with_blanks(Shape { level, servers, width: None, server_size: 256 << 20 }, 1, seed)
            .await;
    world.servers().for_each(|server| world.delay(server, Duration::from_millis(random.u64(..40))));
    let mut team = Simulated::new(&world, random.fork()).await?;
    let verdict = live(&world, &mut team, servers, random).await;
    team.end(verdict).await
}

async fn live(
    world: &Arc<World>,
    team: &mut Simulated,
    servers: usize,
    mut random: Rng,
) -> Verdict<Tally> {
    let (mut tally, mut spare) = (Tally::default(), Some(servers.to_string()));
    team.apply(0, &Op::Create("0".to_owned())).await?;
    for round in 0..ROUNDS {
        let directories = Vec::from_iter((0..MOUNTS).map(|mount| format!("d{round}{mount}")));
        for directory in &directories {
            team.apply(0, &Op::Create(directory.clone())).await?;
        }
        team.apply(0, &Op::Sync).await?;
        sleep(Duration::from_secs(12)).await;
        let kernel = |mount: usize| Kernel::new(team.volume(mount).clone());
        let syncer = random.usize(..MOUNTS);
        let start = |mount| {
            let path = format!("{}/1", directories[mount]);
            (mount != syncer).then(|| tokio::spawn(stream(kernel(mount), path, random.fork())))
        };
        let mut streams = Vec::from_iter((0..MOUNTS).map(start));
        let syncs = tokio::spawn(sync_for_ever(kernel(syncer), "0".to_owned()));
        sleep(Duration::from_millis(random.u64(50..600))).await;
        let (server, fault, leader) = (random.usize(..servers), random.u8(..8), team.leading()?);
        log::debug!("fault {fault} strikes, at server {server} or mount {leader}");
        match fault {
            0 | 1 => {
                world.cut_power(server);
                sleep(Duration::from_millis(random.u64(..300))).await;
                world.start(server);
            }
            2 => world.wipe(server),
            3 => world.stall(server, Duration::from_millis(random.u64(..8000))),
            4 => {
                if let Some(address) = spare.take() {
                    team.leader()?
                        .maintenance()
                        .add_servers(address, false)
                        .await
                        .map_err(failed("adding a server"))?;
                }
            }
            _ => {
                streams[leader] = None;
                tally.crashes += 1;
                team.kill_and_mount_again(leader).await?;
            }
        }
        let mut files = Vec::new();
        for (stream, directory) in streams.into_iter().zip(&directories) {
            let Some(stream) = stream else { continue };
            files.push((
                format!("{directory}/1"),
                stream.await.unwrap().map_err(failed("a stream"))?,
            ));
        }
        syncs.abort();
        // The next ping shows what has happened to a server.
        sleep(Duration::from_secs(1)).await;
        let leader = team.leader()?;
        restore_health(world, leader.maintenance(), true).await?;
        require_sound_stripes(leader.maintenance()).await?;
        require_right_owners(leader.fs()).await?;
        for (path, seeds) in files {
            let content =
                Vec::from_iter(seeds.iter().map(|seed| bytes(length(*seed), *seed))).concat();
            if team.apply(random.usize(..MOUNTS), &Op::Read(path.clone())).await?
                != Outcome::content(&content)
            {
                return Err(format!("{path} has other bytes than were written"));
            }
            // The next round's loans have holes to fill.
            if random.bool() {
                team.apply(0, &Op::Remove(path)).await?;
            }
            tally.operations += seeds.len() as u64;
        }
    }
    Ok(tally)
}
