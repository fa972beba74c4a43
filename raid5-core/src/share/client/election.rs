//! Keeps a mount linked: it follows whoever leads, and leads when nobody does.

use std::sync::{Arc, Weak};
use std::time::Duration;

use futures::future::{BoxFuture, select_ok, try_join3};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use super::calls::{ClientSettings, FAILOVER_TIME, VolumeClient};
use super::link::{LeaderLink, Route};
use crate::array::{ArrayError, OpenError};
use crate::format::Contact;
use crate::fs::{Access, Fs, FsError, Options, Remains, SalvageChoice, SalvageError};
use crate::maintenance::Maintenance;
use crate::protocol::{PeerInfo, ProtocolRevision};
use crate::servers::{ArraySettings, OpenOptions, SurveyError};
use crate::share::leader::{Leader, Notice};
use crate::share::transport::Peer;
use crate::share::wire::{Lead, LeaderRefusal, LeaderReply, LeaderRequest, MountId, RequestBody};

const PING_EVERY: Duration = Duration::from_millis(250);
/// Well within a lease, so that joining again costs nothing if the leader was only slow.
const PING_TIMEOUT: Duration = Duration::from_secs(2);
const SETTLE_EVERY: Duration = Duration::from_secs(1);
const DIAL_TIMEOUT: Duration = Duration::from_secs(3);
const RETRY: Duration = Duration::from_millis(100);
/// How much later each mount in the line tries to lead than the one before it.
const TURN: Duration = Duration::from_millis(400);
const MAX_TURNS: u32 = 5;
/// When the servers return, a leader that is alive gets this long to find them first.
const HEAD_START: Duration = Duration::from_secs(1);
/// The turn of a mount that must not lead.
const NEVER: Duration = Duration::from_secs(u32::MAX as u64);

#[derive(Debug, thiserror::Error)]
pub enum JoinError {
    #[error(transparent)]
    Volume(#[from] OpenError),
    #[error("cannot open the filesystem: {0}")]
    Filesystem(#[from] FsError),
    #[error(
        "another mount leads the volume, and cannot be joined at {0:?}: {1}; open that port to \
         this machine, or give that mount another address with --listen"
    )]
    Leader(String, LeaderRefusal),
    #[error("this mount took the volume, and cannot start to lead it: {0}; mount again")]
    Lead(LeaderRefusal),
    #[error(
        "no mount leads the volume, and this one must not; start another first, or mount with --lead auto"
    )]
    Unled,
    #[error(transparent)]
    Salvage(#[from] SalvageError),
}

impl JoinError {
    /// What the servers' answers have against it, if that is the cause.
    pub fn survey(&self) -> Option<&SurveyError> {
        match self {
            JoinError::Volume(OpenError::Survey(error))
            | JoinError::Salvage(SalvageError::Volume(OpenError::Survey(error))) => Some(error),
            _ => None,
        }
    }
}

/// Passes requests to this mount's leader, while it has one.
struct Answerer(Weak<VolumeClient>);

impl Peer for Answerer {
    fn ask(&self, request: LeaderRequest) -> BoxFuture<'_, Result<LeaderReply, LeaderRefusal>> {
        Box::pin(async move {
            let client = self.0.upgrade().ok_or(LeaderRefusal::NotLeading)?;
            let leader = client.leader.borrow().clone().ok_or(LeaderRefusal::NotLeading)?;
            leader.answer(request, client.administrator.get()).await
        })
    }
}

impl VolumeClient {
    /// Takes the volume, or joins the mount that has it.
    pub async fn open(settings: ClientSettings) -> Result<Arc<VolumeClient>, JoinError> {
        let client = Arc::new(VolumeClient::new(settings));
        let link = tokio::select! {
            biased;
            link = client.find_link(None) => link?,
            () = sleep(FAILOVER_TIME), if client.settings.lead == Lead::Never => return Err(JoinError::Unled),
        };
        tokio::spawn(
            client.stopped.clone().run_until_cancelled_owned(client.clone().stay_linked(link)),
        );
        Ok(client)
    }

    /// Opens what is left of the volume for reading, apart from any other mount. Also says what is lost.
    pub async fn salvage(
        settings: ClientSettings,
        choice: SalvageChoice,
    ) -> Result<(Arc<VolumeClient>, Remains), JoinError> {
        let (fs, remains) = Fs::salvage(&settings.array, settings.fs, choice).await?;
        let (options, requests) =
            (Options { access: Access::READ_ONLY, ..settings.fs }, Default::default());
        let client = Arc::new(VolumeClient::new(ClientSettings {
            fs: options,
            requests,
            network: None,
            ..settings
        }));
        client.serve(Maintenance::new(fs.array().clone()), fs).await?;
        Ok((client, remains))
    }

