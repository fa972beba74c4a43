//! Keeps the servers that have been replaced connected.

use std::sync::Arc;
use std::time::Duration;

use futures::future::{OptionFuture, join};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use crate::format::{Member, Predecessor, ServerId};
use crate::protocol::{Connection, Identity, Request};
use crate::servers::ServerSet;
use crate::servers::session::{self, Session};

const LOOK_EVERY: Duration = Duration::from_millis(500);
/// So many looks without a sign of life end a session.
const SILENT_LOOKS: u32 = 20;

impl ServerSet {
    /// Starts to keep the member's predecessor connected, unless it has none or that is being done.
    pub(in crate::servers) fn watch_predecessor(self: &Arc<Self>, id: ServerId) {
        let mut state = self.lock();
        if let Some(link) = &mut state.link_mut(id).predecessor
            && link.watch.is_none()
        {
            let (servers, Predecessor { member, earlier, .. }) =
                (self.clone(), link.record.clone());
            let forgotten = CancellationToken::new();
            link.watch = Some(forgotten.clone().drop_guard());
            self.spawn(async move {
                let follow_earlier =
                    OptionFuture::from(earlier.map(|it| servers.follow_earlier(id, it)));
                let follow = join(servers.follow_predecessor(id, member), follow_earlier);
                tokio::select! {
                    biased;
                    () = forgotten.cancelled() => {}
                    _ = follow => {}
                }
                servers.watch_predecessor(id);
            });
        }
    }

    async fn dial_former(&self, member: &Member) -> Option<Arc<dyn Connection>> {
        let identity = member.uid.map(|server| Identity { checksummer: self.checksummer, server });
        let (connection, greeting) =
            session::hello(&*self.settings.dialer, &member.address).await.ok()?;
        (greeting.identity == identity).then_some(connection)
    }

    /// Ends when that server no longer waits behind the member's predecessor.
    async fn follow_earlier(&self, id: ServerId, member: Member) -> Option<()> {
        let set = |session: Option<Arc<Session>>| {
            self.update(|state| {
                let link = state.link_mut(id).predecessor.as_mut();
                let link = link.filter(|link| link.record.earlier.as_ref() == Some(&member))?;
                link.sessions += u64::from(session.is_some());
                (link.earlier.session, link.earlier.has_been_tried) = (session, true);
                Some(())
            })
        };
        loop {
            if let Some(connection) = self.dial_former(&member).await {
                let session = Session::new(connection, Arc::default());
                set(Some(session.clone()))?;
                tokio::select! {
                    biased;
                    _ = session.failure() => {}
                    () = fall_silent(&session) => session.end(),
                    _ = self.wait_until(|state| state.prefer_earlier(id)) => {
                        self.notify();
                        return None;
                    }
                }
            }
            set(None)?;
            sleep(LOOK_EVERY).await;
        }
    }

    /// Ends when the member has another predecessor, or none.
    async fn follow_predecessor(&self, id: ServerId, member: Member) -> Option<()> {
        let set = |session: Option<Arc<Session>>| {
            self.update(|state| {
                let link = state
                    .link_mut(id)
                    .predecessor
                    .as_mut()
                    .filter(|link| link.record.member == member)?;
                link.sessions += u64::from(session.is_some());
                link.is_written_off &= session.is_none();
                link.is_failing = false;
                (link.session, link.has_been_tried) = (session, true);
                if link.record.is_needed {
                    state.settle_predecessor(id);
                }
                Some(())
            })
        };
        loop {
            if let Some(connection) = self.dial_former(&member).await {
                let session = Session::new(connection, Arc::default());
                set(Some(session.clone()))?;
                log::info!(
                    "{} may read from the server that it replaces, at {:?}",
                    self.lock().name(id),
                    member.address
                );
                tokio::select! {
                    biased;
                    _ = session.failure() => {}
                    () = fall_silent(&session) => session.end(),
                }
            }
            set(None)?;
            sleep(LOOK_EVERY).await;
        }
    }
}

/// Returns once the server has been silent for long.
pub(in crate::servers) async fn fall_silent(session: &Session) {
    let mut silent = 0;
    while silent < SILENT_LOOKS {
        let before = session.signs_of_life();
        let _ = tokio::join!(timeout(LOOK_EVERY, session.call(Request::Hello)), sleep(LOOK_EVERY));
        silent = if session.signs_of_life() == before { silent + 1 } else { 0 };
    }
}
