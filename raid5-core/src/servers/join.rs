//! Finds a server by its identity, decides whether to trust it, and gets its promise.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::time::Instant;

use super::ServerSet;
use super::disconnected::Disconnected;
use super::error::{Deposed, PublishError};
use super::link::ServerLink;
use super::session::{self, Session};
use super::state::ServerSetState;
use super::stock::Stock;
use super::survey::held;
use crate::block::{Epoch, Stamp};
use crate::format::{Role, Root, ServerId, WHOLE_ARRAY};
use crate::protocol::{Connection, Greeting, Identity, Promise, Request, ServerInfo, split_disk};
use crate::safety::Rule;

/// Where servers have several disks, a search among them takes many connections.
const SEARCH_EVERY: Duration = Duration::from_secs(3);

struct Candidate {
    address: String,
    connection: Arc<dyn Connection>,
    greeting: Greeting,
    /// Known once it is attached.
    server: Option<ServerInfo>,
}

impl ServerSet {
    /// Waits until enough servers have promised the epoch. Fails if a rival has outbid this mount.
    pub(crate) async fn await_promises(&self) -> Result<(), Deposed> {
        let decided = |state: &mut ServerSetState| match state.confirmed {
            true => Some(Ok(())),
            false => state.is_outbid().then_some(Err(Deposed)),
        };
        self.wait_until(decided).await?
    }

    /// One attempt to connect a server. On failure its link says why.
    pub(super) async fn join(&self, id: ServerId) -> Result<Option<Arc<Session>>, PublishError> {
        let Some(mut candidate) = self.find(id).await else { return Ok(None) };
        let promise = self.lock().promise;
        let asked = Instant::now();
        if let Err(disconnected) = self.attach(&mut candidate, promise).await {
            self.update(|state| {
                state.note_disconnected(id, disconnected);
                state.renew_epoch();
            });
            return Ok(None);
        }
        let still_wanted = |state: &ServerSetState| {
            let member = state.member(id);
            let uid = candidate.greeting.identity.map(|identity| identity.server);
            state.promise == promise && member.uid == uid && !member.offline && !state.is_deposed()
        };
        let trusted =
            self.update(|state| still_wanted(state).then(|| state.assess(id, &candidate.greeting)));

        // It may have forgotten a promise to a newer mount. A root that the others accept without
        // it shows that there is none.
        if trusted == Some(false) && Rule::AdmitWithoutNewcomer.holds() {
            self.publish_members().await?;
        }
        Ok(self.update(|state| {
            state.link_mut(id).renewed = asked;
            (trusted.is_some() && still_wanted(state)).then(|| state.connect(id, &candidate))
        }))
    }

    /// Gives a server that may have lost records of the journal its vote, once no mount needs them.
    /// It stores blocks meanwhile, as the commit that this waits for may need it.
    pub(super) async fn admit(&self, id: ServerId, session: &Session) -> Option<Infallible> {
        let is_new = !self.lock().member(id).voter;
        if is_new {
            self.outlive_journal().await.ok()?;
            self.record(id, session, |state| state.give_vote(id))?;
        }
        if is_new || self.lock().has_unrecorded_vote(id) {
            self.publish_members().await.ok()?;
        }
        std::future::pending().await
    }

