//! What an operator can do to a member: take it out, bring it back, have it rebuilt.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout};

use super::Maintenance;
use super::error::AdminError;
use super::lost_stripes::LostStripes;
use super::report::{Progress, ServerState};
use super::spare::use_spare;
use crate::array::ArrayState;
use crate::format::{Member, ROW_BYTES, Role, ServerId, ZoneId};
use crate::protocol::{
    CallError, Connection, DiskSpace, Features, Greeting, Identity, Refusal, Request, ServerUid,
    split_disk,
};
use crate::safety::Rule;
use crate::servers::{Disconnected, Remedy, ServerSetState, derive, session};
use crate::sync::Finally;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Successor {
    /// The member itself, or a blank disk where it was.
    InItsPlace,
    Any,
    Another,
}

pub const POLL: Duration = Duration::from_millis(50);

/// How long commits wait for a new server to connect.
const HAND_OVER_TIME: Duration = Duration::from_millis(1500);

pub type Greeted = (Arc<dyn Connection>, Greeting);

pub fn require_member(state: &ArrayState, id: ServerId) -> Result<(), AdminError> {
    if state.servers.proposed().listed().any(|listed| listed == id) {
        return Ok(());
    }
    let numbers: Vec<_> = state.servers.proposed().listed().map(|id| id.to_string()).collect();
    let are_all = numbers.len() == state.servers.proposed().members.len();
    let which = if are_all { format!("0 to {}", numbers.len() - 1) } else { numbers.join(", ") };
    Err(AdminError::NoSuchServer(id, which))
}

/// The server that a greeting comes from.
pub fn recognise(state: &ArrayState, greeting: &Greeting) -> Option<ServerId> {
    let identity = greeting
        .identity
        .filter(|identity| identity.checksummer == state.servers.proposed().checksummer)?;
    state
        .servers
        .proposed()
        .listed()
        .find(|id| state.servers.member(*id).uid == Some(identity.server))
}

pub fn require_room(state: &ArrayState, id: ServerId, size: u64) -> Result<(), AdminError> {
    let zones = state.table.zones().iter().filter(|zone| zone.layout.servers.contains(&id));
    let needed = zones.map(|zone| u64::from(zone.layout.allocated_rows()) * ROW_BYTES).sum();
    if size >= needed { Ok(()) } else { Err(AdminError::TooSmall(id, needed.div_ceil(1 << 20))) }
}

/// Whether the member's place can go to another server.
pub fn require_others(state: &ArrayState, id: ServerId) -> Result<(), AdminError> {
    match state.servers.remedy(id) {
        Remedy::Repair | Remedy::Remove => Ok(()),
        Remedy::Wait => Err(AdminError::TooFewUp(id)),
    }
}

/// Gives a member's place to a server that holds nothing, and that is rebuilt from here on.
pub fn give_place(
    state: &mut ArrayState,
    id: ServerId,
    newcomer: Member,
    disk_space: DiskSpace,
) -> Result<(), AdminError> {
    require_member(state, id)?;
    require_others(state, id)?;
    if state.servers.is_connected(id)
        && state.servers.has_work_due(id)
        && state.servers.predecessor_session(id).is_some()
    {
        let name = state.servers.name(id);
        return Err(AdminError::Refused(format!(
            "{name} is still being copied from the server before it; wait for that to end"
        )));
    }
    state.servers.replace(
        id,
        Member { rebuild_from: Some(ZoneId(0)), ..newcomer },
        Some(disk_space),
    );
    Ok(())
}

/// Gives a member's place back to its predecessor, which may have moved to `address`.
pub fn go_back(
    state: &mut ArrayState,
    id: ServerId,
    address: Option<String>,
) -> Result<(), AdminError> {
    let old = state.servers.predecessor(id).ok_or(AdminError::TooFewUp(id))?.member.clone();
    // Its successor goes on being read, so going back gives nothing up.
    require_others(state, id)?;
    log::warn!(
        "{} gives its place back to the server that it was to replace",
        state.servers.name(id)
    );
    state.servers.replace(id, Member { address: address.unwrap_or(old.address), ..old }, None);
    Ok(())
}

impl Maintenance {
    /// Takes all of them out, or none.
    pub async fn take_offline(&self, ids: &[ServerId]) -> Result<(), AdminError> {
        self.array.update(|state| {
            for (index, id) in ids.iter().enumerate() {
                require_member(state, *id)?;
                if !state.servers.parity_covers(&ids[..=index]) || !state.servers.has_root_quorum(&ids[..=index]) {
                    let is_ever = index == 0 || state.servers.can_lose(|id| ids.contains(&id));
                    return Err(if is_ever { AdminError::Needed(*id) } else { AdminError::Refused(
                        "the volume does not survive the loss of that machine, and would stop; see: raid5-admin status".to_owned()
                    ) });
                }
            }
            ids.iter().for_each(|id| state.servers.take_offline(*id));
            Ok(())
        })?;
        self.commit_members().await
    }

