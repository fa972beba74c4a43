//! The operator's requests to remove servers, or to change the level or what the volume survives.
//!
//! A request only changes the root, once it is known to fit. The reshaping task does the work.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use tokio::time::{Instant, sleep};

use super::Maintenance;
use super::error::AdminError;
use super::replace::{POLL, require_member};
use super::report::{Progress, Reshape};
use crate::array::ArrayError;
use crate::block::BLOCK_SIZE;
use crate::format::{ArrayConfig, Level, MAX_WIDTH, Role, ServerId, SpaceMap, Survive, ZoneId};
use crate::placement::{DryRun, Packing, Planner, pack, rows_in};
use crate::protocol::Features;

const EMPTY_ZONE_ROWS: usize = 3;
const MAPS_IN_FLIGHT: usize = 16;

pub(super) fn require(
    condition: bool,
    otherwise: impl FnOnce() -> String,
) -> Result<(), AdminError> {
    if condition { Ok(()) } else { Err(AdminError::Refused(otherwise())) }
}

pub(super) fn require_machines_feature(config: &ArrayConfig) -> Result<(), AdminError> {
    require(config.features.contains(Features::MACHINES), || {
        "the volume lacks the feature `machines`; first run: raid5-admin upgrade".to_owned()
    })
}

fn require_enough_machines(config: &ArrayConfig) -> Result<(), AdminError> {
    if config.machines.survive == Survive::Disk {
        return Ok(());
    }
    require_machines_feature(config)?;
    require(config.spreads(), || {
        "a volume that survives a machine needs several, and its servers would all be on one; first run: \
         raid5-admin add ADDRESS, or reshape --survive disk; or replace a dead machine: repair MACHINE --to ADDRESS".to_owned()
    })
}

fn size(blocks: u64) -> bytesize::ByteSize {
    bytesize::ByteSize(blocks * BLOCK_SIZE as u64)
}

fn require_enough_servers(config: &ArrayConfig) -> Result<(), AdminError> {
    let (level, least) = (config.level.number(), config.level.least_servers());
    let servers = config.in_roles(&[Role::Active]).count();
    require(servers >= least, || {
        format!(
            "level {level} takes {least} servers, and there would be {servers}; first run: \
             raid5-admin add ADDRESS, or reshape to a level that takes fewer"
        )
    })?;
    require((least..=MAX_WIDTH).contains(&config.width_limit.into()), || {
        format!(
            "at level {level} a stripe spans {least} to {MAX_WIDTH} servers, not {}; give --width",
            config.width_limit
        )
    })
}

impl Maintenance {
    /// Starts moving all data off these servers. The layer above needs `used` blocks.
    pub async fn remove_servers(&self, ids: &[ServerId], used: u64) -> Result<(), AdminError> {
        let _only_request = self.requests.lock().await;
        let holders = {
            let state = self.array.lock();
            ids.iter().try_for_each(|id| require_member(&state, *id))?;
            Vec::from_iter(state.servers.proposed().ids().filter(|id| ids.contains(id)))
        };
        if !holders.is_empty() {
            let leave = |config: &mut ArrayConfig| {
                holders.iter().for_each(|id| {
                    let role = &mut config.members[id.index()].role;
                    *role = if *role == Role::Active { Role::Leaving } else { *role };
                })
            };
            self.request_if_it_fits(leave, used).await?;
        }
        self.array.servers().update(|servers| {
            for &id in ids {
                match servers.member(id).role {
                    Role::Witness => {
                        self.reshaper.request(servers, |config| config.machines.witness = None)
                    }
                    Role::Spare | Role::Joining => servers.remove_idle(id),
                    // What only a dead server had would otherwise hold the move up for ever.
                    Role::Leaving if !servers.member(id).offline && servers.can_commit() => {
                        servers.write_off(id)
                    }
                    _ => {}
                }
            }
        });
        self.commit_members().await
    }

    /// Starts moving all data to a level, and to a new limit on the width or a new layout if those are given.
    pub async fn reshape(
        &self,
        level: Level,
        width: Option<u8>,
        survive: Option<Survive>,
        used: u64,
    ) -> Result<(), AdminError> {
        let _only_request = self.requests.lock().await;
        let reshape = |config: &mut ArrayConfig| {
            (config.level, config.width_limit) = (level, width.unwrap_or(config.width_limit));
            config.machines.survive = survive.unwrap_or(config.machines.survive);
        };
        {
            let state = self.array.lock();
            let mut wanted = state.servers.proposed().clone();
            reshape(&mut wanted);
            let failed = wanted.ids().filter(|id| state.servers.has_failed(*id));
            require(wanted.tolerates(failed.clone(), level.parity()), || {
                format!(
                    "{} servers have failed, which is more than that level survives; repair them first",
                    failed.count()
                )
            })?;
        }
        self.request_if_it_fits(reshape, used).await?;
        self.commit_members().await
    }

