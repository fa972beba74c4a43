//! The operator's request for a witness: a server that holds no data, and lets two machines fail over.

use std::sync::Arc;

use super::Maintenance;
use super::error::AdminError;
use super::replace::recognise;
use super::resize::{require, require_machines_feature};
use crate::format::{Role, ServerId};
use crate::servers::session;

impl Maintenance {
    /// Takes in the blank server at `address`. Quorums count it once the reshaping task has made that step.
    pub async fn add_witness(self: &Arc<Self>, address: String) -> Result<ServerId, AdminError> {
        let _only_request = self.requests.lock().await;
        require_machines_feature(self.array.servers().lock().proposed())?;
        let mut disks = self.greet(&address).await;
        require(disks.len() == 1, || {
            format!("{address:?} has several disks, and a witness takes one; name that")
        })?;
        let (address, answer) = disks.remove(0);
        let greeted = answer?;
        if let Some(id) = recognise(&self.array.lock(), &greeted.1) {
            return Err(AdminError::Refused(format!(
                "{address:?} is in the volume already, as server {id}"
            )));
        }
        self.require_new(&address, &greeted)?;
        let server = session::describe(&*greeted.0).await;
        let machine = server.map_err(|error| AdminError::Unusable(address.clone(), error))?.machine;
        let neighbour = {
            let servers = self.array.servers().lock();
            let is_beside = |id: &ServerId| {
                machine
                    .as_ref()
                    .is_some_and(|it| servers.proposed().machines.of(*id) == Some(it.id))
            };
            servers.proposed().ids().find(is_beside)
        };
        if let Some(id) = neighbour {
            return Err(AdminError::Refused(format!(
                "{address:?} is on the machine of server {id}, and would be lost with it; put the witness on a machine of its own"
            )));
        }
        Ok(self.take_in(vec![(address, greeted)], Role::Witness).await?[0])
    }
}
