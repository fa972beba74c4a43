//! Lets a signal end a program that waits for the servers.
//!
//! A signal that the program handles ends no wait, as few programs expect `EINTR` from a file. A call cannot
//! be taken back, so it goes on without its caller. The kernel then lets others at the same file, and their
//! changes wait for it here.

use std::sync::Arc;
use std::time::Duration;

use raid5_core::fs::{FsError, Result};
use raid5_core::share::{Action, Answer, Call, Leases, Terms, VolumeClient, names_of};
use tokio::time::sleep;

use super::caller::Caller;
use super::{Kernel, Volume};

/// The kernel tells of the first signal only, which may be a harmless one.
const LOOK_EVERY: Duration = Duration::from_millis(200);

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
        let changes = call.action.changes();
        if changes && *self.abandoned.borrow() > 0 {
            let mut abandoned = self.abandoned.subscribe();
            tokio::select! {
                _ = abandoned.wait_for(|count| *count == 0) => {}
                () = until_doomed(caller) => return Err(FsError::Interrupted),
            }
        }
        let mut sending = Box::pin(send(self.client.clone(), call.clone(), terms));
        // A lock that came late would never be released.
        if matches!(call.action, Action::SetLock { .. }) {
            return sending.await;
        }
        tokio::select! {
            biased;
            answer = &mut sending => return answer,
            () = until_doomed(caller) => {}
        }
        let (client, kernel, abandoned) =
            (self.client.clone(), self.kernel.clone(), self.abandoned.clone());
        abandoned.send_modify(|count| *count += usize::from(changes));
        tokio::spawn(async move {
            let answer = sending.await;
            abandoned.send_modify(|count| *count -= usize::from(changes));
            if let Ok((answer, _)) = answer {
                client.discard(&call, &answer).await;
            }
            if changes {
                tell_of_late_change(&kernel, &call).await;
            }
        });
        Err(FsError::Interrupted)
    }
}

async fn tell_of_late_change(kernel: &Kernel, call: &Call) {
    let names = Vec::from_iter(names_of(call).into_iter().map(|(id, name)| (id, name.clone())));
    let inodes = names.iter().map(|(directory, _)| *directory).chain([call.inode]).collect();
    kernel.drop_names(names).await;
    kernel.drop_inodes(inodes).await;
}
