//! Real block stores on simulated disks, behind a simulated network, on a simulated clock.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use raid5_core::array::{Array, OpenError};
use raid5_core::block::ChecksumKind;
use raid5_core::encryption::{KeySlot, Secret, VolumeKey};
use raid5_core::format::{Level, Root, ServerId, Survive};
use raid5_core::fs::{
    Access, AccessTimes, Fs, FsError, Options, SalvageChoice, SalvageError, Time,
};
use raid5_core::maintenance::Maintenance;
use raid5_core::memory::MemoryBudget;
use raid5_core::protocol::{CallError, Connection, Dialer, Features, Key, Reply, Request, Traffic};
use raid5_core::servers::{self, ArraySettings, VolumePlan, create_volume};
use raid5_core::share::{Requests, Setting};
use raid5_server::{Client, Store};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, sleep_until};

use super::disk::{Power, SimDisk};

pub const IO_TIMEOUT: Duration = Duration::from_secs(12);

const SPARE_AFTER: Duration = Duration::from_millis(600);

/// Numbers the mounts, in the order they start.
pub type MountId = u32;

#[derive(Clone, Copy, Debug)]
pub struct Shape {
    pub level: Level,
    pub servers: usize,
    pub width: Option<usize>,
    pub server_size: u64,
}

pub struct World {
    /// What mounts that share the volume ask of its settings.
    pub(super) requests: Requests,
    key: Option<VolumeKey>,
    pub power: Arc<Power>,
    pub disks: Vec<SimDisk>,
    network: Mutex<Network>,
    changed: Notify,
}

struct Network {
    random: Rng,
    stores: Vec<Option<Arc<Store>>>,
    /// The servers' ends of the connections, each with its mount and its server.
    clients: BTreeMap<u64, (MountId, usize, Client)>,
    connections: u64,
    mounts: MountId,
    /// Nothing passes between these until they are joined again. Then it all arrives.
    cuts: BTreeSet<(Option<MountId>, usize)>,
    /// How much longer each server takes over reads, writes and flushes.
    delays: Vec<Duration>,
    /// No read, write or flush of each server ends before this.
    stalls: Vec<Instant>,
    /// Bytes a second that each connection to each server carries, if that is limited.
    bandwidths: Vec<Option<u64>>,
    dead: BTreeSet<MountId>,
    first_features: Features,
    /// Of the mounts that start from now on.
    memory: MemoryBudget,
}

/// A mount's way into the network.
struct Port(Arc<World>, MountId);

struct Wire {
    world: Arc<World>,
    ends: (MountId, usize),
    id: u64,
    to_server: Arc<Lane>,
    to_mount: Arc<Lane>,
}

/// One direction of a connection. Messages cross it one after another.
struct Lane {
    opened: Instant,
    busy_until: Mutex<Instant>,
}

impl Lane {
    fn new() -> Arc<Lane> {
        Arc::new(Lane { opened: Instant::now(), busy_until: Mutex::new(Instant::now()) })
    }

    async fn carry(&self, bytes: usize, bandwidth: Option<u64>) {
        let Some(bandwidth) = bandwidth else { return };
        let arrival = {
            let mut busy_until = self.busy_until.lock();
            let time = Duration::from_micros(bytes as u64 * 1_000_000 / bandwidth);
            let arrival = Instant::now().max(*busy_until) + time;
            *busy_until = if bytes > 0 { arrival } else { *busy_until };
            arrival
        };
        sleep_until(arrival).await;
    }

    /// Rises while blocks are crossing.
    fn progress(&self) -> u64 {
        (Instant::now().min(*self.busy_until.lock()) - self.opened).as_millis() as u64
    }
}

/// A mount, which crashes when it is dropped.
pub struct Mount {
    pub id: MountId,
    pub array: Arc<Array>,
    pub maintenance: Arc<Maintenance>,
    world: Arc<World>,
}

/// The place among the disks of the server at this address.
pub fn machine(address: &str) -> usize {
    address.parse().expect("an address is a number")
}

/// Runs `work` on one thread, with a clock that jumps ahead whenever all tasks wait.
pub fn block_on<T>(work: impl Future<Output = T>) -> T {
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    runtime.expect("it needs no resources").block_on(work)
}

impl Network {
    fn is_cut(&self, (mount, server): (MountId, usize)) -> bool {
        [None, Some(mount)].iter().any(|from| self.cuts.contains(&(*from, server)))
    }
}

