//! The operator's orders to add a server, remove one, or change the level.
//!
//! An order only changes the root, once it is known to fit. The reshaping task does the work.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use tokio::time::{Instant, sleep};

use super::error::AdminError;
use super::replace::POLL;
use super::report::{Progress, Reshape};
use crate::array::{Array, ArrayError};
use crate::block::BLOCK_SIZE;
use crate::format::{
    Change, Level, MAX_NUMBERS, MAX_SERVERS, MAX_SPARES, Role, Root, ServerId, ZoneId,
};
use crate::placement::{Packing, Planner, Rehearsal, pack};
use crate::servers::{Absence, Link, State};

/// Covers the writes that the layer above may have accepted when the volume's shape changes.
const OVERDRAFT: u64 = 128 << 20;
const MAPS_IN_FLIGHT: usize = 16;

fn require(condition: bool, otherwise: impl FnOnce() -> String) -> Result<(), AdminError> {
    if condition { Ok(()) } else { Err(AdminError::Refused(otherwise())) }
}

fn size(blocks: u64) -> bytesize::ByteSize {
    bytesize::ByteSize(blocks * BLOCK_SIZE as u64)
}

impl Root {
    fn require_enough_servers(&self) -> Result<(), AdminError> {
        let (level, least) = (self.level.number(), self.level.least_servers());
        let servers = self.in_roles(&[Role::Active]).count();
        require(servers >= least, || {
            format!(
                "level {level} takes {least} servers, and there would be {servers}; first run: \
                 raid5-admin add ADDRESS, or reshape to a level that takes fewer"
            )
        })?;
        require((least..=MAX_SERVERS).contains(&self.width_limit.into()), || {
            format!(
                "at level {level} a stripe spans {least} to {MAX_SERVERS} servers, not {}; give --width",
                self.width_limit
            )
        })
    }

    fn require_place(&self, role: Role) -> Result<(), AdminError> {
        let spares = self.in_roles(&[Role::Spare]).count();
        let (count, most, what) = match role {
            Role::Spare => (spares, MAX_SPARES, "spares"),
            _ => (self.listed().count() - spares, MAX_SERVERS, "servers"),
        };
        require(count < most, || format!("a volume has at most {most} {what}; remove one first"))
    }
}

impl State {
    fn order_reshape(&mut self) {
        if !std::mem::replace(&mut self.root.reshaping, true) {
            self.reshaping.shown = Reshape::default();
        }
        self.root.overdraft = self.root.overdraft.max(OVERDRAFT);
        self.reshaping.orders += 1;
        self.reshaping.shown.obstacle = None;
        self.measure();
    }

    /// Adds a server that is listed already: a spare, or one that was to be removed.
    fn add_again(&mut self, id: ServerId, as_spare: bool) -> Result<(), AdminError> {
        self.member_mut(id).role = match (self.member(id).role, as_spare) {
            (Role::Spare, true) => return Ok(()),
            (Role::Spare, false) => {
                self.root.require_place(Role::Joining).map(|()| Role::Joining)?
            }
            (Role::Leaving, false) if self.root.change != Some(Change::Dismiss(id)) => Role::Active,
            (role @ (Role::Active | Role::Joining), false) if self.root.reshaping => role,
            _ => {
                return Err(AdminError::Refused(format!(
                    "{} is in the volume already",
                    self.name(id)
                )));
            }
        };
        self.order_reshape();
        Ok(())
    }
}

impl Array {
    /// Takes in the blank server at `address`, and returns its number.
    pub async fn add_server(
        self: &Arc<Self>,
        address: String,
        as_spare: bool,
    ) -> Result<ServerId, AdminError> {
        let _only_order = self.orders.lock().await;
        let (connection, greeting) = self.greet(&address).await?;
        let known = self.state.lock().recognise(&greeting);
        if let Some(id) = known {
            self.update(|state| state.add_again(id, as_spare))?;
            return self.commit_order().await.map(|()| id);
        }
        if !greeting.blank {
            return Err(AdminError::NotBlank(address));
        }
        let role = if as_spare { Role::Spare } else { Role::Joining };
        {
            let state = self.state.lock();
            if let Some(id) = state.root.listed().find(|id| state.member(*id).address == address) {
                let why = format!(
                    "{} is listed there; to rebuild it, run: raid5-admin repair {id}",
                    state.name(id)
                );
                return Err(AdminError::Refused(why));
            }
            state.root.require_place(role)?;
            require(state.root.members.len() < MAX_NUMBERS, || {
                format!("the volume has used all of its {MAX_NUMBERS} server numbers")
            })?;
        }
        // It has a new number as well, so there is no promise that it could have forgotten.
        let mut member = self.format(&*connection, address, greeting.room).await?;
        member.role = role;
        let id = self.update(|state| {
            state.root.members.push(member);
            state.links.push(Link::new(Absence::Dialing));
            if as_spare {
                state.measure()
            } else {
                state.order_reshape()
            }
            ServerId(state.links.len() as u16 - 1)
        });
        self.spawn(self.clone().run_link(id));
        self.commit_order().await.map(|()| id)
    }

