//! Mounts of one simulated volume, and what can befall them.

use std::cell::Cell;
use std::sync::Arc;

use fastrand::Rng;
use parking_lot::Mutex;
use raid5_core::fs::{Options, Time};
use raid5_core::share::{ClientSettings, Lead, VolumeClient};
use tokio::sync::mpsc;

use super::switch::{Socket, Switch};
use crate::sim::checks::{Verdict, failed};
use crate::sim::world::{MountId, World, options};

/// The first to join leads.
pub struct Mounts(pub(super) Arc<World>, pub(super) Arc<Mutex<Switch>>);

/// Never shows the same time twice. It stays within one second, so that a run does not depend on those before it.
fn clock() -> Time {
    thread_local!(static NANOS: Cell<u32> = const { Cell::new(0) });
    NANOS.set((NANOS.get() + 1) % 1_000_000_000);
    Time { secs: 0, nanos: NANOS.get() }
}

pub fn number_of(mount: &VolumeClient) -> MountId {
    mount.name().parse().expect("it is named by its number")
}

impl Mounts {
    pub fn new(world: &Arc<World>) -> Mounts {
        Mounts(world.clone(), Arc::new(Mutex::new(Switch::new(Rng::with_seed(1)))))
    }

    pub fn world(&self) -> &World {
        &self.0
    }

    pub async fn join(&self) -> Verdict<Arc<VolumeClient>> {
        self.mount(true).await
    }

    /// One that `can_share` is followed or follows. Another is mounted with `--listen off`.
    pub async fn mount(&self, can_share: bool) -> Verdict<Arc<VolumeClient>> {
        let (mount, array) = self.0.settings(&[]);
        let settings = ClientSettings {
            array,
            fs: Options { clock, ..options(4 << 20) },
            requests: self.0.requests.clone(),
            name: mount.to_string(),
            lead: Lead::Auto,
            durability: Default::default(),
            network: can_share.then(|| Arc::new(Socket(self.1.clone(), mount)) as _),
            notices: mpsc::channel(1).0,
        };
        VolumeClient::open(settings).await.map_err(failed("mounting"))
    }

    pub fn kill(&self, mount: &VolumeClient) {
        self.0.bury(number_of(mount));
        self.1.lock().remove(number_of(mount));
        self.1.lock().unplugged.insert(number_of(mount));
        mount.stop();
    }

    /// From the servers and from the other mounts.
    pub fn cut_off(&self, mount: &VolumeClient) {
        self.0.servers().for_each(|server| self.0.cut(Some(number_of(mount)), server));
        self.1.lock().unplugged.insert(number_of(mount));
    }

    pub fn reconnect(&self, mount: &VolumeClient) {
        self.0.servers().for_each(|server| self.0.join(Some(number_of(mount)), server));
        self.1.lock().unplugged.remove(&number_of(mount));
    }
}

/// A leader and a follower.
pub async fn two_mounts(world: &Arc<World>) -> Verdict<[Arc<VolumeClient>; 2]> {
    let mounts = Mounts::new(world);
    Ok([mounts.join().await?, mounts.join().await?])
}
