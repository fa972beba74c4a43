//! Does the background work that the root lists as due: correcting the space maps, and giving nodes their
//! extra parity.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::fs::engine::Fs;
use crate::fs::record::Result;
use crate::servers::{Chore, Ticket};

const LOOK_EVERY: Duration = Duration::from_secs(1);
/// Work that did not finish is followed by a rest of this time, or of so many times as long as it took.
const REST: Duration = Duration::from_secs(10);
const REST_FACTOR: u32 = 20;
const NODES_PER_COMMIT: u64 = 64;
/// The room that one node may take, with its share of the branches above it.
const ROOM_PER_NODE: u64 = 16;

impl Fs {
    pub(in crate::fs) fn start_chores(self: &Arc<Self>) {
        for chore in [Chore::Recount, Chore::Rewrite] {
            self.array().spawn(self.clone().keep_doing(chore));
        }
        self.array().spawn(self.clone().keep_quotas_counted());
        self.array()
            .spawn(self.clone().make_room_on_request(self.array().listen_for_room_requests()));
    }

    async fn keep_doing(self: Arc<Self>, chore: Chore) {
        loop {
            sleep(LOOK_EVERY).await;
            let start = Instant::now();
            if !self.do_chore(chore).await {
                sleep(REST.max(start.elapsed() * REST_FACTOR)).await;
            }
        }
    }

    /// Returns false if it was tried and is not finished. Must not be cancelled, unless the array stops.
    pub(super) async fn do_chore(&self, chore: Chore) -> bool {
        let servers = self.array().servers();
        let (ticket, can_rewrite) = {
            let state = servers.lock();
            (state.due(chore), state.proposed().protects_metadata() && !state.proposed().reshaping)
        };
        if self.is_catalog_damaged() && self.array().is_available() {
            let _ = self.complete_catalog().await;
            if self.is_catalog_damaged() {
                return false;
            }
        }
        let Some(ticket) = ticket.filter(|_| self.array().is_available()) else { return true };
        let done = match chore {
            Chore::Recount => self.recount().await,
            Chore::Rewrite if can_rewrite && self.nodes_per_commit() > 0 => {
                self.rewrite_exposed(ticket).await
            }
            Chore::Rewrite => return true,
        };
        let is_done =
            done.inspect_err(|error| log::debug!("{chore:?} has to wait: {error}")) == Ok(true);
        if is_done && servers.lock().finish(chore, ticket) {
            match chore {
                Chore::Recount => log::info!("the space maps agree with the tree"),
                Chore::Rewrite => log::info!("all metadata has its extra parity"),
            }
            let _ = servers.publish_members().await;
        }
        is_done
    }

    /// Waits until the space maps have been corrected, if that is due and can be done.
    pub async fn settle_space_maps(self: &Arc<Self>) {
        let fs = self.clone();
        let _ = self.array().spawn(async move { fs.do_chore(Chore::Recount).await }).await;
    }

    fn nodes_per_commit(&self) -> usize {
        (self.array().metadata_room() / ROOM_PER_NODE).min(NODES_PER_COMMIT) as usize
    }

    /// One pass over the trees, in the order of the keys. Says whether nothing is left exposed.
    async fn rewrite_exposed(&self, ticket: Ticket) -> Result<bool> {
        let (mut after, is_exposed) = (None, |node: &[_]| self.array().is_exposed(node));
        // Another ticket shows that nodes have found no room with extra parity.
        while self.array().servers().lock().due(Chore::Rewrite) == Some(ticket) {
            let start = Instant::now();
            let (nodes, _) = self
                .nodes()
                .find_nodes(&self.trees(), after.as_ref(), self.nodes_per_commit(), is_exposed)
                .await;
            let Some(last) = nodes.last().cloned() else {
                let (left, is_whole) =
                    self.nodes().find_nodes(&self.trees(), None, 1, is_exposed).await;
                return Ok(left.is_empty()
                    && is_whole
                    && self.array().exposed_page_host().is_none());
            };
            self.relocate(nodes).await?;
            after = Some(last);
            // Applications get at least half of the time.
            sleep(start.elapsed()).await;
        }
        Ok(false)
    }
}
