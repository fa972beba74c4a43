//! Has each command answered by the mount that leads, which may be this one.

use std::io::ErrorKind;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Result, anyhow};
use bytes::Bytes;
use parking_lot::Mutex;
use raid5_core::cli::control::{
    ControlService, ControlServiceRequest as Command, ControlServiceResponse as Response, Failure,
    Status,
};
use raid5_core::fs::FsError;
use raid5_core::maintenance::VolumeState;
use raid5_core::protocol::wire::context;
use raid5_core::share::{CACHE_TIME, Leader, VolumeClient};
use tarpc::ServerError;
use tarpc::server::Serve;
use tokio::time::{sleep, timeout};

use super::jobs::Jobs;
use super::service::{Service, with_own_settings};
use crate::args::MountConfig;
use crate::fuse::Kernel;
use crate::history::History;
use crate::monitor::{Monitor, Source};

/// How often a follower fetches the leader's report, and how long it waits for one.
const REPORT_EVERY: Duration = Duration::from_secs(1);
const REPORT_TIME: Duration = Duration::from_secs(3);
const FIRST_REPORT_TRIES: usize = 5;

pub struct ControlRouter {
    client: Arc<VolumeClient>,
    request: Arc<MountConfig>,
    kernel: Kernel,
    monitor: OnceLock<Arc<Monitor>>,
    /// For as long as this mount leads.
    service: Mutex<Option<(Arc<Leader>, Service)>>,
}

impl ControlRouter {
    pub async fn start(
        client: Arc<VolumeClient>,
        request: Arc<MountConfig>,
        kernel: Kernel,
    ) -> Result<Arc<ControlRouter>> {
        let (monitor, service) = Default::default();
        let router = Arc::new(ControlRouter { client, request, kernel, monitor, service });
        let _ = router.monitor.set(Monitor::start(router.first_source().await?, &router.request)?);
        router.service();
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
                if watcher.service().is_none() {
                    watcher.status().await;
                }
            }
        });
        Ok(router)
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
            let history = History::start(fs.clone(), kernel.clone(), request.keeping.schedule);
            let jobs = Jobs::new(leader.clone(), monitor.clone());
            let maintenance = leader.maintenance().clone();
            (leader, Service { fs, maintenance, request, kernel, monitor, history, jobs })
        };
        Some(service.get_or_insert_with(take_up).1.clone())
    }

    async fn forward(&self, command: &Command) -> Result<Response, FsError> {
        let response = self.client.administer(postcard::to_stdvec(command)?.into()).await?;
        postcard::from_bytes(&response).map_err(|_| FsError::WrongReply)
    }

    async fn fetch_report(&self) -> Option<Status> {
        match timeout(REPORT_TIME, self.forward(&Command::Status {})).await {
            Ok(Ok(Response::Status(status))) => Some(status),
            _ => None,
        }
    }

    async fn status(&self) -> Status {
        if self.service().is_none() {
            let status = self.fetch_report().await.unwrap_or_else(|| Status {
                state: VolumeState::Unavailable,
                spare_failures: 0,
                advice: vec![format!(
                    "{}; the servers are shown as they last were",
                    FsError::NoLeader
                )],
                ..self.monitor().status()
            });
            let service = self.service.lock();
            if service.is_none() {
                self.monitor().watch(Source::Follows(Box::new(status)));
            }
        }
        self.service();
        self.monitor().status()
    }

    pub async fn answer(&self, command: Command) -> Result<Response, ServerError> {
        if let Command::Status {} = command {
            return Ok(Response::Status(self.status().await));
        }
        if let Some(service) = self.service() {
            return service.serve().serve(context(), command).await;
        }
        let refusal = |error: FsError| {
            let message = format!("{error}; the command may have been carried out");
            ServerError::new(ErrorKind::NotConnected, Failure::from(error).saying(message).into())
        };
        let response = self.forward(&command).await.map_err(refusal)?;
        if let Response::Corrupt(Ok(_)) | Response::RollBack(Ok(_)) = response {
            self.kernel.drop_files().await;
            sleep(CACHE_TIME).await;
        }
        Ok(match response {
            Response::Settings(settings) => {
                Response::Settings(with_own_settings(settings, &self.request))
            }
            response => response,
        })
    }
}
