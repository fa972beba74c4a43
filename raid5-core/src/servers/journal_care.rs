//! Makes a server's journal whole again after it has lost its disk or some sectors.
//!
//! Until then its answer does not count in a takeover, which one more failure would thus hold up.

use std::convert::Infallible;
use std::time::Duration;

use tokio::time::timeout;

use super::ServerSet;
use super::session::Session;
use super::state::ServerSetState;
use crate::format::ServerId;
use crate::protocol::{ProtocolRevision, Reply, Request};
use crate::sync::Finally;

/// Mending waits for a commit, which a volume that has halted never makes.
const CHECK_WAIT: Duration = Duration::from_secs(10);

impl ServerSet {
    /// Has each server read its whole journal, and waits a while for those that answer to be mended.
    pub(crate) async fn check_journals(&self) {
        let is_able = |state: &ServerSetState, id| {
            state.is_connected(id)
                && state.knows(id, ProtocolRevision::SECOND)
                && !state.link(id).is_stalled()
        };
        self.update(|state| state.links.iter_mut().for_each(|link| link.is_journal_due = true));
        let is_over = |state: &mut ServerSetState| {
            state
                .proposed
                .ids()
                .all(|id| !state.link(id).is_journal_due || !is_able(state, id))
                .then_some(())
        };
        let _ = timeout(CHECK_WAIT, self.wait_until(is_over)).await;
    }

    pub(super) async fn care_for_journal(
        &self,
        id: ServerId,
        session: &Session,
    ) -> Option<Infallible> {
        if !self.lock().knows(id, ProtocolRevision::SECOND) {
            return std::future::pending().await;
        }
        let mut reads_all = self
            .wait_until(|state| state.is_open().then(|| state.link(id).is_journal_due))
            .await
            .ok()?;
        loop {
            // Also if it fails, so that a page which cannot be written ends one session, and not each.
            let attempt =
                Finally(|| self.update(|state| state.link_mut(id).is_journal_due &= !reads_all));
            if let Reply::LostRecords(true) =
                session.call(Request::CheckJournal { reads_all }).await.ok()?
            {
                self.outlive_journal().await.ok()?;
                session.call(Request::MendJournal).await.ok()?;
            }
            drop(attempt);
            reads_all = self
                .wait_until(|state| state.link(id).is_journal_due.then_some(true))
                .await
                .ok()?;
        }
    }
}