    /// Looks at the member's own address, and at those where no connected server is.
    async fn find(&self, id: ServerId) -> Option<Candidate> {
        let (own, uid) = {
            let state = self.lock();
            (state.member(id).address.clone(), state.member(id).uid)
        };
        let mut addresses = vec![own.clone()];
        let mut add = |more: Vec<String>| {
            let state = self.lock();
            let taken = |address: &String| {
                state
                    .proposed
                    .listed()
                    .any(|id| state.is_connected(id) && state.member(id).address == *address)
            };
            let mut added = Vec::new();
            for address in more {
                if !taken(&address) && !addresses.contains(&address) {
                    addresses.push(address.clone());
                    added.push(address);
                }
            }
            added
        };
        let others = self.lock().places_to_search(id, &self.settings.addresses);
        let first = [own.clone()].into_iter().chain(add(others));
        let ask = |address: String| async {
            let answer = session::hello(&*self.settings.dialer, &address).await;
            (address, answer)
        };
        let mut answers: FuturesUnordered<_> = first.map(ask).collect();
        let wanted = uid.map(|server| Identity { checksummer: self.checksummer, server });
        while let Some((address, answer)) = answers.next().await {
            answers.extend(add(session::disks_behind(&address, &answer)).into_iter().map(ask));
            let disconnected = match answer {
                Ok((connection, greeting)) if wanted.is_some() && greeting.identity == wanted => {
                    return Some(Candidate { address, connection, greeting, server: None });
                }
                Ok((_, greeting)) if greeting.blank => Disconnected::Blank,
                Ok(_) => Disconnected::Foreign,
                Err(error) => error.into(),
            };
            if address == own {
                self.update(|state| state.note_disconnected(id, disconnected));
            }
        }
        None
    }

    async fn attach(
        &self,
        candidate: &mut Candidate,
        promise: Promise,
    ) -> Result<(), Disconnected> {
        let greeting = &candidate.greeting;
        self.update(|state| state.yield_to(greeting))?;
        if !greeting.promise.allows(promise) && Rule::Fence.holds() {
            let epoch = greeting.promise.epoch;
            return Err(if greeting.leased {
                Disconnected::Taken
            } else {
                Disconnected::Promised(epoch)
            });
        }
        let request = Request::Attach(greeting.identity.ok_or(Disconnected::Blank)?, promise);
        candidate.server = Some(session::describe(&*candidate.connection).await?);
        let reply = session::call(&*candidate.connection, request).await;
        candidate.greeting = reply.and_then(session::greeting)?;
        self.update(|state| state.yield_to(&candidate.greeting))
    }
}

impl ServerSetState {
    /// Where else than at its own address a member is to be sought now.
    fn places_to_search(&mut self, id: ServerId, configured: &[String]) -> Vec<String> {
        // At the start each member has just been found at its own address.
        if self.disconnected(id) == Some(&Disconnected::Dialing)
            || self.link(id).search_at > Instant::now()
        {
            return Vec::new();
        }
        let recorded =
            Vec::from_iter(self.proposed.listed().map(|id| self.member(id).address.clone()));
        let hosts =
            recorded.iter().map(|address| split_disk(address)).filter(|(_, disk)| !disk.is_empty());
        let hosts = Vec::from_iter(hosts.map(|(host, _)| host.to_owned()));
        if !hosts.is_empty() {
            self.link_mut(id).search_at = Instant::now() + SEARCH_EVERY;
        }
        [configured, &recorded, &hosts].concat()
    }

    /// Whether a rival holds a server without which too few can promise. Two mounts that split the
    /// servers between them would otherwise each wait for the other.
    fn is_outbid(&self) -> bool {
        let disconnected = |id| self.disconnected(id);
        let may_promise = |id| {
            matches!(
                disconnected(id),
                None | Some(Disconnected::Dialing | Disconnected::Promised(_))
            )
        };
        self.proposed.voters().any(|id| disconnected(id) == Some(&Disconnected::Taken))
            && !self.proposed.is_taken_by(may_promise)
    }

    fn note_disconnected(&mut self, id: ServerId, disconnected: Disconnected) {
        if !self.member(id).offline && self.member(id).role != Role::Removed && !self.is_deposed() {
            self.disconnect(id, disconnected);
        }
    }

    /// Steps down if the server holds a root that is newer than any this mount knows.
    fn yield_to(&mut self, greeting: &Greeting) -> Result<(), Disconnected> {
        if held(greeting) <= self.newest_root() || !Rule::Fence.holds() {
            return Ok(());
        }
        if self.offered.is_some() && !self.is_deposed() {
            log::warn!("this mount no longer holds the volume: another has taken it");
        }
        self.depose();
        Err(Disconnected::Taken)
    }

