//! The operator's requests to add a server, remove one, or change the level.
//!
//! A request only changes the root, once it is known to fit. The reshaping task does the work.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use tokio::time::{Instant, sleep};

use super::Maintenance;
use super::error::AdminError;
use super::replace::{POLL, recognise, require_member};
use super::report::{Progress, Reshape};
use crate::array::ArrayError;
use crate::block::BLOCK_SIZE;
use crate::format::{
    ArrayConfig, Level, MAX_NUMBERS, MAX_SERVERS, MAX_SPARES, QuorumChange, Role, ServerId,
    SpaceMap, ZoneId,
};
use crate::placement::{DryRun, Packing, Planner, pack};
use crate::servers::ServerSetState;

const MAPS_IN_FLIGHT: usize = 16;

fn require(condition: bool, otherwise: impl FnOnce() -> String) -> Result<(), AdminError> {
    if condition { Ok(()) } else { Err(AdminError::Refused(otherwise())) }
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
    require((least..=MAX_SERVERS).contains(&config.width_limit.into()), || {
        format!(
            "at level {level} a stripe spans {least} to {MAX_SERVERS} servers, not {}; give --width",
            config.width_limit
        )
    })
}

fn require_place(config: &ArrayConfig, role: Role) -> Result<(), AdminError> {
    let spares = config.in_roles(&[Role::Spare]).count();
    let (count, most, what) = match role {
        Role::Spare => (spares, MAX_SPARES, "spares"),
        _ => (config.listed().count() - spares, MAX_SERVERS, "servers"),
    };
    require(count < most, || format!("a volume has at most {most} {what}; remove one first"))
}

impl Maintenance {
    /// Takes in the blank server at `address`, and returns its number.
    pub async fn add_server(
        self: &Arc<Self>,
        address: String,
        as_spare: bool,
    ) -> Result<ServerId, AdminError> {
        let _only_request = self.requests.lock().await;
        let (connection, greeting) = self.greet(&address).await?;
        let known = recognise(&self.array.lock(), &greeting);
        if let Some(id) = known {
            self.array.servers().update(|servers| self.add_again(servers, id, as_spare))?;
            return self.commit_members().await.map(|()| id);
        }
        if !greeting.blank {
            return Err(AdminError::NotBlank(address));
        }
        let role = if as_spare { Role::Spare } else { Role::Joining };
        {
            let state = self.array.lock();
            if let Some(id) = state
                .servers
                .proposed()
                .listed()
                .find(|id| state.servers.member(*id).address == address)
            {
                let why = format!(
                    "{} is listed there; to rebuild it, run: raid5-admin repair {id}",
                    state.servers.name(id)
                );
                return Err(AdminError::Refused(why));
            }
            require_place(state.servers.proposed(), role)?;
            require(state.servers.proposed().members.len() < MAX_NUMBERS, || {
                format!("the volume has used all of its {MAX_NUMBERS} server numbers")
            })?;
        }
        // It has a new number as well, so there is no promise that it could have forgotten.
        let mut member = self.format(&*connection, address, greeting.disk_space).await?;
        member.role = role;
        let id = self.array.servers().update(|servers| {
            let id = servers.add_member(member);
            if !as_spare {
                self.reshaper.request(servers, |_| {});
            }
            id
        });
        self.array.servers().connect(id, self);
        self.commit_members().await?;
        if as_spare {
            let is_connected =
                |servers: &mut ServerSetState| servers.is_connected(id).then_some(());
            let _ = self.array.with_io_timeout(self.array.servers().wait_until(is_connected)).await;
        }
        Ok(id)
    }

    /// Adds a server that is listed already: a spare, or one that was to be removed.
    fn add_again(
        &self,
        servers: &mut ServerSetState,
        id: ServerId,
        as_spare: bool,
    ) -> Result<(), AdminError> {
        let config = servers.proposed();
        let role = match (config.member(id).role, as_spare) {
            (Role::Spare, true) => return Ok(()),
            (Role::Spare, false) => require_place(config, Role::Joining).map(|()| Role::Joining)?,
            (Role::Leaving, false) if config.change != Some(QuorumChange::Dismiss(id)) => {
                Role::Active
            }
            (role @ (Role::Active | Role::Joining), false) if config.reshaping => role,
            _ => {
                let why = format!("{} is in the volume already", servers.name(id));
                return Err(AdminError::Refused(why));
            }
        };
        self.reshaper.request(servers, |config| config.members[id.index()].role = role);
        Ok(())
    }

    /// Starts moving all data off a server. The layer above needs `used` blocks.
    pub async fn remove_server(&self, id: ServerId, used: u64) -> Result<(), AdminError> {
        let _only_request = self.requests.lock().await;
        let holds_data = self.array.update(|state| {
            require_member(state, id)?;
            let holds_data = state.servers.proposed().ids().any(|member| member == id);
            if !holds_data {
                state.servers.remove_idle(id);
            }
            Ok::<_, AdminError>(holds_data)
        })?;
        if holds_data {
            let leave = |config: &mut ArrayConfig| {
                let role = &mut config.members[id.index()].role;
                *role = if *role == Role::Active { Role::Leaving } else { *role };
            };
            self.request_if_it_fits(leave, used).await?;
            // What only a dead server had would otherwise hold the move up for ever.
            self.array.servers().update(|servers| {
                if !servers.member(id).offline && servers.can_commit() {
                    servers.write_off(id);
                }
            });
        }
        self.commit_members().await
    }

    /// Starts moving all data to a level, and to a new limit on the width if one is given.
    pub async fn reshape(
        &self,
        level: Level,
        width: Option<u8>,
        used: u64,
    ) -> Result<(), AdminError> {
        let _only_request = self.requests.lock().await;
        {
            let state = self.array.lock();
            let failed =
                state.servers.proposed().ids().filter(|id| state.servers.has_failed(*id)).count();
            require(failed <= level.parity(), || {
                format!(
                    "{failed} servers have failed, which is more than that level survives; repair them first"
                )
            })?;
        }
        let reshape = |config: &mut ArrayConfig| {
            (config.level, config.width_limit) = (level, width.unwrap_or(config.width_limit))
        };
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
        // What the layer above holds back is a part of the capacity.
        let fits = |outcome: &DryRun| outcome.unplaced == 0 && outcome.capacity / 16 * 15 >= used;
        if !fits(&self.dry_run(&wanted, false).await?) {
            let outcome = self.array.with_io_timeout(self.dry_run(&wanted, true)).await??;
            require(fits(&outcome), || {
                let empty = Planner::new(&wanted, std::iter::empty()).growth() / 16 * 15;
                let otherwise = ", but their disks lack room, or the free space is too scattered";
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

    /// Moves the zones on paper: each as if all that was written were live, or `exactly`.
    async fn dry_run(&self, wanted: &ArrayConfig, exactly: bool) -> Result<DryRun, ArrayError> {
        let (zones, disks) = self
            .array
            .update(|state| (state.table.zones().to_vec(), state.servers.disk_rows().to_vec()));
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