    /// Starts moving all data off a server. The layer above needs `used` blocks.
    pub async fn remove_server(&self, id: ServerId, used: u64) -> Result<(), AdminError> {
        let _only_order = self.orders.lock().await;
        let holds_data = self.update(|state| {
            state.require_member(id)?;
            let holds_data = state.root.ids().any(|member| member == id);
            if !holds_data {
                state.strike_off(id);
            }
            Ok::<_, AdminError>(holds_data)
        })?;
        if holds_data {
            let leave = |root: &mut Root| {
                let role = &mut root.members[id.index()].role;
                *role = if *role == Role::Active { Role::Leaving } else { *role };
            };
            self.order_if_it_fits(leave, used).await?;
        }
        self.commit_order().await
    }

    /// Starts moving all data to a level, and to a new limit on the width if one is given.
    pub async fn reshape(
        &self,
        level: Level,
        width: Option<u8>,
        used: u64,
    ) -> Result<(), AdminError> {
        let _only_order = self.orders.lock().await;
        {
            let state = self.state.lock();
            let failed = state.root.ids().filter(|id| state.has_failed(*id)).count();
            require(failed <= level.parity(), || {
                format!(
                    "{failed} servers have failed, which is more than that level survives; repair them first"
                )
            })?;
        }
        let reshape = |root: &mut Root| {
            (root.level, root.width_limit) = (level, width.unwrap_or(root.width_limit))
        };
        self.order_if_it_fits(reshape, used).await?;
        self.commit_order().await
    }

    async fn commit_order(&self) -> Result<(), AdminError> {
        Ok(self.patiently(self.publish_members()).await??)
    }

    async fn order_if_it_fits(
        &self,
        change: impl Fn(&mut Root),
        used: u64,
    ) -> Result<(), AdminError> {
        let mut wanted = self.state.lock().root.clone();
        change(&mut wanted);
        wanted.require_enough_servers()?;
        // What the layer above holds back is a part of the capacity.
        let fits =
            |outcome: &Rehearsal| outcome.stranded == 0 && outcome.capacity / 16 * 15 >= used;
        if !fits(&self.rehearse(&wanted, false).await?) {
            let outcome = self.patiently(self.rehearse(&wanted, true)).await??;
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
        self.update(|state| {
            change(&mut state.root);
            state.order_reshape();
        });
        Ok(())
    }

    /// Moves the zones on paper: each as if all that was written were live, or `exactly`.
    async fn rehearse(&self, wanted: &Root, exactly: bool) -> Result<Rehearsal, ArrayError> {
        let (zones, disks) = self.update(|state| (state.zones.clone(), state.ledger.disks.clone()));
        let most = wanted.geometry().data() as u32;
        let packings = |index: usize| {
            let zone = &zones[index];
            async move {
                if !exactly || zone.live == zone.blocks_reached() {
                    return Ok(Vec::from_iter(
                        (1..=most).map(|k| Packing::dense(zone.blocks_reached(), k)),
                    ));
                }
                let (_, map) = self.current_map(ZoneId(index as u32)).await?;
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
        Ok(planner.rehearse(layouts, |index, k| packings[index][k as usize - 1]))
    }

    /// Waits until the orders are carried out, and returns the stripes written. Fails, with the
    /// work still due, if it is held up for the I/O timeout.
    pub async fn await_reshape(&self, show: impl Fn(Progress)) -> Result<u64, AdminError> {
        let mut last_working = Instant::now();
        loop {
            let look = |state: &mut State| {
                Some((state.root.reshaping, state.reshaping.shown.clone(), state.is_available()))
            };
            let (going, Reshape { progress, obstacle }, available) = self.wait_until(look).await?;
            if !going {
                return self.commit_order().await.map(|()| progress.done);
            }
            show(progress);
            match obstacle.or((!available).then(|| ArrayError::TimedOut.to_string())) {
                None => last_working = Instant::now(),
                Some(_) if last_working.elapsed() < self.settings.io_timeout => {}
                Some(obstacle) => return Err(AdminError::Stalled(obstacle)),
            }
            sleep(POLL).await;
        }
    }
}
