//! The steps of takeover and commit. Each names the code that it stands for.

use crate::quorum::{Change, WITNESS};

use crate::state::{
    Contents, Link, MOUNTS, Member, Mount, Phase, Promise, Root, Server, Session, Stamp, Uid, World,
};

/// What a test can switch off.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    /// A server serves only the mount that has its newest promise.
    Fence,
    /// A mount does not go on with a server that holds a newer root than it knows.
    YieldToNewerRoot,
    CommitFoundRoot,
    /// Off, a root counts with one holder fewer.
    RootQuorum,
    /// Off, a takeover counts with one promise fewer.
    TakeoverQuorum,
    AdmitWithoutNewcomer,
    /// A root that was on offer while the epoch was renewed is offered again in the new one.
    OfferAgainAfterRenewal,
    /// A root is stamped with a renewed epoch only once enough servers have promised that.
    OfferOnlyWhenConfirmed,
    /// Off, a change of members takes effect with the first root that names it.
    JointQuorum,
}

/// A volume, and the bounds on what happens to it.
#[derive(Clone, Copy, Debug)]
pub struct Volume {
    pub servers: usize,
    pub parity: usize,
    /// Of each server, if the quorums count them.
    pub machines: &'static [u8],
    /// Attempts to take the volume, by either mount.
    pub takeovers: u8,
    pub transactions: u8,
    pub last_epoch: u8,
    /// Whether one server may lose its directory.
    pub wipe: bool,
    pub change: Option<Change>,
    pub broken: Option<Rule>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Mount(usize, Step),
    LateRootLands(usize),
    Wipe(usize),
}

/// The numbers are those of servers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// Crashes, if it was running, and starts from the root of one server.
    Start {
        from: usize,
        epoch: u8,
    },
    Attach(usize),
    AttachAndLoseReply(usize),
    Renew {
        refused_by: usize,
    },
    PutBlocks(usize),
    OfferTransaction,
    OfferMembers,
    PutRoot(usize),
    Settle,
    Repair(usize),
    BeginChange,
    EndChange,
}

impl Volume {
    pub fn holds(&self, rule: Rule) -> bool {
        self.broken != Some(rule)
    }

    pub fn k(&self) -> usize {
        let on = |machine: &u8| self.machines.iter().filter(|it| *it == machine).count();
        let most = self.machines.iter().map(on).fold(self.parity, usize::max);
        self.servers
            - on(&WITNESS)
            - most
            - usize::from(self.change.is_some() && self.machines.is_empty())
    }

    /// Every action that might be possible. [`Volume::apply`] knows which are.
    pub fn candidates(&self, world: &World, actions: &mut Vec<Action>) {
        let servers = 0..self.servers;
        actions
            .extend(servers.clone().flat_map(|at| [Action::LateRootLands(at), Action::Wipe(at)]));
        // While a mount is unused, a crash adds nothing to starting that one instead.
        let unused = world.mounts.iter().position(Option::is_none);
        for id in 0..MOUNTS {
            let mut add = |steps: &[Step]| {
                actions.extend(steps.iter().map(|step| Action::Mount(id, *step)));
            };
            let may_start = world.takeovers < self.takeovers && unused.is_none_or(|it| it == id);
            for from in servers.clone().filter(|_| may_start) {
                (2..=self.last_epoch).for_each(|epoch| add(&[Step::Start { from, epoch }]));
            }
            if world.mounts[id].is_none() {
                continue;
            }
            add(&[Step::OfferTransaction, Step::OfferMembers, Step::Settle]);
            if self.change.is_some() {
                add(&[Step::BeginChange, Step::EndChange]);
            }
            for at in servers.clone() {
                add(&[Step::Renew { refused_by: at }, Step::Repair(at)]);
                match world.servers[at].links[id].session {
                    Session::Absent => add(&[Step::Attach(at), Step::AttachAndLoseReply(at)]),
                    _ => add(&[Step::PutBlocks(at), Step::PutRoot(at)]),
                }
            }
        }
    }

