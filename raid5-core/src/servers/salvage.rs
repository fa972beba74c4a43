//! Reads from whichever servers are left, with no promise and no quorum.
//!
//! Every connection passes through a filter that lets only reads by, so nothing is written to any server.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use tokio::time::sleep;

use super::disconnected::Disconnected;
use super::predecessor::fall_silent;
use super::session::{self, Session};
use super::state::ServerSetState;
use super::survey::{Answers, Survey, SurveyError, held};
use super::{ArraySettings, ServerSet};
use crate::block::{BLOCK_SIZE, TAG_SIZE};
use crate::format::ServerId;
use crate::protocol::{
    Blocks, CallError, Connection, Dialer, Identity, Records, Refusal, Reply, Request, Span,
    Traffic,
};

const REDIAL: Duration = Duration::from_secs(1);

struct ReadOnly<T: ?Sized>(Arc<T>);

impl Dialer for ReadOnly<dyn Dialer> {
    fn dial<'a>(
        &'a self,
        address: &'a str,
    ) -> BoxFuture<'a, Result<Arc<dyn Connection>, CallError>> {
        Box::pin(async move { Ok(Arc::new(ReadOnly(self.0.dial(address).await?)) as _) })
    }

    fn look_up<'a>(&'a self, address: &'a str) -> BoxFuture<'a, ()> {
        self.0.look_up(address)
    }

    fn understands(&self, address: &str) -> bool {
        self.0.understands(address)
    }
}

impl ReadOnly<dyn Connection> {
    /// A file that the disk cannot open must cost only its own blocks.
    async fn get(&self, spans: Vec<Span>) -> Result<Reply, CallError> {
        let count = Span::blocks(&spans);
        match self.0.call(Request::GetUnfenced(spans)).await {
            Err(CallError::Refused(Refusal::Disk(_))) => {
                let [tags, data] = [TAG_SIZE, BLOCK_SIZE].map(|size| vec![0; count * size].into());
                Ok(Reply::Blocks(Blocks { tags, data }))
            }
            reply => reply,
        }
    }
}

impl Connection for ReadOnly<dyn Connection> {
    fn call(&self, request: Request) -> BoxFuture<'_, Result<Reply, CallError>> {
        Box::pin(async move {
            match request {
                Request::Hello => self.0.call(request).await,
                Request::Get(spans) | Request::GetUnfenced(spans) => self.get(spans).await,
                Request::ReadLog(place) => match self.0.call(request).await {
                    // raid5 0.1 shows its journal only to a mount that has its promise.
                    Err(CallError::Refused(why)) => {
                        log::warn!(
                            "a server does not show its journal, so the last seconds may be missing: {why}"
                        );
                        Ok(Reply::Records(Records {
                            records: Vec::new(),
                            next: place.blocks,
                            unreadable: true,
                        }))
                    }
                    reply => reply,
                },
                _ => Err(CallError::broken("a salvage only reads")),
            }
        })
    }

    fn traffic(&self) -> Traffic {
        self.0.traffic()
    }
}

/// A survey for each root that some server has as its last, the newest first.
async fn surveys(settings: &ArraySettings) -> Result<Vec<Survey>, SurveyError> {
    let ask_all = async |addresses: &[String]| -> Answers {
        let greeted = session::hello_all(&*settings.dialer, addresses).await.into_iter();
        greeted
            .map(|(address, answer)| (address, Some(answer.map(|(_, greeting)| greeting))))
            .collect()
    };
    let mut answers = ask_all(&settings.addresses).await;
    // A member may have been repaired to an address that the caller has not heard of.
    let config = Survey::new(&answers)?.root.config;
    let recorded = config.ids().map(|id| config.member(id).address.clone());
    let unasked = Vec::from_iter(
        recorded.filter(|it| settings.dialer.understands(it) && !answers.contains_key(it)),
    );
    answers.extend(ask_all(&unasked).await);
    let stamps = BTreeSet::from_iter(answers.values().flatten().flatten().map(held));
    let mut surveys = Vec::new();
    for stamp in stamps.into_iter().rev() {
        let survey = Survey::new(&answers).ok();
        surveys.extend(survey.filter(|it| {
            it.root.stamp == stamp && it.root.config.checksummer == config.checksummer
        }));
        for greeting in answers.values_mut().flatten().flatten() {
            greeting.root.take_if(|root| root.stamp == stamp);
        }
    }
    Ok(surveys)
}

impl ServerSetState {
    pub fn is_salvage(&self) -> bool {
        self.is_salvage
    }
}

impl ServerSet {
    /// A set for each root that some server has as its last, the newest first. None is connected yet.
    pub(crate) async fn for_salvage(
        settings: &ArraySettings,
    ) -> Result<Vec<ServerSet>, SurveyError> {
        let dialer = Arc::new(ReadOnly(settings.dialer.clone()));
        let settings = ArraySettings { dialer, ..settings.clone() };
        let set = |mut survey: Survey| {
            survey.root.config.members.iter_mut().for_each(|member| member.offline = false);
            let set = ServerSet::new(&settings, survey, 0);
            set.update(|state| (state.is_salvage, state.confirmed) = (true, true));
            set
        };
        let mut surveys = surveys(&settings).await?;
        let check = |survey: &Survey| survey.check_key(&settings);
        if surveys.iter().all(|survey| check(survey).is_err()) {
            surveys.iter().try_for_each(check)?;
        }
        surveys.retain(|survey| check(survey).is_ok());
        Ok(surveys.into_iter().map(set).collect())
    }

    /// Keeps every member connected that can be, and returns once those that were found have been tried.
    pub(crate) async fn connect_for_salvage(self: &Arc<Self>) {
        let listed = self.lock().proposed.listed();
        for id in listed {
            let servers = self.clone();
            self.watch_predecessor(id);
            self.spawn(async move { servers.keep_reading(id).await });
        }
        let _ = self.wait_until(|state| (!state.is_dialing()).then_some(())).await;
    }

    async fn keep_reading(&self, id: ServerId) {
        let member = self.lock().member(id).clone();
        let identity = member.uid.map(|server| Identity { checksummer: self.checksummer, server });
        loop {
            let why = match session::hello(&*self.settings.dialer, &member.address).await {
                Ok((connection, greeting))
                    if identity.is_some() && greeting.identity == identity =>
                {
                    let session = Session::new(connection, self.lock().link(id).counters.clone());
                    self.update(|state| state.link_mut(id).session = Ok(session.clone()));
                    tokio::select! {
                        biased;
                        error = session.failure() => error.into(),
                        () = fall_silent(&session) => Disconnected::Missing,
                    }
                }
                Ok((_, greeting)) if greeting.blank => Disconnected::Blank,
                Ok(_) => Disconnected::Foreign,
                Err(error) => error.into(),
            };
            self.update(|state| state.disconnect(id, why));
            sleep(REDIAL).await;
        }
    }
}
