//! Has each command answered by the mount that leads, which may be this one.

use std::io::ErrorKind;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Result, anyhow};
use bytes::Bytes;
use futures::future::join_all;
use parking_lot::Mutex;
use raid5_core::array::ArrayError;
use raid5_core::cli::control::{
    ControlService, ControlServiceRequest as Command, ControlServiceResponse as Response, Failure,
    MountRole, ServerStatus, Status,
};
use raid5_core::fs::{FsError, LossTracker};
use raid5_core::maintenance::{ServerState, VolumeState};
use raid5_core::protocol::wire::context;
use raid5_core::protocol::{PeerInfo, ProtocolRevision};
use raid5_core::share::{CACHE_TIME, Leader, VolumeClient};
use tarpc::ServerError;
use tarpc::server::Serve;
use tokio::time::{Instant, sleep, timeout};

use super::jobs::Jobs;
use super::service::{Service, with_own_settings};
use crate::args::MountConfig;
use crate::fuse::Kernel;
use crate::history::History;
use crate::monitor::{Monitor, Source};
use crate::remount::Remounts;

/// How often a follower fetches the leader's report, and how long it waits for one.
const REPORT_EVERY: Duration = Duration::from_secs(1);
const REPORT_TIME: Duration = Duration::from_secs(3);
const VERSION_TIME: Duration = Duration::from_millis(500);
const REPEAT_FOR: Duration = Duration::from_secs(10);
const REPEAT_EVERY: Duration = Duration::from_millis(100);
/// A program that keeps writing to a full volume sends no mail for each page.
const LOST_PAGES_EVERY: Duration = Duration::from_secs(600);
const FIRST_REPORT_TRIES: usize = 5;

pub struct ControlRouter {
    client: Arc<VolumeClient>,
    request: Arc<MountConfig>,
    kernel: Kernel,
    remounts: Arc<Remounts>,
    monitor: OnceLock<Arc<Monitor>>,
    /// For as long as this mount leads.
    service: Mutex<Option<(Arc<Leader>, Service)>>,
}

/// Such a command takes no notice of leases, so it returns only once they have all run out.
fn changes_files(response: &Response) -> bool {
    matches!(
        response,
        Response::RollBack(Ok(_))
            | Response::DropLost(Ok(_))
            | Response::Undelete(Ok(_))
            | Response::UndeleteAs(Ok(_))
            | Response::EndReceive(Ok(_))
    )
}

impl ControlRouter {
    pub async fn start(
        client: Arc<VolumeClient>,
        request: Arc<MountConfig>,
        kernel: Kernel,
        remounts: Arc<Remounts>,
    ) -> Result<Arc<ControlRouter>> {
        let (monitor, service) = Default::default();
        let router =
            Arc::new(ControlRouter { client, request, kernel, remounts, monitor, service });
        let _ = router.monitor.set(Monitor::start(router.first_source().await?, &router.request)?);
        router.look_for_replica();
        let answerer = router.clone();
        router.client.set_administrator(Box::new(move |command| {
            let service = answerer.service();
            Box::pin(async move {
                let command = postcard::from_bytes(&command).ok()?;
                let response = service?.serve().serve(context(), command).await.ok()?;
                postcard::to_stdvec(&response).ok().map(Bytes::from)
            })
        }));
        let (watcher, mut leadership) = (router.clone(), router.client.leadership());
        tokio::spawn(async move {
            loop {
                let _ = timeout(REPORT_EVERY, leadership.changed()).await;
                watcher.remounts.catch_up();
                if watcher.service().is_none() {
                    watcher.status().await;
                }
                watcher.look_for_replica();
            }
        });
        tokio::spawn(router.clone().report_lost_pages());
        Ok(router)
    }

    fn look_for_replica(&self) {
        let of_leader = self.service().map(|service| service.fs.is_replica());
        self.kernel
            .note_replica(of_leader.unwrap_or_else(|| self.monitor().status().replica.is_some()));
    }

