//! Connections to the servers for a mount that does not hold the volume. They carry no promise.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use crate::encryption::VolumeKey;
use crate::protocol::{Connection, ServerUid, split_disk};
use crate::servers::{ArraySettings, session};

const DIAL_TIMEOUT: Duration = Duration::from_millis(500);
const AVOID_FOR: Duration = Duration::from_secs(10);

pub struct Channels {
    settings: ArraySettings,
    channels: Mutex<HashMap<ServerUid, Arc<tokio::sync::Mutex<Channel>>>>,
}

#[derive(Default)]
enum Channel {
    #[default]
    Closed,
    Open(Arc<dyn Connection>),
    RetryAt(Instant),
}

impl Channels {
    pub fn new(settings: ArraySettings) -> Channels {
        Channels { settings, channels: Mutex::default() }
    }

    pub(super) fn key(&self) -> Option<&VolumeKey> {
        self.settings.key.as_ref()
    }

    fn channel(&self, server: ServerUid) -> Arc<tokio::sync::Mutex<Channel>> {
        self.channels.lock().entry(server).or_default().clone()
    }

    /// This machine may know the server by another address than the leader does.
    pub async fn connect(
        &self,
        server: ServerUid,
        address: &String,
    ) -> Option<Arc<dyn Connection>> {
        let mut channel = self.channel(server).lock_owned().await;
        match &*channel {
            Channel::Open(connection) => return Some(connection.clone()),
            Channel::RetryAt(time) if *time > Instant::now() => return None,
            // Stays so if the caller gives up, as when another server fails it first.
            _ => *channel = Channel::RetryAt(Instant::now() + DIAL_TIMEOUT),
        }
        let try_address = async |address: &String| {
            let hello = timeout(DIAL_TIMEOUT, session::hello(&*self.settings.dialer, address));
            let (connection, greeting) = hello.await.ok()?.ok()?;
            (greeting.identity?.server == server).then_some(connection)
        };
        let mut found = try_address(address).await;
        if found.is_none() {
            let at = |other: &String| format!("{}{}", split_disk(other).0, split_disk(address).1);
            let others = BTreeSet::from_iter(self.settings.addresses.iter().map(at));
            let others = join_all(others.iter().map(try_address)).await;
            found = others.into_iter().flatten().next();
        }
        *channel =
            found.clone().map_or(Channel::RetryAt(Instant::now() + AVOID_FOR), Channel::Open);
        found
    }

    pub fn close_all(&self) {
        self.channels.lock().clear();
    }

    /// A server that `is_slow` is left alone for a while.
    pub async fn close(&self, server: ServerUid, is_slow: bool) {
        *self.channel(server).lock().await =
            if is_slow { Channel::RetryAt(Instant::now() + AVOID_FOR) } else { Channel::Closed };
    }
}