    pub fn apply(&self, world: &World, action: Action) -> Option<World> {
        let mut next = world.clone();
        match action {
            Action::LateRootLands(at) => {
                let root = next.servers[at].late.take()?;
                next.servers[at].put_root(root);
            }
            Action::Wipe(at) => {
                require(self.wipe && world.servers.iter().all(|it| it.uid == Uid::Original))?;
                // Its blocks stay: parity makes up for them, and they were not overwritten.
                let Server { blocks, links, .. } = world.servers[at];
                next.servers[at] = Server { uid: Uid::Blank, blocks, links, ..Server::default() };
            }
            Action::Mount(id, step) => {
                let mount = world.mounts[id].unwrap_or_default();
                let mut turn = Turn { volume: self, world: &mut next, id, mount };
                turn.take(step)?;
                next.mounts[id] = Some(turn.mount);
            }
        }
        self.forget_the_irrelevant(&mut next);
        Some(next)
    }

    /// Merges states that no step and no property can tell apart.
    fn forget_the_irrelevant(&self, world: &mut World) {
        let mut wanted = 0u64;
        let mut want = |contents: Contents| wanted |= 1 << contents.0;
        for server in &world.servers {
            [server.root, server.late].iter().flatten().for_each(|root| want(root.contents));
        }
        for mount in world.mounts.iter().flatten() {
            want(mount.contents);
            want(mount.newest.contents);
            want(mount.draft.unwrap_or(mount.contents));
        }
        for server in &mut world.servers[..self.servers] {
            for block in &mut server.blocks {
                if wanted.checked_shr(block.0.into()).is_none_or(|wanted| wanted & 1 == 0) {
                    *block = Contents::GARBAGE;
                }
            }
            // Once a mount is confirmed, a session with a server that has fenced it is of no use.
            for (link, mount) in server.links.iter_mut().zip(&world.mounts) {
                let useless = |it: Mount| it.confirmed && !server.promise.allows(it.promise);
                if link.session == Session::Connected
                    && mount.is_some_and(useless)
                    && self.holds(Rule::Fence)
                {
                    link.session = Session::Absent;
                }
            }
        }
    }
}

fn require(condition: bool) -> Option<()> {
    condition.then_some(())
}

/// One step of one mount. Each method returns `None` where the step is not possible.
struct Turn<'a> {
    volume: &'a Volume,
    world: &'a mut World,
    id: usize,
    mount: Mount,
}

