//! What an operator can do to a member: take it out, bring it back, have it rebuilt.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::error::AdminError;
use super::report::{Progress, ServerState};
use super::sweep::LostStripes;
use crate::array::Array;
use crate::block::Stamp;
use crate::format::{Member, ROW_BYTES, Role, ServerId, ZoneId};
use crate::protocol::{Connection, Greeting, Identity, Request, Room, ServerUid};
use crate::servers::{Absence, State, derive, session};

pub const POLL: Duration = Duration::from_millis(50);

impl State {
    pub fn require_member(&self, id: ServerId) -> Result<(), AdminError> {
        if self.root.listed().any(|listed| listed == id) {
            return Ok(());
        }
        let numbers: Vec<_> = self.root.listed().map(|id| id.to_string()).collect();
        let are_all = numbers.len() == self.root.members.len();
        let which =
            if are_all { format!("0 to {}", numbers.len() - 1) } else { numbers.join(", ") };
        Err(AdminError::NoSuchServer(id, which))
    }

    /// The server that a greeting comes from.
    pub fn recognise(&self, greeting: &Greeting) -> Option<ServerId> {
        let identity = greeting.identity.filter(|identity| identity.sealer == self.root.sealer)?;
        self.root.listed().find(|id| self.member(*id).uid == Some(identity.server))
    }

    /// Gives a member's place to a server that holds nothing, and that is rebuilt from here on.
    pub fn replace(&mut self, id: ServerId, newcomer: Member, room: Room) {
        let Member { role, size, .. } = *self.member(id);
        *self.member_mut(id) =
            Member { role, size, voter: false, rebuild_from: Some(ZoneId(0)), ..newcomer };
        self.set_room(id, room);
        self.disconnect(id, Absence::Dialing);
        self.recall(id);
    }

    /// Has the link try the server again at once.
    fn recall(&mut self, id: ServerId) {
        self.member_mut(id).offline = false;
        let link = self.link_mut(id);
        (link.resting_until, link.away_for) = (Instant::now(), Duration::ZERO);
        if !self.is_connected(id) {
            self.disconnect(id, Absence::Dialing);
        }
    }

    pub fn require_room(&self, id: ServerId, size: u64) -> Result<(), AdminError> {
        let zones = self.zones.iter().filter(|zone| zone.layout.servers.contains(&id));
        let needed = zones.map(|zone| u64::from(zone.layout.solid_rows()) * ROW_BYTES).sum();
        if size >= needed {
            Ok(())
        } else {
            Err(AdminError::TooSmall(id, needed.div_ceil(1 << 20)))
        }
    }

    /// Whether the member can be given up for a blank server at `address`.
    pub fn require_others(&self, id: ServerId, address: &str) -> Result<(), AdminError> {
        let others = self.root.ids().filter(|other| *other != id);
        let away = others.filter(|other| !self.is_connected(*other)).count();
        // Elsewhere, the old server may still hold what a marked one lacks.
        let wasteful = self.member(id).address != address && !self.parity_covers(&[id]);
        if away >= self.parity() || wasteful { Err(AdminError::TooFewUp(id)) } else { Ok(()) }
    }
}

impl Array {
    pub async fn take_offline(&self, id: ServerId) -> Result<(), AdminError> {
        self.update(|state| {
            state.require_member(id)?;
            if !state.parity_covers(&[id]) {
                return Err(AdminError::Needed(id));
            }
            state.member_mut(id).offline = true;
            state.disconnect(id, Absence::Offline);
            Ok(())
        })?;
        Ok(self.patiently(self.publish_members()).await??)
    }

    /// Returns once the server is connected. It catches up by itself.
    pub async fn bring_online(&self, id: ServerId) -> Result<(), AdminError> {
        self.update(|state| state.require_member(id).map(|()| state.recall(id)))?;
        let tried = |state: &mut State| match &state.link(id).session {
            Ok(_) => Some(Ok(())),
            Err(Absence::Dialing) => None,
            Err(_) => state.server_health(id).advice.map(|advice| Err(AdminError::Absent(advice))),
        };
        let outcome = self.patiently(self.wait_until(tried)).await??;
        self.patiently(self.publish_members()).await??;
        outcome
    }

    /// Starts rebuilding a member, at its own address or at `to`. A blank server there takes its
    /// place. If the member itself is there, all its blocks are checked.
    pub async fn start_repair(&self, id: ServerId, to: Option<String>) -> Result<(), AdminError> {
        let address = {
            let state = self.state.lock();
            state.require_member(id)?;
            to.unwrap_or_else(|| state.member(id).address.clone())
        };
        let (connection, greeting) = self.greet(&address).await?;
        let already = self.state.lock().recognise(&greeting);
        if already == Some(id) {
            self.update(|state| {
                if state.member(id).rebuild_from.is_none() {
                    state.member_mut(id).mark_behind(Stamp::ZERO);
                }
                state.member_mut(id).address = address;
                state.recall(id);
            });
            return Ok(());
        }
        if let Some(spare) = already.filter(|it| self.state.lock().member(*it).role == Role::Spare)
        {
            return self.update(|state| state.use_spare(spare, id));
        }
        if !greeting.blank || already.is_some() {
            return Err(AdminError::NotBlank(address));
        }
        self.state.lock().require_others(id, &address)?;
        self.state.lock().require_room(id, greeting.room.size)?;
        let newcomer = self.format(&*connection, address, greeting.room).await?;
        self.update(|state| {
            state.require_member(id)?;
            state.require_others(id, &newcomer.address)?;
            state.replace(id, newcomer, greeting.room);
            Ok(())
        })
    }

    pub(crate) async fn greet(
        &self,
        address: &str,
    ) -> Result<(Arc<dyn Connection>, Greeting), AdminError> {
        let answer = session::hello(&*self.settings.dialer, address).await;
        answer.map_err(|error| AdminError::Unusable(address.to_owned(), error))
    }

    /// Gives a blank server an identity in this volume that no server has had.
    pub(crate) async fn format(
        &self,
        connection: &dyn Connection,
        address: String,
        room: Room,
    ) -> Result<Member, AdminError> {
        let stamp = self.state.lock().next_stamp();
        let uid = ServerUid(derive(self.settings.seed, u128::from(stamp.counter) << 32));
        let format = Request::Format(Identity { sealer: self.sealer, server: uid });
        match session::call(connection, format).await {
            Ok(_) => Ok(Member::new(uid, address, room.size)),
            Err(error) => Err(AdminError::Unusable(address, error)),
        }
    }

    /// Waits until the member is up to date, and returns the stripes gone through and those lost.
    /// Fails, with the rebuild still due, if it or the volume is away for the I/O timeout.
    pub async fn await_repair(
        &self,
        id: ServerId,
        show: impl Fn(Progress),
    ) -> Result<(u64, LostStripes), AdminError> {
        let mut last_working = Instant::now();
        loop {
            let look = |state: &mut State| Some((state.server_health(id), state.is_available()));
            let (server, available) = self.wait_until(look).await?;
            if matches!(server.state, ServerState::Online | ServerState::Spare) {
                self.patiently(self.publish_members()).await??;
                let state = self.state.lock();
                return Ok((state.link(id).rebuild.done, state.link(id).lost.clone()));
            }
            match server.progress.filter(|_| available) {
                Some(progress) => {
                    last_working = Instant::now();
                    show(progress);
                }
                None if last_working.elapsed() < self.settings.io_timeout => {}
                None => {
                    return Err(server.advice.map_or(AdminError::TooFewUp(id), AdminError::Absent));
                }
            }
            tokio::time::sleep(POLL).await;
        }
    }
}