    async fn request_if_it_fits(
        &self,
        change: impl Fn(&mut ArrayConfig),
        used: u64,
    ) -> Result<(), AdminError> {
        let mut wanted = self.array.lock().servers.proposed().clone();
        change(&mut wanted);
        require_enough_servers(&wanted)?;
        require_enough_machines(&wanted)?;
        // What the layer above holds back is a part of the capacity.
        let fits = |outcome: &DryRun| outcome.unplaced == 0 && outcome.capacity / 16 * 15 >= used;
        if !fits(&self.dry_run(&wanted, false).await?)
            && self.compacted_capacity(&wanted) / 16 * 15 < used
        {
            let outcome = self.array.with_io_timeout(self.dry_run(&wanted, true)).await??;
            require(fits(&outcome), || {
                let empty = Planner::new(&wanted, std::iter::empty()).growth() / 16 * 15;
                let otherwise = ", but their disks lack room";
                let cause = if used > empty { "" } else { otherwise };
                format!(
                    "{} are in use, and the servers would hold {}{cause}; delete files, or first run: \
                     raid5-admin add ADDRESS",
                    size(used),
                    size(empty),
                )
            })?;
        }
        self.array.servers().update(|servers| self.reshaper.request(servers, change));
        Ok(())
    }

    /// The blocks that the servers would hold with no gaps between them. Each zone that is emptied keeps a few rows.
    fn compacted_capacity(&self, wanted: &ArrayConfig) -> u64 {
        let state = self.array.lock();
        let room = |(id, free): (ServerId, &u64)| {
            let size = wanted.member(id).size;
            free + rows_in(size) - state.table.account().unwritten_rows(id, size)
        };
        let disks = Vec::from_iter(
            (0..wanted.members.len() as u16).map(ServerId).zip(state.servers.disk_rows()).map(room),
        );
        let emptied = state.table.zones().len() * EMPTY_ZONE_ROWS * wanted.geometry().data();
        Planner::new(wanted, std::iter::empty())
            .within(&disks)
            .growth()
            .saturating_sub(emptied as u64)
    }

    /// Moves the zones on paper: each as if all that was written were live, or `exactly`.
    async fn dry_run(&self, wanted: &ArrayConfig, exactly: bool) -> Result<DryRun, ArrayError> {
        let (zones, disks) = self
            .array
            .update(|state| (state.table.zones().to_vec(), state.servers.disk_rows().to_vec()));
        // A zone for metadata never has more.
        let most = wanted.geometry().data() as u32;
        let packings = |index: usize| {
            let zone = &zones[index];
            async move {
                if !exactly || zone.live == zone.blocks_reached() {
                    return Ok(Vec::from_iter(
                        (1..=most).map(|k| Packing::dense(zone.blocks_reached(), k)),
                    ));
                }
                let map = match self.array.current_map(ZoneId(index as u32)).await {
                    Err(error) if error.is_loss() => {
                        Arc::new(SpaceMap::all_taken(zone.blocks_reached()))
                    }
                    found => found?.1,
                };
                Ok::<_, ArrayError>((1..=most).map(|k| pack(&map.live, k)).collect())
            }
        };
        let packings: Vec<Vec<Packing>> = stream::iter(0..zones.len())
            .map(packings)
            .buffered(MAPS_IN_FLIGHT)
            .try_collect()
            .await?;
        let layouts: Vec<_> = zones.iter().map(|zone| (*zone.layout).clone()).collect();
        let planner = Planner::new(wanted, layouts.iter()).within(&disks);
        Ok(planner.dry_run(layouts, |index, k| packings[index][k as usize - 1]))
    }

    /// Waits until the requests are carried out, and returns the stripes written. Fails, with the
    /// work still due, if it is held up for the I/O timeout.
    pub async fn await_reshape(&self, show: impl Fn(Progress)) -> Result<u64, AdminError> {
        let mut last_working = Instant::now();
        loop {
            let (going, Reshape { progress, obstacle }, available) = {
                let servers = self.array.servers().lock_unless_deposed()?;
                servers.require_running().map_err(ArrayError::from)?;
                (servers.proposed().reshaping, self.reshaper.shown(), servers.is_available())
            };
            if !going {
                return self.commit_members().await.map(|()| progress.done);
            }
            show(progress);
            match obstacle.or((!available).then(|| ArrayError::TimedOut.to_string())) {
                None => last_working = Instant::now(),
                Some(_) if last_working.elapsed() < self.array.servers().settings().io_timeout => {}
                Some(obstacle) => return Err(AdminError::Stalled(obstacle)),
            }
            sleep(POLL).await;
        }
    }
}