    /// Returns once the server is connected. It catches up by itself.
    pub async fn bring_online(&self, id: ServerId) -> Result<(), AdminError> {
        self.array.update(|state| require_member(state, id).map(|()| state.servers.recall(id)))?;
        let tried = |servers: &mut ServerSetState| match servers.disconnected(id) {
            None => Some(Ok(())),
            Some(Disconnected::Dialing) => None,
            Some(_) => servers
                .explain(id)
                .map(|why| Err(AdminError::Absent(format!("{} {why}", servers.name(id))))),
        };
        let outcome = self.array.with_io_timeout(self.array.servers().wait_until(tried)).await??;
        self.commit_members().await?;
        outcome
    }

    /// Starts rebuilding a member, at its own address or at `to`. A blank server there takes its
    /// place, and the old one is read for as long as it answers and is needed. If the member itself is
    /// there, all its blocks are checked.
    pub async fn start_repair(&self, id: ServerId, to: Option<String>) -> Result<(), AdminError> {
        let wanted = if to.is_none() { Successor::InItsPlace } else { Successor::Any };
        self.start_rebuild(id, to, wanted).await
    }

    /// Like `start_repair`, but the member at `from` never counts as its own successor.
    pub async fn start_replacement(
        &self,
        id: ServerId,
        from: &str,
        to: String,
    ) -> Result<(), AdminError> {
        let is_begun = {
            let state = self.array.lock();
            require_member(&state, id)?;
            let member = state.servers.member(id);
            member.address != from
                || (member.rebuild_from.is_some() && state.servers.predecessor(id).is_some())
        };
        let wanted = if is_begun { Successor::Any } else { Successor::Another };
        self.start_rebuild(id, Some(to), wanted).await
    }

    async fn start_rebuild(
        &self,
        id: ServerId,
        to: Option<String>,
        wanted: Successor,
    ) -> Result<(), AdminError> {
        let address = {
            let state = self.array.lock();
            require_member(&state, id)?;
            if state.servers.member(id).role == Role::Witness {
                return Err(AdminError::Refused(format!(
                    "{} is the witness, and has nothing to rebuild; to get another, remove it, and run: raid5-admin add ADDRESS --witness",
                    state.servers.name(id)
                )));
            }
            to.unwrap_or_else(|| state.servers.member(id).address.clone())
        };
        let (address, (connection, greeting)) = self.find_successor(id, &address, wanted).await?;
        let already = recognise(&self.array.lock(), &greeting);
        if already == Some(id) && wanted == Successor::Another {
            return Err(AdminError::Refused(format!(
                "{address:?} is server {id} itself, and no blank disk is served beside it; start a server on the new disk, and name that with --to"
            )));
        }
        if already == Some(id) {
            self.array.servers().update(|servers| servers.recheck(id, address));
            return Ok(());
        }
        if let Some(spare) =
            already.filter(|it| self.array.servers().lock().member(*it).role == Role::Spare)
        {
            return self.hand_over(id, |state| use_spare(state, spare, id)).await;
        }
        let identity = greeting.identity.filter(|it| it.checksummer == *self.array.checksummer());
        let is_predecessor = |state: &ServerSetState| {
            identity.is_some()
                && state.predecessor(id).and_then(|it| it.member.uid)
                    == identity.map(|it| it.server)
        };
        if is_predecessor(&self.array.servers().lock()) {
            return self.hand_over(id, |state| go_back(state, id, Some(address.clone()))).await;
        }
        if let Some(other) = already {
            let name = self.array.servers().lock().name(other);
            return Err(AdminError::Refused(format!(
                "{name} is in the volume already; name a blank server"
            )));
        }
        if !greeting.blank {
            return Err(AdminError::NotBlank(address));
        }
        require_others(&self.array.lock(), id)?;
        require_room(&self.array.lock(), id, greeting.disk_space.size)?;
        let newcomer = self.format(&*connection, address, greeting.disk_space).await?;
        self.hand_over(id, |state| give_place(state, id, newcomer.clone(), greeting.disk_space))
            .await
    }

