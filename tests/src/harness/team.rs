//! One volume mounted at `a`, `b` and so on, each on a host of its own. `a` leads at first.

use super::{Cluster, Host, Mount, Server, wait_until};

pub struct Team {
    pub cluster: Cluster,
    pub hosts: Vec<Host>,
    pub mounts: Vec<Mount>,
}

impl Team {
    pub fn start(count: u8) -> Team {
        let hosts: Vec<_> = (1..=count).map(Host::new).collect();
        let mut servers = Server::several(4, "");
        for server in &mut servers {
            server.address = server.address.replace("127.0.0.1", Host::SERVERS);
        }
        let cluster = Cluster::unmounted(servers, "");
        let mount = |(host, name): (&Host, char)| Mount {
            wrapper: host.wrapper(),
            ..Mount::new(&name.to_string(), "")
        };
        let mounts: Vec<_> = hosts.iter().zip('a'..).map(mount).collect();
        mounts.iter().for_each(Mount::start);
        Team { cluster, hosts, mounts }
    }

    /// Waits until one of the mounts other than `except` leads, and says which.
    #[track_caller]
    pub fn await_successor(&self, except: usize) -> usize {
        let others = Vec::from_iter((0..self.mounts.len()).filter(|index| *index != except));
        let mut found = None;
        wait_until("another mount leads", || {
            found = others
                .iter()
                .copied()
                .find(|index| self.mounts[*index].status()["role"] == "leader");
            found.is_some()
        });
        found.unwrap()
    }

    /// Waits until every mount is joined to one leader.
    #[track_caller]
    pub fn await_all(&self) {
        let sees_all = |mount: &Mount| {
            let status = mount.status();
            status["state"] == "healthy"
                && status["mounts"].as_array().unwrap().len() == self.mounts.len()
        };
        wait_until("all mounts are joined", || self.mounts.iter().all(sees_all));
    }
}