    /// Marks what the server may lack, and says whether its promises can be relied on.
    fn assess(&mut self, id: ServerId, greeting: &Greeting) -> bool {
        if held(greeting) < self.member(id).holds {
            log::warn!(
                "{} is not in the state it was left in; all its blocks will be checked",
                self.name(id)
            );
            let member = self.member_mut(id);
            (member.voter, member.holds) = (false, Stamp::ZERO);
            self.mark_behind(id, WHOLE_ARRAY, Stamp::ZERO);
        } else if !self.link(id).has_joined && held(greeting) < self.found {
            // It may have been restored to a moment after the last acknowledgement on record.
            let root = greeting.root.as_ref().and_then(|root| Root::decode(root).ok());
            self.mark_behind(
                id,
                WHOLE_ARRAY,
                root.map_or(Stamp::ZERO, |root| root.complete_before(id)),
            );
        }
        self.member(id).voter
    }

    fn connect(&mut self, id: ServerId, candidate: &Candidate) -> Arc<Session> {
        let needs_no_record =
            self.link(id).lacks_no_record || self.committed.contents.journal.is_none();
        if needs_no_record || !Rule::OutliveJournal.holds() {
            self.give_vote(id);
        }
        let member = self.member_mut(id);
        member.holds = held(&candidate.greeting);
        member.address.clone_from(&candidate.address);
        self.set_disk_space(id, candidate.greeting.disk_space);
        let link = self.link_mut(id);
        let session = Session::new(candidate.connection.clone(), link.counters.clone());
        let earlier = std::mem::replace(&mut link.session, Ok(session.clone()));
        (link.has_joined, link.is_written_off, link.progress) = (true, false, Instant::now());
        link.outage_number += 1;
        (link.stock, link.lacks_no_record, link.silent_ticks, link.trouble) =
            (Stock::Unknown, false, 0, None);
        link.peer = candidate.server.as_ref().map(|it| it.peer.clone());
        link.machine = candidate.server.as_ref().and_then(|it| it.machine.clone());
        if earlier.err() != Some(Disconnected::Dialing) {
            log::info!("{} is connected", self.name(id));
        }
        self.review(id);
        let votes = |id| self.votes(id);
        self.confirmed |= self.proposed.is_taken_by(votes) || self.are_all_but_excused(votes);
        session
    }

    /// Whether it got its vote as it connected. A takeover counts that only once it is in a root.
    fn has_unrecorded_vote(&self, id: ServerId) -> bool {
        let recorded = self.committed.config.members.get(id.index());
        self.is_open() && recorded.is_none_or(|it| !it.voter || it.uid != self.member(id).uid)
    }

    fn give_vote(&mut self, id: ServerId) {
        self.member_mut(id).voter = true;
        self.excused.retain(|other| *other != id);
    }

    /// Takes the volume over again when a mount that failed to take it has left newer promises.
    /// Nothing more is written until enough servers have given the new one.
    fn renew_epoch(&mut self) {
        let promised = |link: &ServerLink| match link.session {
            Err(Disconnected::Promised(epoch)) => Some(epoch),
            _ => None,
        };
        let Some(newest) = self.links.iter().filter_map(promised).max() else { return };
        let within_reach = |id| self.votes(id) || promised(self.link(id)).is_some();
        if newest < self.promise.epoch || !self.proposed.is_taken_by(within_reach) {
            return;
        }
        self.promise.epoch = Epoch(newest.0.saturating_add(1));
        self.confirmed = false;
        log::info!(
            "moving on to epoch {}: another mount tried to take the volume",
            self.promise.epoch
        );
        for id in self.proposed.listed() {
            if self.is_connected(id) || promised(self.link(id)).is_some() {
                self.disconnect(id, Disconnected::Dialing);
            }
        }
    }
}
