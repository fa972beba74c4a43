//! More hosts inside the sandbox, with cables that can be pulled or slowed.

use std::fs;

use super::{Server, sh};

/// A network namespace, joined by a veth pair to the one that the servers run in.
pub struct Host {
    name: String,
    number: u8,
}

impl Host {
    /// An address of the servers' namespace that every host can reach.
    pub const SERVERS: &str = "10.5.0.1";

    /// `number` is from 1 to 255.
    pub fn new(number: u8) -> Host {
        let (name, servers) = (format!("host{number}"), Host::SERVERS);
        sh(&format!(
            "ip address replace {servers}/32 dev lo
             echo 1 >/proc/sys/net/ipv4/ip_forward
             ip netns add {name}
             ip link add {name} type veth peer name eth0 netns {name}
             ip address add 10.5.{number}.1/24 dev {name}
             ip link set {name} up
             ip -n {name} address add 10.5.{number}.2/24 dev eth0
             ip -n {name} link set lo up
             ip -n {name} link set eth0 up
             ip -n {name} route add default via 10.5.{number}.1"
        ));
        Host { name, number }
    }

    /// Where other hosts reach this one, in a network of 256 addresses.
    pub fn address(&self) -> String {
        format!("10.5.{}.2", self.number)
    }

    pub fn gateway(&self) -> String {
        format!("10.5.{}.1", self.number)
    }

    /// Leaves `eth0` for the host's own boot to set up.
    pub fn forget_address(&self) {
        sh(&format!("ip -n {0} address flush dev eth0; ip -n {0} link set eth0 down", self.name));
    }

    /// Goes before a command, to run it on this host's network.
    pub fn wrapper(&self) -> String {
        format!("nsenter --net=/run/netns/{}", self.name)
    }

    /// Packets vanish from now on; no connection is reset.
    pub fn unplug(&self) {
        sh(&format!("ip link set {} down", self.name));
    }

    pub fn plug_in(&self) {
        sh(&format!("ip link set {} up", self.name));
    }
}

/// All the bytes that have crossed the sandbox's loopback interface, headers included.
pub fn loopback_bytes() -> u64 {
    let table = fs::read_to_string("/proc/self/net/dev").unwrap();
    let row = table.lines().find_map(|line| line.trim().strip_prefix("lo:")).unwrap();
    row.split_whitespace().next().unwrap().parse().unwrap()
}

/// Slows one server's packets to 20 Mbit/s, so that a test can catch a long job under way.
#[must_use]
pub struct Throttle(());

impl Throttle {
    pub fn to(server: &Server) -> Throttle {
        Throttle::matching("dport", server)
    }

    pub fn from(server: &Server) -> Throttle {
        Throttle::matching("sport", server)
    }

    fn matching(field: &str, server: &Server) -> Throttle {
        let (_, port) = server.address.rsplit_once(':').unwrap();
        sh(&format!(
            "ip link set lo mtu 1500
             tc qdisc add dev lo root handle 1: htb
             tc class add dev lo parent 1: classid 1:1 htb rate 20mbit quantum 1500
             tc filter add dev lo parent 1: u32 match ip {field} {port} 0xffff flowid 1:1"
        ));
        Throttle(())
    }

    pub fn lift(self) {
        sh("tc qdisc del dev lo root");
    }
}
