//! A volume on server processes, mounted at `raid` in the scratch directory.

use super::Disk;
use super::{Mount, Server, keyed, run};

pub struct Cluster {
    pub servers: Vec<Server>,
    pub mount: Mount,
}

impl Cluster {
    /// Four servers at level 5.
    pub fn start() -> Cluster {
        Cluster::with(4, "")
    }

    pub fn with(count: usize, init_flags: &str) -> Cluster {
        Cluster::on(Server::several(count, ""), init_flags)
    }

    /// Machines with so many disks each.
    pub fn on_machines(disks: &[usize], init_flags: &str) -> Cluster {
        let machine =
            |(number, disks): (usize, &usize)| Server::machine(number, *disks, "--size 256M");
        Cluster::on(disks.iter().enumerate().map(machine).collect(), init_flags)
    }

    /// Four servers of the least size, for tests that fill the volume.
    pub fn small() -> Cluster {
        Cluster::on(Server::several(4, "--size 64M"), "")
    }

    /// A server on each disk.
    pub fn on_disks(disks: &[Disk]) -> Cluster {
        let mut servers = Server::several(disks.len(), "");
        servers.iter_mut().zip(disks).for_each(|(server, disk)| server.data = disk.data());
        Cluster::on(servers, "")
    }

    /// Starts `servers`, creates a volume on them, and mounts it.
    pub fn on(servers: Vec<Server>, init_flags: &str) -> Cluster {
        let cluster = Cluster::unmounted(servers, init_flags);
        cluster.mount.start();
        cluster
    }

    pub fn unmounted(mut servers: Vec<Server>, init_flags: &str) -> Cluster {
        servers.iter_mut().for_each(Server::start);
        let cluster = Cluster { servers, mount: Mount::new("raid", "") };
        let addresses = cluster.addresses();
        run(&format!("raid5-admin init --servers {addresses} {}", keyed(init_flags))).succeeded();
        cluster
    }

    /// As `--servers` takes them.
    pub fn addresses(&self) -> String {
        Vec::from_iter(self.servers.iter().map(|server| server.address.as_str())).join(",")
    }

    /// Starts a further server, which is not in the volume, and returns its address.
    pub fn start_blank(&mut self, mebibytes: u64) -> String {
        let mut server = Server::new(self.servers.len(), &format!("--size {mebibytes}M"));
        server.start();
        let address = server.address.clone();
        self.servers.push(server);
        address
    }

    /// Kills a server, and waits until the mount knows.
    pub fn lose(&mut self, id: usize) {
        self.servers[id].kill();
        self.mount.await_server(id, "unreachable");
    }

    /// Starts a killed server again, and waits until it has caught up.
    pub fn regain(&mut self, id: usize) {
        self.servers[id].start();
        self.mount.await_server(id, "online");
    }

    /// Gives a server an empty disk, and rebuilds it.
    pub fn replace(&mut self, id: usize) {
        self.servers[id].restart_blank();
        self.mount.await_server(id, "blank");
        self.mount.admin(&format!("repair {id}")).succeeded();
    }
}
