//! The simulated network between mounts.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use raid5_core::share::{LeaderRefusal, LeaderReply, LeaderRequest, Network, Peer};
use tokio::time::sleep;

use crate::sim::world::MountId;

pub struct Switch {
    pub random: Rng,
    listeners: BTreeMap<MountId, Arc<dyn Peer>>,
    /// Nothing passes to or from these until they are plugged in again. Then it all arrives.
    pub unplugged: BTreeSet<MountId>,
    /// Raising it resets every connection.
    pub generation: u64,
    /// Why leaders have ended sessions over what their mounts sent.
    pub complaints: Vec<String>,
}

/// A mount's way to the others.
pub struct Socket(pub Arc<Mutex<Switch>>, pub MountId);

#[derive(Clone)]
struct Cable {
    switch: Arc<Mutex<Switch>>,
    ends: [MountId; 2],
    generation: u64,
}

impl Switch {
    pub fn new(random: Rng) -> Switch {
        Switch {
            random,
            listeners: BTreeMap::new(),
            unplugged: BTreeSet::new(),
            generation: 0,
            complaints: Vec::new(),
        }
    }

    pub fn remove(&mut self, mount: MountId) {
        self.listeners.remove(&mount);
    }
}

impl Cable {
    /// Takes a message across, which may take for ever.
    async fn travel(&self) -> Result<Arc<dyn Peer>, LeaderRefusal> {
        let millis = {
            let random = &mut self.switch.lock().random;
            if random.u8(..20) == 0 { random.u64(..60) } else { random.u64(..4) }
        };
        sleep(Duration::from_millis(millis)).await;
        while self.ends.iter().any(|end| self.switch.lock().unplugged.contains(end)) {
            sleep(Duration::from_millis(50)).await;
        }
        let switch = self.switch.lock();
        let listener =
            switch.listeners.get(&self.ends[1]).filter(|_| switch.generation == self.generation);
        listener.cloned().ok_or_else(|| LeaderRefusal::broken("connection reset"))
    }
}

impl Network for Socket {
    fn listen(&self, answerer: Arc<dyn Peer>) -> BoxFuture<'_, Vec<String>> {
        self.0.lock().listeners.insert(self.1, answerer);
        Box::pin(async { vec![self.1.to_string()] })
    }

    fn dial<'a>(&'a self, address: &'a str) -> BoxFuture<'a, Result<Arc<dyn Peer>, LeaderRefusal>> {
        let ends = [self.1, address.parse().expect("an address is a number")];
        let cable = Cable { switch: self.0.clone(), ends, generation: self.0.lock().generation };
        Box::pin(async { cable.travel().await.map(|_| Arc::new(cable) as _) })
    }
}

impl Peer for Cable {
    fn ask(&self, request: LeaderRequest) -> BoxFuture<'_, Result<LeaderReply, LeaderRefusal>> {
        let cable = self.clone();
        // A task of its own: a request that was sent arrives even if its caller has given up.
        let exchange = tokio::spawn(async move {
            let reply = cable.travel().await?.ask(request).await;
            if let Err(LeaderRefusal::Broken(why)) = &reply {
                cable.switch.lock().complaints.push(why.clone());
            }
            cable.travel().await.and(reply)
        });
        Box::pin(async {
            exchange.await.unwrap_or_else(|panic| std::panic::resume_unwind(panic.into_panic()))
        })
    }
}
