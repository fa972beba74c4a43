//! What the servers and the mounts know, cut down to what takeover and commit decide by.

use raid5_core::block::Epoch;
use raid5_core::protocol::{self, Claimant};

pub const MAX_SERVERS: usize = 4;
pub const MOUNTS: usize = 2;

/// The real promise, in two bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Promise {
    pub epoch: u8,
    pub claimant: u8,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Stamp {
    pub epoch: u8,
    pub counter: u8,
}

/// A set of transactions, one bit each: those that went into a root, or into a block.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Contents(pub u8);

/// The identity in a server's directory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Uid {
    #[default]
    Original,
    Blank,
    /// Formatted by this claimant.
    Replacement(u8),
}

/// The entry of the one server that may be wiped. Every other member is always a voter.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Member {
    pub uid: Uid,
    pub on_probation: bool,
    /// Of the whole volume.
    pub phase: Phase,
}

/// How far the volume's one change of members has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Phase {
    #[default]
    Before,
    Joint,
    After,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Root {
    pub stamp: Stamp,
    pub contents: Contents,
    pub member: Member,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Session {
    #[default]
    Absent,
    /// A newcomer has promised, and waits for a root to be offered without it.
    Promised,
    /// That root is on offer.
    Admitting,
    Connected,
}

/// What one mount believes of one server. It is never told that it has been fenced or wiped.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Link {
    pub session: Session,
    /// The server has flushed the transaction's blocks.
    pub flushed: bool,
    /// The server holds the root on offer.
    pub holds: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Server {
    pub uid: Uid,
    /// It is the one that is admitted or dismissed.
    pub comes_or_goes: bool,
    pub machine: Option<u8>,
    pub promise: Promise,
    pub root: Option<Root>,
    /// A root still on its way, from a session that its mount has left.
    pub late: Option<Root>,
    /// Its column of the volume's two stripes.
    pub blocks: [Contents; 2],
    /// Kept here and not in the mounts, so that sorting the servers renames them everywhere.
    pub links: [Link; MOUNTS],
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Mount {
    pub promise: Promise,
    pub confirmed: bool,
    /// The takeover is complete, so transactions may begin.
    pub open: bool,
    /// As found, or as last committed.
    pub contents: Contents,
    pub member: Member,
    /// The contents that the transaction in progress will commit.
    pub draft: Option<Contents>,
    /// The root it found, and later the last that it offered.
    pub newest: Root,
    /// `newest` is on offer, and not yet settled.
    pub publishing: bool,
    /// The phase of the last root that it committed.
    pub settled: Phase,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct World {
    /// Those past the volume's size stay empty.
    pub servers: [Server; MAX_SERVERS],
    pub mounts: [Option<Mount>; MOUNTS],
    pub acknowledged: Contents,
    pub takeovers: u8,
    pub transactions: u8,
}

impl Promise {
    pub fn allows(self, asked: Promise) -> bool {
        let real = |Promise { epoch, claimant }| protocol::Promise {
            epoch: Epoch(epoch.into()),
            claimant: Claimant(claimant.into()),
        };
        real(self).allows(real(asked))
    }
}

impl Contents {
    /// In a block that nothing points to.
    pub const GARBAGE: Contents = Contents(u8::MAX);

    pub fn includes(self, other: Contents) -> bool {
        self.0 & other.0 == other.0
    }

    /// Reuse at its most eager: each transaction takes the stripe that the one before it freed.
    pub fn stripe(self) -> usize {
        self.0.count_ones() as usize % 2
    }
}

impl Member {
    pub fn recognises(self, server: &Server) -> bool {
        server.uid == Uid::Original || server.uid == self.uid
    }

    /// Whether the member in this server's place has a vote, whatever is there now.
    pub fn votes(self, server: &Server) -> bool {
        server.uid == Uid::Original || !self.on_probation
    }
}

impl Server {
    pub fn held(&self) -> Stamp {
        self.root.map(|root| root.stamp).unwrap_or_default()
    }

    pub fn put_root(&mut self, root: Root) {
        if self.held() < root.stamp {
            self.root = Some(root);
        }
    }
}

impl World {
    /// The first mount leads in epoch 1, and every server holds its root.
    pub fn new(servers: usize) -> World {
        let promise = Promise { epoch: 1, claimant: 0 };
        let root = Root { stamp: Stamp { epoch: 1, counter: 0 }, ..Root::default() };
        let mut server = Server { promise, root: Some(root), ..Server::default() };
        server.links[0].session = Session::Connected;
        server.blocks[1] = Contents::GARBAGE;
        let leader =
            Mount { promise, confirmed: true, open: true, newest: root, ..Mount::default() };
        World {
            servers: std::array::from_fn(
                |at| if at < servers { server } else { Server::default() },
            ),
            mounts: [Some(leader), None],
            acknowledged: Contents::default(),
            takeovers: 0,
            transactions: 0,
        }
    }

    /// The same for all worlds that differ only in the order of their servers.
    pub fn representative(&self) -> World {
        let mut world = self.clone();
        world.servers.sort_unstable();
        world
    }
}
