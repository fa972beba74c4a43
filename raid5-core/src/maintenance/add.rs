//! The operator's request to add servers or spares. It changes the root, and the reshaping task does the rest.

use std::sync::Arc;

use super::Maintenance;
use super::error::AdminError;
use super::replace::{Greeted, recognise};
use super::resize::require;
use crate::format::{
    ArrayConfig, MAX_NUMBERS, MAX_SERVERS, MAX_SPARES, QuorumChange, Role, ServerId,
};
use crate::servers::ServerSetState;

fn require_places(config: &ArrayConfig, role: Role, more: usize) -> Result<(), AdminError> {
    let (roles, most, what): (&[_], _, _) = match role {
        Role::Spare => (&[Role::Spare], MAX_SPARES, "spares"),
        Role::Witness => (&[Role::Witness], 1, "witness"),
        _ => (&[Role::Active, Role::Leaving, Role::Joining], config.max_servers(), "servers"),
    };
    let or = if role == Role::Joining && most < MAX_SERVERS {
        ", or run: raid5-admin upgrade"
    } else {
        ""
    };
    require(config.in_roles(roles).count() + more <= most, || {
        format!("a volume has at most {most} {what}; remove one first{or}")
    })?;
    require(config.members.len() + more <= MAX_NUMBERS, || {
        format!("the volume has used all of its {MAX_NUMBERS} server numbers")
    })
}

impl Maintenance {
    /// Takes in the blank disks at `address`, and returns their numbers. If there are none, it takes those
    /// that are spares or are being removed.
    pub async fn add_servers(
        self: &Arc<Self>,
        address: String,
        as_spare: bool,
    ) -> Result<Vec<ServerId>, AdminError> {
        let _only_request = self.requests.lock().await;
        let (mut blanks, mut known, mut refusal) = (Vec::new(), Vec::new(), None);
        for (address, answer) in self.greet(&address).await {
            let recognised = answer
                .as_ref()
                .ok()
                .and_then(|(_, greeting)| recognise(&self.array.lock(), greeting));
            known.extend(recognised);
            match answer.and_then(|greeted| self.require_new(&address, &greeted).map(|()| greeted))
            {
                _ if recognised.is_some() => {}
                Ok(greeted) => blanks.push((address, greeted)),
                Err(error) => _ = refusal.get_or_insert(error),
            }
        }
        if blanks.is_empty() {
            let mut again = |id: &ServerId| {
                let added =
                    self.array.servers().update(|servers| self.add_again(servers, *id, as_spare));
                added.map_err(|error| _ = refusal.get_or_insert(error)).is_ok()
            };
            known.retain(&mut again);
            return match refusal.filter(|_| known.is_empty()) {
                Some(refusal) => Err(refusal),
                None => self.commit_members().await.map(|()| known),
            };
        }
        refusal.inspect(|refusal| log::warn!("a disk is left out: {refusal}"));
        let ids = self.take_in(blanks, if as_spare { Role::Spare } else { Role::Joining }).await?;
        if as_spare {
            let are_connected = |servers: &mut ServerSetState| {
                ids.iter().all(|id| servers.is_connected(*id)).then_some(())
            };
            let _ =
                self.array.with_io_timeout(self.array.servers().wait_until(are_connected)).await;
        }
        Ok(ids)
    }

    pub(super) fn require_new(
        &self,
        address: &str,
        (_, greeting): &Greeted,
    ) -> Result<(), AdminError> {
        if !greeting.blank {
            return Err(AdminError::NotBlank(address.to_owned()));
        }
        let servers = self.array.servers().lock();
        match servers.proposed().listed().find(|id| servers.member(*id).address == address) {
            Some(id) => Err(AdminError::Refused(format!(
                "{} is listed there; to rebuild it, run: raid5-admin repair {id}",
                servers.name(id)
            ))),
            None => Ok(()),
        }
    }

    /// Each gets a new number as well as an identity, so there is no promise that it could have forgotten.
    pub(super) async fn take_in(
        self: &Arc<Self>,
        blanks: Vec<(String, Greeted)>,
        role: Role,
    ) -> Result<Vec<ServerId>, AdminError> {
        require_places(self.array.servers().lock().proposed(), role, blanks.len())?;
        let mut members = Vec::new();
        for (address, (connection, greeting)) in blanks {
            members.push(self.format(&*connection, address, greeting.disk_space).await?);
        }
        members.iter_mut().for_each(|member| member.role = role);
        let ids = self.array.servers().update(|servers| {
            let ids = Vec::from_iter(members.into_iter().map(|member| servers.add_member(member)));
            match role {
                Role::Spare => {}
                Role::Witness => {
                    self.reshaper.request(servers, |config| config.machines.witness = Some(ids[0]))
                }
                _ => self.reshaper.request(servers, |_| {}),
            }
            ids
        });
        ids.iter().for_each(|id| self.array.servers().connect(*id, self));
        self.commit_members().await.map(|()| ids)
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
            (Role::Spare, false) => {
                require_places(config, Role::Joining, 1).map(|()| Role::Joining)?
            }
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
}