impl Turn<'_> {
    fn take(&mut self, step: Step) -> Option<()> {
        match step {
            Step::Start { from, epoch } => self.start(from, epoch),
            Step::Attach(at) => self.get_promise(at).and_then(|()| self.join(at)),
            Step::AttachAndLoseReply(at) => self.get_promise(at),
            Step::Renew { refused_by } => self.renew(refused_by),
            Step::PutBlocks(at) => self.put_blocks(at),
            Step::OfferTransaction => self.offer_transaction(),
            Step::OfferMembers => self.offer_members(),
            Step::PutRoot(at) => self.put_root(at),
            Step::Settle => self.settle(),
            Step::Repair(at) => self.repair(at),
            Step::BeginChange => self.advance(Phase::Before, Phase::Joint),
            Step::EndChange => self.advance(Phase::Joint, Phase::After),
        }
    }

    fn link(&mut self, at: usize) -> &mut Link {
        &mut self.world.servers[at].links[self.id]
    }

    fn links(&mut self) -> impl Iterator<Item = &mut Link> {
        self.world.servers.iter_mut().map(|server| &mut server.links[self.id])
    }

    /// `Array::serve` sends, and `Store::serve_attached` accepts.
    fn reaches(&self, at: usize) -> bool {
        let server = &self.world.servers[at];
        self.mount.confirmed
            && server.links[self.id].session == Session::Connected
            && self.mount.member.recognises(server)
            && (server.promise == self.mount.promise || !self.volume.holds(Rule::Fence))
    }

    /// Ends every session. The root on offer may still land, until the server is next attached.
    fn hang_up(&mut self) {
        for at in 0..self.volume.servers {
            let root = self.mount.newest;
            if self.mount.publishing
                && self.reaches(at)
                && self.world.servers[at].held() < root.stamp
            {
                self.world.servers[at].late = Some(root);
            }
            self.link(at).session = Session::Absent;
        }
    }

    /// `Survey::new`. Its answers may be of any age, so this takes any root and any epoch that
    /// they could lead to. Safety must come from attaching.
    fn start(&mut self, from: usize, epoch: u8) -> Option<()> {
        let root = self.world.servers[from].root?;
        let promised = self.world.servers.iter().map(|server| server.promise.epoch).max()?;
        require(root.stamp.epoch < epoch && epoch <= promised + 1)?;
        self.hang_up();
        self.links().for_each(|link| *link = Link::default());
        self.world.takeovers += 1;
        self.mount = Mount {
            promise: Promise { epoch, claimant: self.world.takeovers },
            open: !self.volume.holds(Rule::CommitFoundRoot),
            contents: root.contents,
            member: root.member,
            newest: root,
            ..Mount::default()
        };
        Some(())
    }

    /// `Store::attach`.
    fn get_promise(&mut self, at: usize) -> Option<()> {
        let server = &mut self.world.servers[at];
        require(self.mount.member.recognises(server))?;
        require(server.promise.allows(self.mount.promise) || !self.volume.holds(Rule::Fence))?;
        (server.promise, server.late) = (self.mount.promise, None);
        Some(())
    }

    /// `State::yield_to`. A deposed mount does no more than one that is never scheduled again.
    fn accept_greeting(&self, at: usize) -> Option<()> {
        let is_known = self.world.servers[at].held() <= self.mount.newest.stamp;
        require(is_known || !self.volume.holds(Rule::YieldToNewerRoot))
    }

    /// `Array::join`, from the reply on.
    fn join(&mut self, at: usize) -> Option<()> {
        self.accept_greeting(at)?;
        if self.mount.member.votes(&self.world.servers[at])
            || !self.volume.holds(Rule::AdmitWithoutNewcomer)
        {
            self.connect(at);
        } else {
            self.link(at).session = Session::Promised;
        }
        Some(())
    }

    /// `State::connect`.
    fn connect(&mut self, at: usize) {
        let server = self.world.servers[at];
        self.mount.member.on_probation &= server.uid == Uid::Original;
        self.link(at).session = Session::Connected;
        self.link(at).holds = self.mount.publishing && server.held() >= self.mount.newest.stamp;
        let promises = |server: &Server| server.links[self.id].session == Session::Connected;
        self.mount.confirmed |=
            self.volume.is_taken_by(self.world, self.mount.member.phase, promises);
    }

    /// `Array::change_quorums`.
    fn advance(&mut self, from: Phase, to: Phase) -> Option<()> {
        require(self.mount.open && self.mount.member.phase == from && self.mount.settled == from)?;
        self.mount.member.phase = to;
        Some(())
    }

    /// `State::renew_epoch`, without waiting for the other mount's lease to end.
    fn renew(&mut self, refused_by: usize) -> Option<()> {
        let server = self.world.servers[refused_by];
        require(self.mount.member.recognises(&server))?;
        require(!server.promise.allows(self.mount.promise))?;
        require(server.promise.epoch < self.volume.last_epoch)?;
        self.accept_greeting(refused_by)?;
        self.hang_up();
        (self.mount.promise.epoch, self.mount.confirmed) = (server.promise.epoch + 1, false);
        Some(())
    }

    /// `Txn::write` and `Array::flush`, on one server. The first put begins the transaction.
    fn put_blocks(&mut self, at: usize) -> Option<()> {
        require(self.mount.open && self.reaches(at) && !self.link(at).flushed)?;
        require(self.world.servers[at].machine != Some(WITNESS))?;
        if self.mount.draft.is_none() {
            require(!self.is_committing() && self.world.transactions < self.volume.transactions)?;
            self.mount.draft = Some(Contents(self.mount.contents.0 | 1 << self.world.transactions));
            self.world.transactions += 1;
        }
        let draft = self.mount.draft?;
        self.world.servers[at].blocks[draft.stripe()] = draft;
        self.link(at).flushed = true;
        Some(())
    }

    fn is_committing(&self) -> bool {
        self.mount.publishing && self.mount.newest.contents != self.mount.contents
    }

    /// `Txn::commit`, once the flush has returned.
    fn offer_transaction(&mut self) -> Option<()> {
        let draft = self.mount.draft.take()?;
        require(self.links().filter(|link| link.flushed).count() >= self.volume.k())?;
        require(!self.mount.publishing)?;
        self.links().for_each(|link| link.flushed = false);
        self.offer(draft)
    }

    /// `Array::publish_members`: to end a takeover, to admit a newcomer, or to record its vote.
    fn offer_members(&mut self) -> Option<()> {
        require(!self.mount.publishing)?;
        let newcomer = self.links().find(|link| link.session == Session::Promised);
        let admits = newcomer.map(|link| link.session = Session::Admitting).is_some();
        let Mount { open, member, newest, contents, .. } = self.mount;
        require(!open || admits || (member != newest.member && !member.on_probation))?;
        self.offer(contents)
    }

    /// The top of the loop in `Array::publish`.
    fn offer(&mut self, contents: Contents) -> Option<()> {
        let may_race = self.mount.open && !self.volume.holds(Rule::OfferOnlyWhenConfirmed);
        require(self.mount.confirmed || may_race)?;
        let (epoch, last) = (self.mount.promise.epoch, self.mount.newest.stamp);
        let stamp =
            Stamp { epoch, counter: if last.epoch == epoch { last.counter + 1 } else { 0 } };
        self.mount.newest = Root { stamp, contents, member: self.mount.member };
        self.mount.publishing = true;
        self.links().for_each(|link| link.holds = false);
        Some(())
    }

    /// `Array::send_roots`. A server that lacks the last root gets it also after it is settled.
    fn put_root(&mut self, at: usize) -> Option<()> {
        require(self.reaches(at) && (self.mount.publishing || self.mount.open))?;
        self.world.servers[at].put_root(self.mount.newest);
        self.link(at).holds = self.mount.publishing;
        Some(())
    }

    /// The bottom of the loop in `Array::publish`.
    fn settle(&mut self) -> Option<()> {
        let Mount { member, newest, promise, .. } = self.mount;
        let counts = |server: &Server| server.links[self.id].holds && member.votes(server);
        require(self.volume.is_committed_by(self.world, member.phase, counts))?;
        if newest.stamp.epoch != promise.epoch && self.volume.holds(Rule::OfferAgainAfterRenewal) {
            return self.offer(newest.contents);
        }
        self.world.acknowledged.0 |= newest.contents.0;
        self.mount.settled = newest.member.phase;
        self.mount =
            Mount { contents: newest.contents, open: true, publishing: false, ..self.mount };
        for at in 0..self.volume.servers {
            self.link(at).holds = false;
            if self.link(at).session == Session::Admitting {
                self.connect(at);
            }
        }
        Some(())
    }

    /// `Array::start_repair`. A server is blank until it has a root, so both mounts may format it.
    fn repair(&mut self, at: usize) -> Option<()> {
        let uid = Uid::Replacement(self.mount.promise.claimant);
        let server = &mut self.world.servers[at];
        require(self.mount.open && server.root.is_none())?;
        require(self.mount.member.uid != uid && !self.mount.member.recognises(server))?;
        (server.uid, server.promise, server.late) = (uid, Promise::default(), None);
        self.mount.member = Member { uid, on_probation: true, ..self.mount.member };
        *self.link(at) = Link { flushed: self.link(at).flushed, ..Link::default() };
        Some(())
    }
}