    /// The leader keeps the events, and may be out of reach for the same cause.
    async fn report_lost_pages(self: Arc<Self>) {
        let mut lost = self.kernel.lost_pages();
        while lost.changed().await.is_ok() {
            let cause = String::from_iter(lost.borrow().iter().map(|(_, error)| error.to_string()));
            let mount = self.client.name().to_owned();
            let report = || Command::ReportLostPages { mount: mount.clone(), cause: cause.clone() };
            while self.answer(report()).await.is_err() {
                sleep(REPEAT_FOR).await;
            }
            sleep(LOST_PAGES_EVERY).await;
        }
    }

    /// The volume's identity, if the leader answers.
    pub async fn volume(&self) -> Option<String> {
        match self.answer(Command::Settings {}).await {
            Ok(Response::Settings(settings)) => Some(settings.volume),
            _ => None,
        }
    }

    pub fn monitor(&self) -> &Arc<Monitor> {
        self.monitor.get().expect("set at the start")
    }

    async fn first_source(&self) -> Result<Source> {
        for _ in 0..FIRST_REPORT_TRIES {
            let leader = self.client.leadership().borrow().clone();
            if let Some(leader) = leader {
                return Ok(Source::Leads(leader));
            }
            if let Some(status) = self.fetch_report().await {
                return Ok(Source::Follows(Box::new(status)));
            }
        }
        Err(anyhow!("the mount that leads the volume does not answer; see its log"))
    }

    /// Takes up or lays down the leader's work, if the lead has changed hands.
    fn service(&self) -> Option<Service> {
        let mut service = self.service.lock();
        let leader = self.client.leadership().borrow().clone();
        service.take_if(|(old, _)| leader.as_ref().is_none_or(|now| !Arc::ptr_eq(old, now)));
        let leader = leader?;
        let take_up = || {
            let (fs, monitor) = (leader.fs().clone(), self.monitor().clone());
            monitor.watch(Source::Leads(leader.clone()));
            let (request, kernel) = (self.request.clone(), self.kernel.clone());
            let maintenance = leader.maintenance().clone();
            let losses = LossTracker::start(fs.clone(), maintenance.clone());
            let history =
                History::start(leader.clone(), kernel.clone(), monitor.clone(), losses.clone());
            let jobs = Jobs::new(leader.clone(), monitor.clone(), losses.clone());
            (
                leader.clone(),
                Service {
                    leader,
                    losses,
                    fs,
                    maintenance,
                    request,
                    kernel,
                    monitor,
                    history,
                    jobs,
                },
            )
        };
        Some(service.get_or_insert_with(take_up).1.clone())
    }

    async fn forward(&self, command: &Command) -> Result<Response, FsError> {
        let (request, start) = (Bytes::from(postcard::to_stdvec(command)?), Instant::now());
        let response = loop {
            match self.client.administer(request.clone(), command.revision()).await {
                // The lead may only have changed hands.
                Err(FsError::NoLeader)
                    if command.is_repeatable() && start.elapsed() < REPEAT_FOR =>
                {
                    sleep(REPEAT_EVERY).await
                }
                response => break response?,
            }
        };
        postcard::from_bytes(&response).map_err(|_| FsError::WrongReply)
    }

    async fn fetch_report(&self) -> Option<Status> {
        let fetch = async {
            match self.forward(&Command::Report {}).await {
                Ok(Response::Report(json)) => Status::from_json(&json),
                Err(FsError::Unsupported) => match self.forward(&Command::Status {}).await {
                    Ok(Response::Status(status)) => Some(status),
                    _ => None,
                },
                _ => None,
            }
        };
        timeout(REPORT_TIME, fetch).await.ok()?
    }

    async fn status_for_a_person(&self) -> Status {
        let mut status = self.status().await;
        if let Some(leader) =
            self.client.leader_info().filter(|it| it.revision == ProtocolRevision::FIRST)
        {
            self.add_versions(&mut status, &leader).await;
        }
        status
    }