    async fn stay_linked(self: Arc<Self>, mut link: Arc<LeaderLink>) {
        loop {
            let hold_off = match link.leader() {
                Some(leader) => {
                    let is_relieved = tokio::select! {
                        biased;
                        () = leader.fs().array().servers().deposed() => false,
                        () = leader.until_in_the_way() => {
                            log::warn!("this mount reaches too few servers, and lets another lead");
                            false
                        }
                        () = leader.until_relieved() => true,
                        () = self.stay_joined(link.clone(), leader) => false,
                    };
                    self.state
                        .lock()
                        .link
                        .iter()
                        .for_each(|link| _ = link.fail(LeaderRefusal::NotLeading));
                    if is_relieved && let Err(error) = leader.step_down().await {
                        log::warn!("the next leader has to replay the journal: {error}");
                    }
                    leader.abdicate();
                    self.state.lock().replay.settle(leader.fs().durable());
                    // Its kernel holds files and bytes that the volume never got.
                    if !self.can_share() || leader.holds_the_only_copy() {
                        log::error!("{}", ArrayError::Deposed);
                        return self.fence();
                    }
                    self.leader.send_replace(None);
                    HEAD_START + TURN * MAX_TURNS
                }
                None => {
                    let ((why, place), ..) =
                        tokio::join!(self.ping(&link), self.write_behind(&link), link.keep_alive());
                    log::warn!("lost the leader: {why}");
                    TURN * place.min(MAX_TURNS)
                        + HEAD_START * u32::from(why == LeaderRefusal::CutOff)
                }
            };
            let mut last_failure = String::new();
            link = loop {
                match self.find_link(Some(hold_off)).await {
                    Ok(link) => break link,
                    Err(error) if error.to_string() == last_failure => {}
                    Err(error) => {
                        last_failure = error.to_string();
                        log::warn!("cannot lead or follow yet: {error}");
                    }
                }
                sleep(RETRY).await;
            };
            log::info!(
                "this mount {} now",
                if link.leader().is_some() { "leads" } else { "follows" }
            );
        }
    }

    /// A session of the leader's own mount ends like any other if its write-behind fails, as on a volume
    /// that has halted. Returns once the mount cannot lead.
    async fn stay_joined(&self, mut link: Arc<LeaderLink>, leader: &Arc<Leader>) {
        loop {
            tokio::select! {
                biased;
                () = self.write_behind(&link) => {}
                () = self.keep_settling(&link, leader) => {}
            }
            let mut refusal = link.failure().await;
            link = loop {
                if refusal == LeaderRefusal::NotLeading {
                    return;
                }
                sleep(RETRY).await;
                match self.join_own(leader).await {
                    Ok(link) => break self.adopt(link),
                    Err(why) => refusal = why,
                }
            };
        }
    }

    async fn join_own(&self, leader: &Arc<Leader>) -> Result<Arc<LeaderLink>, LeaderRefusal> {
        let (route, peer) = (Route::Own(leader.clone()), PeerInfo::of_this_program());
        let link = LeaderLink::new(route, peer, self.id, self.next_session());
        self.join(&link, self.id).await.map(|()| link)
    }

    /// A leader that is idle must not hold on to the changes that it has committed.
    async fn keep_settling(&self, link: &LeaderLink, leader: &Leader) {
        loop {
            sleep(SETTLE_EVERY).await;
            self.settle_own(link, leader);
        }
    }

    /// Returns once the link has ended, with the last place in the line that it gave this mount.
    async fn ping(&self, link: &LeaderLink) -> (LeaderRefusal, u32) {
        let mut last_place = MAX_TURNS;
        loop {
            let sent = Instant::now();
            match timeout(PING_TIMEOUT, link.ask(RequestBody::Ping)).await {
                Ok(Ok(LeaderReply::Pong { durable, place, inode_base })) => {
                    let mut state = self.state.lock();
                    state.replay.settle(durable);
                    link.ahead.update(|ahead| ahead.note_answered(sent));
                    last_place = place;
                    if state.inode_base != inode_base
                        && self.settings.notices.try_send(Notice::RolledBack).is_ok()
                    {
                        state.inode_base = inode_base;
                    }
                }
                _ => return (link.fail(LeaderRefusal::broken("it stopped answering")), last_place),
            }
            let _ = timeout(PING_EVERY, link.failure()).await;
        }
    }

    /// `hold_off` is `None` at the start, when no application is waiting yet.
    async fn find_link(
        self: &Arc<Self>,
        hold_off: Option<Duration>,
    ) -> Result<Arc<LeaderLink>, JoinError> {
        let (contact, refusal) = (watch::Sender::new(None::<Contact>), Mutex::new(None));
        let on_leader = |found: &Contact| {
            contact.send_if_modified(|known| known.replace(found.clone()).as_ref() != Some(found));
        };
        let options = OpenOptions {
            on_leader: &on_leader,
            hold_off: if self.settings.lead == Lead::Never {
                NEVER
            } else {
                hold_off.unwrap_or_default()
            },
            is_urgent: hold_off.is_some(),
        };
        let mut settings: ArraySettings = self.settings.array.clone();
        settings.seed ^= u128::from(self.next_session());

        // The operator's word was for the servers as they were when it was given.
        settings.assume_lost.retain(|_| hold_off.is_none());
        let take = Maintenance::open_when_free(settings, options, Fs::read_first);
        let follow = async {
            let mut contact = contact.subscribe();
            loop {
                let known = contact.borrow_and_update().clone();
                let attempt = async {
                    if let Some(known) = known {
                        match self.follow(&known).await {
                            Ok(link) => return Some(link),
                            Err(why) => *refusal.lock() = Some((known.addresses.join(", "), why)),
                        }
                    }
                    sleep(RETRY).await;
                    None
                };
                tokio::select! {
                    biased;
                    _ = contact.changed() => {}
                    link = attempt => if let Some(link) = link { return link },
                }
            }
        };
        let taken = tokio::select! {
            biased;
            link = follow, if self.can_share() => return Ok(link),
            taken = take => taken,
        };
        match (taken, refusal.into_inner()) {
            (Err(OpenError::Survey(SurveyError::InUse)), Some((address, why))) => {
                Err(JoinError::Leader(address, why))
            }
            (taken, _) => self.lead(taken?).await,
        }
    }

