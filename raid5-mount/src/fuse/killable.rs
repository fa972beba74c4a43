//! Lets a signal end a program that waits for the servers.
//!
//! A signal that the program handles ends no wait, as few programs expect `EINTR` from a file. A call cannot
//! be taken back, so it goes on without its caller. The kernel then lets others at the same file, so
//! these wait for it here: every change, every lock and unlock, and whatever else concerns its inodes.

use std::sync::Arc;
use std::time::Duration;

use raid5_core::fs::{FsError, InodeId, Result};
use raid5_core::share::{Action, Answer, Call, Leases, Terms, VolumeClient, names_of};
use tokio::sync::watch;
use tokio::time::sleep;

use super::Volume;
use super::caller::Caller;

/// The kernel tells of the first signal only, which may be a harmless one.
const LOOK_EVERY: Duration = Duration::from_millis(200);

/// The inodes of the changes that go on after their callers were killed, once for each change.
#[derive(Clone, Default)]
pub struct Abandoned(watch::Sender<Vec<InodeId>>);

impl Abandoned {
    fn is_empty(&self) -> bool {
        self.0.borrow().is_empty()
    }

    /// Waits for the changes to one inode, or for all.
    pub async fn settle(&self, inode: Option<InodeId>) {
        let is_clear = |all: &Vec<_>| inode.map_or(all.is_empty(), |id| !all.contains(&id));
        if !self.is_empty() {
            let _ = self.0.subscribe().wait_for(is_clear).await;
        }
    }

    fn remove(&self, inodes: &[InodeId]) {
        self.0.send_modify(|all| {
            for id in inodes {
                all.iter().position(|it| it == id).map(|index| all.swap_remove(index));
            }
        });
    }
}

async fn until_doomed(caller: Caller) {
    loop {
        sleep(LOOK_EVERY).await;
        if caller.is_doomed() {
            return;
        }
    }
}

async fn send(
    client: Arc<VolumeClient>,
    call: Call,
    terms: Option<Terms>,
) -> Result<(Answer, Leases)> {
    match terms {
        Some(terms) => client.call_on(call, terms).await,
        None => Ok((client.call(call).await?, Leases::Exclusive)),
    }
}

impl Volume {
    /// Without `terms`, the leases mean nothing.
    pub async fn send_killably(
        &self,
        call: Call,
        terms: Option<Terms>,
        caller: Caller,
    ) -> Result<(Answer, Leases)> {
        let (changes, locks) =
            (call.action.changes(), matches!(call.action, Action::SetLock { .. }));
        if !self.abandoned.is_empty() {
            tokio::select! {
                biased;
                () = self.abandoned.settle((!changes && !locks).then_some(call.inode)) => {}
                () = until_doomed(caller) => return Err(FsError::Interrupted),
            }
        }
        let mut sending = Box::pin(send(self.client.clone(), call.clone(), terms));
        // A lock that came late would never be released.
        if locks {
            return sending.await;
        }
        tokio::select! {
            biased;
            answer = &mut sending => return answer,
            () = until_doomed(caller) => {}
        }
        let (client, kernel, abandoned) =
            (self.client.clone(), self.kernel.clone(), self.abandoned.clone());
        let names =
            Vec::from_iter(names_of(&call).into_iter().map(|(id, name)| (id, name.clone())));
        let inodes = names.iter().map(|(directory, _)| *directory).chain([call.inode]);
        let inodes = Vec::from_iter(inodes.filter(|_| changes));
        abandoned.0.send_modify(|all| all.extend(&inodes));
        tokio::spawn(async move {
            let answer = sending.await;
            abandoned.remove(&inodes);
            if let Ok((answer, _)) = answer {
                client.discard(&call, &answer).await;
            }
            kernel.drop_names(names).await;
            kernel.drop_inodes(inodes).await;
        });
        Err(FsError::Interrupted)
    }
}
