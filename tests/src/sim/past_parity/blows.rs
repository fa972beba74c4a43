//! The ways of going past parity. Each also works out which files it leaves intact, from where their
//! blocks lie and not from what can be read.

use std::collections::BTreeSet;
use std::time::Duration;
use tokio::time::sleep;

use fastrand::Rng;
use raid5_core::format::VirtualBlock;
use raid5_core::fs::{Fs, InodeId};
use raid5_core::maintenance::{Condition, Corruption, StripeMember};
use raid5_core::protocol::BlockPart;
use raid5_core::tree::{Nodes, Tree, Visit};

use super::files::{File, populate};
use crate::sim::checks::{Verdict, failed};
use crate::sim::world::{Mount, World};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Blow {
    /// `m + 1` servers die.
    Deaths,
    /// `m` servers miss some writes, and another dies as they return.
    PauseThenDeath,
    /// `m + 1` servers are restored from backups of different days.
    Restores,
    /// `m + 1` disks rot.
    Rot,
    /// Nodes are damaged beyond their extra parity.
    LostNodes,
}

pub struct Target<'a> {
    pub world: &'a World,
    pub mount: &'a Mount,
    pub fs: &'a Fs,
    pub files: &'a mut Vec<File>,
    pub random: &'a mut Rng,
    pub parity: usize,
}

impl Blow {
    pub const ALL: [Blow; 5] =
        [Blow::Deaths, Blow::PauseThenDeath, Blow::Restores, Blow::Rot, Blow::LostNodes];
}

impl Target<'_> {
    /// `victims` are `m + 1` servers. Returns those that are dead afterwards.
    pub async fn strike(&mut self, blow: Blow, victims: &[usize]) -> Verdict<Vec<usize>> {
        match blow {
            Blow::Deaths => {
                self.judge(|member| victims.contains(&member.server.index())).await?;
                victims.iter().for_each(|server| self.world.kill(*server));
                return Ok(victims.to_vec());
            }
            Blow::PauseThenDeath => {
                victims[1..].iter().for_each(|server| self.world.kill(*server));
                self.write_more("late").await?;
                self.world.kill(victims[0]);
                victims[1..].iter().for_each(|server| self.world.start(*server));
                sleep(Duration::from_millis(self.random.u64(..2) * 1000)).await;
                return Ok(vec![victims[0]]);
            }
            Blow::Restores => {
                let mut backups = Vec::new();
                for server in victims {
                    backups.push((*server, self.world.disks[*server].backup()));
                    self.write_more(&format!("after{server}")).await?;
                }
                self.mount.array.stop();
                for (server, backup) in backups {
                    self.world.kill(server);
                    self.world.disks[server].restore(Some(backup));
                    self.world.start(server);
                }
            }
            Blow::Rot => {
                victims
                    .iter()
                    .for_each(|server| self.world.disks[*server].rot(self.random.u32(1..12)));
                self.judge(|member| member.condition != Condition::Ok).await?;
            }
            Blow::LostNodes => self.destroy_nodes().await?,
        }
        Ok(Vec::new())
    }

    /// Of these files, only those that lie in the tree itself are sure to survive.
    async fn write_more(&mut self, top: &str) -> Verdict {
        let more = populate(self.fs, top, 12, self.random).await.map_err(failed("writing"))?;
        self.files
            .extend(more.into_iter().map(|file| File { is_intact: file.length <= 2048, ..file }));
        self.fs.commit().await.map_err(failed("a commit"))
    }

    async fn members(&self, block: VirtualBlock) -> Verdict<Vec<StripeMember>> {
        Ok(self.mount.maintenance.inspect(block).await.map_err(failed("inspecting"))?.members)
    }

    async fn judge(&mut self, is_bad: impl Fn(&StripeMember) -> bool) -> Verdict {
        for index in 0..self.files.len() {
            let (extents, _) =
                self.fs.extents(self.files[index].id(), 0).await.map_err(failed("locating"))?;
            for block in extents.into_iter().flat_map(|found| found.extent.blocks()) {
                let members = self.members(block.start).await?;
                let bad = Vec::from_iter(members.iter().filter(|member| is_bad(member)));
                let is_lost = bad.len() > self.parity
                    && bad.iter().any(|member| member.block == Some(block.start));
                self.files[index].is_intact &= !is_lost;
            }
        }
        Ok(())
    }

    async fn destroy_nodes(&mut self) -> Verdict {
        // The superblock begins with the live tree.
        let (tree, _): (Tree, _) =
            postcard::take_from_bytes(&self.mount.array.trees()).map_err(failed("decoding"))?;
        let mut nodes: Vec<(VirtualBlock, BTreeSet<InodeId>)> = Vec::new();
        let visit = |visit: Visit<'_>| {
            match (visit, nodes.last_mut()) {
                (Visit::Node(extents), _) => nodes.push((extents[0].start, BTreeSet::new())),
                (Visit::Entry(entry), Some((_, inodes))) => {
                    inodes.extend(
                        entry.key[1..].first_chunk().map(|id| InodeId(u64::from_be_bytes(*id))),
                    );
                }
                _ => {}
            }
            true
        };
        Nodes::new(self.mount.array.clone(), 0)
            .walk(&tree, &[]..&[u8::MAX], visit)
            .await
            .map_err(failed("a walk"))?;
        self.random.shuffle(&mut nodes);
        for (block, inodes) in nodes.into_iter().take(self.random.usize(1..4)) {
            for parity in std::iter::repeat_n(true, self.parity + 1).chain([false]) {
                let corruption = Corruption { part: BlockPart::Data, parity, force: true };
                self.mount
                    .maintenance
                    .corrupt(block, corruption)
                    .await
                    .map_err(failed("damaging"))?;
            }
            // A branch has no entries of its own, and is on every path.
            let is_hit = |file: &&mut File| {
                inodes.is_empty() || file.inodes.iter().any(|id| inodes.contains(id))
            };
            self.files.iter_mut().filter(is_hit).for_each(|file| file.is_intact = false);
        }
        self.fs.drop_cache();
        Ok(())
    }
}