    fn next_session(&self) -> u64 {
        let mut state = self.state.lock();
        state.tried += 1;
        state.tried
    }

    async fn lead(
        self: &Arc<Self>,
        maintenance: Arc<Maintenance>,
    ) -> Result<Arc<LeaderLink>, JoinError> {
        let array = maintenance.array().clone();
        let (unled, settings) = (array.stop_unless_kept(), &self.settings);
        let addresses = match &settings.network {
            Some(network) => network.listen(Arc::new(Answerer(Arc::downgrade(self)))).await,
            None => Vec::new(),
        };
        if !addresses.is_empty() {
            array.servers().announce(Contact { mount: self.id.0, addresses });
        }
        let link = self.serve(maintenance, Fs::open(array, settings.fs).await?).await?;
        unled.keep();
        Ok(link)
    }

    async fn serve(
        &self,
        maintenance: Arc<Maintenance>,
        fs: Arc<Fs>,
    ) -> Result<Arc<LeaderLink>, JoinError> {
        let leader = Arc::new(Leader::new(
            fs,
            maintenance,
            (self.id, self.can_share()),
            self.settings.notices.clone(),
        ));
        leader.apply_settings();
        leader.begin_recovery();
        let link = self.join_own(&leader).await.map_err(JoinError::Lead)?;
        leader.stop_listing_unless_shared().await?;
        {
            let behaviour = self.behaviour.lock();
            leader.fs().set_access(behaviour.access);
            self.leader.send_replace(Some(leader.clone()));
        }
        // Only now can the others join.
        leader.fs().array().spawn(leader.clone().watch_leases());
        let maintenance = leader.maintenance().clone();
        leader.fs().array().spawn(async move { maintenance.keep_records_saved().await });
        Ok(self.adopt(link))
    }

    async fn follow(
        &self,
        Contact { mount, addresses }: &Contact,
    ) -> Result<Arc<LeaderLink>, LeaderRefusal> {
        let network = self.settings.network.as_ref().filter(|_| !addresses.is_empty());
        let network = network.ok_or(LeaderRefusal::NotLeading)?;
        let dials = addresses.iter().map(|address| {
            Box::pin(try_join3(network.dial(address), network.dial(address), network.dial(address)))
        });
        let dialed = timeout(DIAL_TIMEOUT, select_ok(dials)).await;
        let ((calls, pings, third), _) =
            dialed.map_err(|_| LeaderRefusal::broken("no answer"))??;
        let peer = match timeout(PING_TIMEOUT, pings.ask(LeaderRequest::describe(self.id))).await {
            Ok(Ok(LeaderReply::Description(peer))) => peer,
            Ok(Ok(_)) => return Err(LeaderRefusal::wrong_reply()),
            Ok(Err(LeaderRefusal::NotJoined)) => PeerInfo::of_first_release(),
            Ok(Err(refusal)) => return Err(refusal),
            Err(_) => return Err(LeaderRefusal::broken("no answer")),
        };
        let link = LeaderLink::new(
            Route::Remote {
                calls,
                pings: pings.clone(),
                write_behind: (peer.revision >= ProtocolRevision::SECOND).then_some(third),
            },
            peer,
            self.id,
            self.next_session(),
        );
        // A join can take long, and the leader may vanish meanwhile. Any answer shows that it has not.
        let silence = async {
            let ping =
                LeaderRequest { mount: self.id, session: link.session, body: RequestBody::Ping };
            loop {
                sleep(PING_EVERY).await;
                if let Err(_) | Ok(Err(LeaderRefusal::Broken(_))) =
                    timeout(PING_TIMEOUT, pings.ask(ping.clone())).await
                {
                    return LeaderRefusal::broken("it stopped answering");
                }
            }
        };
        tokio::select! {
            biased;
            joined = self.join(&link, MountId(*mount)) => joined?,
            refusal = silence => return Err(refusal),
        }
        Ok(self.adopt(link))
    }

    fn adopt(&self, link: Arc<LeaderLink>) -> Arc<LeaderLink> {
        self.state.lock().link = Some(link.clone());
        self.state.notify();
        link
    }
}
