//! Pings a server, and gives it up when it has long been silent.
//!
//! Commits and reads do without a server that is slow or silent, so there is no hurry to drop one.

use std::convert::Infallible;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::ServerSet;
use super::link::ServerLink;
use super::session::Session;
use super::state::ServerSetState;
use crate::format::ServerId;
use crate::protocol::{CallError, ProtocolRevision, Reply, Request};
use crate::text::one_line;

/// Silence is counted in ticks and not by the clock, so a pause of this process blames no server.
const TICK: Duration = Duration::from_millis(250);
/// After so many ticks of silence, reads and the journal do without the server.
const STALLED_TICKS: u32 = 4;
/// After so many, the operator is shown that it does not answer.
const AWAY_TICKS: u32 = 20;
/// After so many, its session ends.
const DEAD_TICKS: u32 = 80;
const ASK_EVERY: Duration = Duration::from_secs(2);
const MAX_TROUBLE: usize = 300;

impl ServerLink {
    /// Whether a request would have to wait for long.
    pub fn is_stalled(&self) -> bool {
        self.session.is_ok() && (self.silent_ticks >= STALLED_TICKS || self.is_lagging)
    }
}

impl ServerSetState {
    /// Whether it is still connected, and has been silent for a lease.
    pub fn seems_away(&self, id: ServerId) -> bool {
        self.is_connected(id) && self.link(id).silent_ticks >= AWAY_TICKS
    }
}

impl ServerSet {
    pub(super) async fn send_pings(&self, id: ServerId, session: &Session) -> Option<Infallible> {
        loop {
            sleep(TICK).await;
            let (flushed, sent) = (self.lock().link(id).outbox.flushed(), Instant::now());
            let Reply::DiskSpace(disk_space) = session.call(Request::Ping).await.ok()? else {
                return None;
            };
            let mut state = self.lock();
            state.link_mut(id).renewed = sent.max(state.link(id).renewed);
            // A flush that overtook the ping knows better what is left.
            if state.link(id).outbox.flushed() == flushed {
                state.set_disk_space(id, disk_space);
            }
        }
    }

    /// The answer may wait for the disk, so no ping waits for it.
    pub(super) async fn ask_for_trouble(
        &self,
        id: ServerId,
        session: &Session,
    ) -> Option<Infallible> {
        if !self.lock().knows(id, ProtocolRevision::SECOND) {
            return std::future::pending().await;
        }
        sleep(2 * TICK).await;
        loop {
            let Reply::Trouble(said) = session.call(Request::Trouble).await.ok()? else {
                return None;
            };
            let said = said.map(|text| one_line(&text[..text.floor_char_boundary(MAX_TROUBLE)]));
            {
                let mut state = self.lock();
                if let Some(text) = said.as_ref().filter(|_| state.link(id).trouble != said) {
                    log::warn!("{}: {text}", state.name(id));
                }
                state.link_mut(id).trouble = said;
            }
            sleep(ASK_EVERY).await;
        }
    }

    pub(super) async fn watch_silence(&self, id: ServerId, session: &Session) {
        let (mut last, mut ticks) = (0, 0);
        while ticks < DEAD_TICKS {
            sleep(TICK).await;
            let signs = session.signs_of_life();
            ticks = if std::mem::replace(&mut last, signs) == signs { ticks + 1 } else { 0 };
            self.lock().link_mut(id).silent_ticks = ticks;
        }
        session.fail(CallError::broken("it stopped answering"));
    }
}