impl World {
    /// Starts the servers and creates a volume on them.
    pub async fn new(shape: Shape, seed: u64) -> Arc<World> {
        World::with_blanks(shape, 0, seed).await
    }

    /// Also starts so many servers that are not in the volume.
    pub async fn with_blanks(shape: Shape, blanks: usize, seed: u64) -> Arc<World> {
        World::with_features(shape, blanks, seed, Features::KNOWN).await
    }

    /// The volume is created by servers that know only these features.
    pub async fn with_features(
        shape: Shape,
        blanks: usize,
        seed: u64,
        features: Features,
    ) -> Arc<World> {
        World::on_hosts(shape, &vec![None; shape.servers + blanks], seed, features).await
    }

    /// With a disk in each of these machines, of which the first make the volume. If they are known, it
    /// survives one.
    pub async fn on_hosts(
        shape: Shape,
        hosts: &[Option<u8>],
        seed: u64,
        features: Features,
    ) -> Arc<World> {
        let machines = hosts.len();
        let (mut random, power) = (Rng::with_seed(seed), Arc::<Power>::default());
        let disks = (0..machines)
            .map(|_| SimDisk::new(shape.server_size, power.clone(), random.fork()))
            .collect();
        let network = Network {
            random,
            stores: vec![None; machines],
            clients: BTreeMap::new(),
            connections: 0,
            mounts: 0,
            cuts: BTreeSet::new(),
            delays: vec![Duration::ZERO; machines],
            stalls: vec![Instant::now(); machines],
            bandwidths: vec![None; machines],
            dead: BTreeSet::new(),
            memory: MemoryBudget::AMPLE,
            first_features: features,
        };
        // raid5 0.1 made no encrypted volumes.
        let is_encrypted = seed % 7 % 3 == 2 && features == Features::KNOWN;
        let key = is_encrypted.then(|| VolumeKey::generate().unwrap());
        let codec = [(3, "lz4"), (8, "zstd")].into_iter().find(|(digit, _)| seed % 10 == *digit);
        let request = |(_, codec): (_, &str)| (Setting::Compression.name().into(), codec.into());
        let world = Arc::new(World {
            requests: Requests::from_iter(codec.map(request)),
            key,
            power,
            disks,
            network: Mutex::new(network),
            changed: Notify::new(),
        });
        for (disk, host) in world.disks.iter().zip(hosts) {
            host.inspect(|host| disk.carry_to(*host));
        }
        world.servers().for_each(|server| world.start(server));
        let checksum = if seed.is_multiple_of(16) { ChecksumKind::Md5 } else { ChecksumKind::Xxh3 };
        let (level, survive) = (Some(shape.level), hosts[0].map(|_| Survive::Machine));
        let plan = VolumePlan {
            shape: servers::Shape { level, width: shape.width, survive },
            checksum,
            seed: seed.into(),
            key_slot: world
                .key
                .as_ref()
                .map(|key| KeySlot::new(key, &Secret::Key(Key::generate().unwrap())).unwrap()),
        };
        create_volume(&Port(world.clone(), 0), &world.addresses()[..shape.servers], plan)
            .await
            .expect("the servers are blank");
        world
    }

    pub fn servers(&self) -> std::ops::Range<usize> {
        0..self.disks.len()
    }

    fn addresses(&self) -> Vec<String> {
        self.servers().map(|server| server.to_string()).collect()
    }

    fn change(&self, change: impl FnOnce(&mut Network)) {
        change(&mut self.network.lock());
        self.changed.notify_waiters();
    }

    /// Starts a server unless it runs. On a failing disk that may not succeed.
    pub fn start(&self, server: usize) {
        self.change(|network| {
            let store = &mut network.stores[server];
            *store =
                store.take().or_else(|| Store::open(Arc::new(self.disks[server].clone())).ok());
        });
    }

    /// Ends a server's process. Its machine's cache survives.
    pub fn kill(&self, server: usize) {
        self.change(|network| {
            network.stores[server] = None;
            network.clients.retain(|_, (_, at, _)| *at != server);
        });
    }

    pub fn cut_power(&self, server: usize) {
        self.kill(server);
        self.disks[server].lose_power();
    }

    /// Replaces a server's disk with an empty one.
    pub fn wipe(&self, server: usize) {
        self.kill(server);
        self.disks[server].restore(None);
        self.start(server);
    }