    /// raid5 0.1 reports no versions, though they matter most while it leads.
    async fn add_versions(&self, status: &mut Status, leader: &PeerInfo) {
        for mount in &mut status.mounts {
            mount.version = match mount.role {
                MountRole::Leader => Some(leader.shown_version()),
                MountRole::Follower => (mount.name == self.client.name())
                    .then(|| PeerInfo::of_this_program().shown_version()),
            };
        }
        let answering =
            status.servers.iter_mut().filter(|server| server.state != ServerState::Unreachable);
        let ask = async |server: &mut ServerStatus| {
            server.version =
                self.client.describe_server(&server.address).await.map(|peer| peer.shown_version());
        };
        let _ = timeout(VERSION_TIME, join_all(answering.map(ask))).await;
        let obstacle = format!("the mount that leads runs raid5 {}", leader.shown_version());
        status.features.obstacles.push(obstacle);
    }

    async fn status(&self) -> Status {
        if self.service().is_none() {
            let status = self.fetch_report().await.unwrap_or_else(|| Status {
                state: VolumeState::Unavailable,
                spare_failures: 0,
                survives: None,
                advice: vec![format!(
                    "{}; the servers are shown as they last were, and `raid5-admin status --servers` asks them",
                    FsError::NoLeader
                )],
                ..self.monitor().status()
            });
            let service = self.service.lock();
            if service.is_none() {
                self.monitor().watch(Source::Follows(Box::new(status)));
            }
        }
        match self.service() {
            Some(service) => service.fresh_status().await,
            None => self.monitor().status(),
        }
    }

    pub async fn answer(&self, command: Command) -> Result<Response, ServerError> {
        self.remounts.catch_up();
        match command {
            Command::Status {} => return Ok(Response::Status(self.status().await.in_version_1())),
            Command::Report {} => {
                return Ok(Response::Report(self.status_for_a_person().await.to_json()));
            }
            Command::Describe {} => return Ok(Response::Describe(PeerInfo::of_this_program())),
            Command::Stats { .. }
            | Command::Settings {}
            | Command::Snapshots {}
            | Command::Locate { .. }
            | Command::Inode { .. }
            | Command::Trash { .. }
            | Command::TrashOf { .. }
            | Command::StartSend { .. }
            | Command::Pull { .. }
            | Command::CancelSend { .. } => {}
            _ if self.request.salvage.is_some() => {
                return Err(ServerError::new(
                    ErrorKind::Unsupported,
                    Failure::from(ArrayError::Salvage).into(),
                ));
            }
            // Pages that cannot be saved must not hold up a rollback, which may be what makes room.
            Command::RollBack { .. } | Command::Changes { .. } => {
                _ = self.kernel.write_out_mappings().await
            }
            Command::TakeSnapshot { .. } | Command::SnapshotPresent { .. } => {
                if let Err(why) = self.kernel.write_out_mappings().await {
                    let failure =
                        Failure::new(Failure::LOST, format!("no snapshot is taken, as {why}"));
                    return Ok(match command {
                        Command::TakeSnapshot { .. } => Response::TakeSnapshot(Err(failure)),
                        _ => Response::SnapshotPresent(Err(failure)),
                    });
                }
            }
            _ => {}
        }
        if let Some(service) = self.service() {
            let leader = service.leader.clone();
            let response = service.serve().serve(context(), command).await?;
            if changes_files(&response) && leader.mounts().len() > 1 {
                sleep(CACHE_TIME).await;
            }
            return Ok(response);
        }
        let refusal = |error: FsError| {
            let message = format!("{error}; the command may have been carried out");
            let failure = match error {
                FsError::Unsupported => Failure::too_old("the mount that leads"),
                error => Failure::from(error).saying(message),
            };
            ServerError::new(ErrorKind::NotConnected, failure.into())
        };
        let response = self.forward(&command).await.map_err(refusal)?;
        if changes_files(&response) || matches!(response, Response::Corrupt(Ok(_))) {
            self.kernel.drop_files().await;
            sleep(CACHE_TIME).await;
        }
        Ok(match response {
            Response::Settings(settings) => {
                let is_read_only = self.client.behaviour().access.is_read_only;
                Response::Settings(with_own_settings(settings, &self.request, is_read_only))
            }
            response => response,
        })
    }
}
