//! Pings a server, and gives it up when it falls silent.

use std::convert::Infallible;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::ServerSet;
use super::session::Session;
use crate::format::ServerId;
use crate::protocol::{CallError, Reply, Request};
use crate::safety::Rule;

/// Silence is counted in ticks and not by the clock, so a pause of this process blames no server.
const TICK: Duration = Duration::from_millis(250);

pub const SILENT_TICKS: u32 = 4;

const DEAD_TICKS: u32 = 40;

impl ServerSet {
    pub(super) async fn send_pings(&self, id: ServerId, session: &Session) -> Option<Infallible> {
        loop {
            sleep(TICK).await;
            let (flushed, sent) = (self.lock().link(id).outbox.flushed(), Instant::now());
            let Reply::DiskSpace(disk_space) = session.call(Request::Ping).await.ok()? else {
                return None;
            };
            let mut state = self.lock();
            state.link_mut(id).renewed = sent;
            // A flush that overtook the ping knows better what is left.
            if state.link(id).outbox.flushed() == flushed {
                state.set_disk_space(id, disk_space);
            }
        }
    }

    /// Ends the session of a server that says nothing: soon if the others can stand in for it.
    pub(super) async fn watch_silence(&self, id: ServerId, session: &Session) {
        let (mut replies, mut ticks) = (0, 0);
        loop {
            sleep(TICK).await;
            let heard = session.replies.load(Relaxed);
            ticks = if std::mem::replace(&mut replies, heard) == heard { ticks + 1 } else { 0 };
            let mut state = self.lock();
            state.link_mut(id).silent_ticks = ticks;
            let silent = |other: &ServerId| !state.link(*other).answers_pings();
            let silent: Vec<_> = state.proposed.ids().filter(silent).collect();
            let covered = state.parity_covers(&silent) || !Rule::SpareOnlyParity.holds();
            if ticks >= DEAD_TICKS || (ticks >= SILENT_TICKS && covered) {
                state.link_mut(id).silent_ticks = 0;
                session.fail(CallError::broken("it stopped answering"));
                return;
            }
        }
    }
}