    /// Cuts a server off from one mount, or from all.
    pub fn cut(&self, mount: Option<MountId>, server: usize) {
        self.change(|network| _ = network.cuts.insert((mount, server)));
    }

    pub fn join(&self, mount: Option<MountId>, server: usize) {
        self.change(|network| _ = network.cuts.remove(&(mount, server)));
    }

    pub fn delay(&self, server: usize, delay: Duration) {
        self.network.lock().delays[server] = delay;
    }

    /// The server's disk does nothing for so long. It still answers pings.
    pub fn stall(&self, server: usize, time: Duration) {
        self.network.lock().stalls[server] = Instant::now() + time;
    }

    pub fn limit_bandwidth(&self, server: usize, bytes_per_second: Option<u64>) {
        self.network.lock().bandwidths[server] = bytes_per_second;
    }

    /// How many connections have been made.
    pub fn connections(&self) -> u64 {
        self.network.lock().connections
    }

    /// The number that the next mount will get.
    pub fn next_mount(&self) -> MountId {
        self.network.lock().mounts + 1
    }

    pub async fn mount(self: &Arc<Self>, assume_lost: &[usize]) -> Result<Mount, OpenError> {
        self.mount_without(assume_lost, &[]).await
    }

    /// Assumes that the servers on these `machines` are lost, and those with these `numbers`.
    pub async fn mount_without(
        self: &Arc<Self>,
        machines: &[usize],
        numbers: &[ServerId],
    ) -> Result<Mount, OpenError> {
        let (id, mut settings) = self.settings(machines);
        settings.assume_lost.retain(|id| !numbers.contains(id));
        settings.assume_lost.extend(numbers);
        let maintenance = Maintenance::open(settings).await?;
        Ok(Mount { id, array: maintenance.array().clone(), maintenance, world: self.clone() })
    }

    /// Its caller stops its array.
    pub async fn salvage(self: &Arc<Self>) -> Result<Arc<Fs>, SalvageError> {
        Ok(Fs::salvage(&self.settings(&[]).1, options(1 << 20), SalvageChoice::Soundest).await?.0)
    }

    /// With a tiny budget, small files are written early and read ahead.
    pub fn set_memory(&self, memory: MemoryBudget) {
        self.network.lock().memory = memory;
    }

    /// For a new mount.
    pub fn settings(self: &Arc<Self>, assume_lost: &[usize]) -> (MountId, ArraySettings) {
        let id = self.next_mount();
        self.network.lock().mounts = id;
        let memory = self.network.lock().memory;
        let settings = ArraySettings {
            dialer: Arc::new(Port(self.clone(), id)),
            addresses: self.addresses(),
            io_timeout: IO_TIMEOUT,
            memory,
            spare_after: SPARE_AFTER,
            key: self.key.clone(),
            requires_encryption: false,
            assume_lost: self.numbers_of(assume_lost),
            seed: self.network.lock().random.u128(..),
        };
        (id, settings)
    }

    /// Nothing more that the mount sends arrives.
    pub fn bury(&self, mount: MountId) {
        self.network.lock().dead.insert(mount);
    }

    /// The numbers that these machines have in the newest root that the others hold.
    fn numbers_of(&self, machines: &[usize]) -> Vec<ServerId> {
        let stores = self.network.lock().stores.clone().into_iter().enumerate();
        let others = stores
            .filter(|(machine, _)| !machines.contains(machine))
            .filter_map(|(_, store)| store);
        let roots = others.filter_map(|store| match store.client().handle(Request::Hello) {
            Ok(Reply::Greeting(greeting)) => Root::decode(&greeting.root?).ok(),
            _ => None,
        });
        let Some(root) = roots.max_by_key(|root| root.stamp) else { return Vec::new() };
        root.config
            .ids()
            .filter(|id| machines.contains(&machine(&root.config.member(*id).address)))
            .collect()
    }

    /// Takes a message across, which may take for ever.
    async fn travel(
        &self,
        (mount, server): (MountId, usize),
        connection: Option<u64>,
    ) -> Result<(), CallError> {
        let millis = {
            let random = &mut self.network.lock().random;
            if random.u8(..50) == 0 { random.u64(..40) } else { random.u64(..3) }
        };
        sleep(Duration::from_millis(millis)).await;
        loop {
            let changed = self.changed.notified();
            {
                let network = self.network.lock();
                let is_cut = network.is_cut((mount, server));
                let closed = connection.is_some_and(|id| !network.clients.contains_key(&id));
                if closed && !is_cut {
                    return Err(CallError::broken("connection reset"));
                }
                if !is_cut && !self.power.is_off() {
                    return Ok(());
                }
            }
            changed.await;
        }
    }
}