    /// Makes a `change` of the server in a member's place. If the old one works, no commit is made
    /// while the place is empty, as that commit would have no redundancy.
    async fn hand_over(
        &self,
        id: ServerId,
        change: impl Fn(&mut ArrayState) -> Result<(), AdminError>,
    ) -> Result<(), AdminError> {
        let (_only_request, servers) = (self.requests.lock().await, self.array.servers());
        if !servers.lock().is_connected(id) {
            return self.array.update(change);
        }
        servers.lock().set_retiring(id, true);
        let _retiring = Finally(|| servers.lock().set_retiring(id, false));
        if Rule::OutliveJournal.holds() {
            let outlived = self.array.with_io_timeout(servers.outlive_journal()).await;
            if outlived.is_err() && self.array.is_stopped_by_full_disks() {
                let why = "too many disks are full for that to be recorded; free some space on one, and try again";
                return Err(AdminError::Refused(why.to_owned()));
            }
            outlived??;
        }
        let _paused = self.array.with_io_timeout(self.array.pause_commits()).await?;
        self.array.update(|state| change(state).map(|()| state.servers.waive_journal(id)))?;
        let _ = timeout(
            HAND_OVER_TIME,
            servers.wait_until(|state| state.is_connected(id).then_some(())),
        )
        .await;
        Ok(())
    }

    /// Each disk at `address`, with its own address.
    pub(super) async fn greet(&self, address: &str) -> Vec<(String, Result<Greeted, AdminError>)> {
        let answers =
            session::hello_all(&*self.array.servers().settings().dialer, &[address.to_owned()])
                .await;
        let blame = |(address, answer): (String, session::Greeted)| {
            (address.clone(), answer.map_err(|error| AdminError::Unusable(address, error)))
        };
        answers.into_iter().map(blame).collect()
    }

    /// Of a server's several disks: the member's own, or else the smallest blank one that is large enough.
    async fn find_successor(
        &self,
        id: ServerId,
        address: &str,
        wanted: Successor,
    ) -> Result<(String, Greeted), AdminError> {
        let mut disks = self.greet(address).await;
        // Its new disk may be mounted on another directory.
        if wanted == Successor::InItsPlace
            && matches!(
                &disks[..],
                [(_, Err(AdminError::Unusable(_, CallError::Refused(Refusal::NoSuchDisk))))]
            )
        {
            disks.extend(self.greet(split_disk(address).0).await);
        }
        let state = self.array.lock();
        let rank = |(address, answer): &(String, Result<Greeted, AdminError>)| {
            let Ok((_, greeting)) = answer else { return (4, 0) };
            let mut others = state.servers.proposed().listed().filter(|other| *other != id);
            let is_free = greeting.blank
                && others.all(|other| state.servers.member(other).address != *address);
            let size = greeting.disk_space.size;
            match recognise(&state, greeting) {
                Some(known) if known == id && wanted == Successor::Another => (4, 1),
                Some(known) if known == id => (0, 0),
                None if is_free && require_room(&state, id, size).is_ok() => (1, size),
                Some(known) if state.servers.member(known).role == Role::Spare => (2, size),
                None if is_free => (3, size),
                _ => (5, 0),
            }
        };
        let (address, answer) =
            disks.into_iter().min_by_key(rank).expect("each address has an answer");
        Ok((address, answer?))
    }

    /// Gives a blank server an identity in this volume that no server has had.
    pub(super) async fn format(
        &self,
        connection: &dyn Connection,
        address: String,
        disk_space: DiskSpace,
    ) -> Result<Member, AdminError> {
        let features = self.array.servers().lock().proposed().features;
        if !split_disk(&address).1.is_empty() && !features.contains(Features::MACHINES) {
            return Err(AdminError::Refused(format!(
                "{address:?} is one of several disks of a server, which raid5 0.1 could not reach; \
                 give it a server of its own, or first run: raid5-admin upgrade"
            )));
        }
        let stamp = self.array.servers().lock().next_stamp();
        let uid = ServerUid(derive(
            self.array.servers().settings().seed,
            u128::from(stamp.counter) << 32,
        ));
        let format =
            Request::Format(Identity { checksummer: *self.array.checksummer(), server: uid });
        match session::call(connection, format).await {
            Ok(_) => Ok(Member::new(uid, address, disk_space.size)),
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
        let (mut last_working, uid) = (Instant::now(), self.array.servers().lock().member(id).uid);
        loop {
            let (server, available) = {
                let state = self.array.lock_unless_deposed()?;
                if state.servers.member(id).uid != uid {
                    let why = format!(
                        "the rebuild has ended, as {} has taken the place",
                        state.servers.name(id)
                    );
                    return Err(AdminError::Absent(why));
                }
                (self.server_health(&state, id, String::new()), state.servers.is_available())
            };
            if matches!(server.state, ServerState::Online | ServerState::Spare)
                && server.progress.is_none()
            {
                self.commit_members().await?;
                self.reshaper.forget_obstacle();
                return Ok((self.rebuilder.progress(id).done, self.rebuilder.lost(id)));
            }
            match server.progress.filter(|_| available) {
                Some(progress) => {
                    last_working = Instant::now();
                    show(progress);
                }
                None if last_working.elapsed() < self.array.servers().settings().io_timeout => {}
                None => {
                    return Err(server.advice.map_or(AdminError::TooFewUp(id), AdminError::Absent));
                }
            }
            tokio::time::sleep(POLL).await;
        }
    }
}