impl Mount {
    pub async fn filesystem(&self, cache_bytes: u64) -> Result<Arc<Fs>, FsError> {
        Fs::open(self.array.clone(), options(cache_bytes)).await
    }
}

pub fn options(cache_bytes: u64) -> Options {
    Options {
        cache_bytes,
        access: Access { is_read_only: false, times: AccessTimes::None },
        owner: (0, 0),
        clock: Time::default,
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        self.world.bury(self.id);
        self.array.stop();
    }
}

impl Dialer for Port {
    fn dial<'a>(
        &'a self,
        address: &'a str,
    ) -> BoxFuture<'a, Result<Arc<dyn Connection>, CallError>> {
        Box::pin(async move {
            let (world, ends) = (self.0.clone(), (self.1, machine(address)));
            world.travel(ends, None).await?;
            let mut network = self.0.network.lock();
            let store = network.stores[ends.1]
                .clone()
                .ok_or_else(|| CallError::broken("connection refused"))?;
            network.connections += 1;
            let id = network.connections;
            network.clients.insert(id, (ends.0, ends.1, store.client()));
            Ok(Arc::new(Wire { world, ends, id, to_server: Lane::new(), to_mount: Lane::new() })
                as _)
        })
    }

    fn understands(&self, _: &str) -> bool {
        true
    }
}

impl Connection for Wire {
    fn traffic(&self) -> Traffic {
        let is_cut = self.world.network.lock().is_cut(self.ends);
        let progress =
            if is_cut { 0 } else { self.to_mount.progress() + self.to_server.progress() };
        Traffic { any: progress, bulk: progress }
    }

    fn call(&self, request: Request) -> BoxFuture<'_, Result<Reply, CallError>> {
        let (world, ends, id) = (self.world.clone(), self.ends, self.id);
        let is_io = !matches!(
            request,
            Request::Hello | Request::Ping | Request::Trouble | Request::Attach(..)
        ) && !request.is_describe();
        let (to_server, to_mount) = (self.to_server.clone(), self.to_mount.clone());
        let (delay, dead) = {
            let network = world.network.lock();
            (
                if is_io {
                    network.delays[ends.1] + (network.stalls[ends.1] - Instant::now())
                } else {
                    Duration::ZERO
                },
                network.dead.contains(&ends.0),
            )
        };
        // A task of its own: a request that was sent arrives even if its caller has given up.
        let exchange = async move {
            let bandwidth = world.network.lock().bandwidths[ends.1];
            let bytes = match &request {
                Request::Put(puts) => puts.iter().map(|put| put.blocks.data.len()).sum(),
                Request::PutLent(_, put) => put.blocks.data.len(),
                Request::Log(_, record) => record.len(),
                _ => 0,
            };
            to_server.carry(bytes, bandwidth).await;
            if !delay.is_zero() {
                sleep(delay).await;
            }
            world.travel(ends, Some(id)).await?;
            let mut reply = world.network.lock().clients[&id].2.handle(request);
            if let (0, Ok(Reply::Description(server))) = (ends.0, &mut reply) {
                server.peer.features = world.network.lock().first_features;
            }
            to_mount
                .carry(
                    if let Ok(Reply::Blocks(blocks)) = &reply { blocks.data.len() } else { 0 },
                    bandwidth,
                )
                .await;
            world.travel(ends, Some(id)).await?;
            Ok(reply?)
        };
        Box::pin(async move {
            if dead {
                return Err(CallError::broken("the mount has crashed"));
            }
            tokio::spawn(exchange)
                .await
                .unwrap_or_else(|panic| std::panic::resume_unwind(panic.into_panic()))
        })
    }
}

impl Drop for Wire {
    /// The server learns that the connection is closed only when the news can reach it.
    fn drop(&mut self) {
        let (world, ends, id) = (self.world.clone(), self.ends, self.id);
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(async move {
                let _ = world.travel(ends, Some(id)).await;
                world.network.lock().clients.remove(&id);
            });
        }
    }
}
