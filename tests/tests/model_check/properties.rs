//! What must hold in every state, and what must be reached for that to mean something.

use stateright::{Model, Property};

use crate::protocol::{Action, Volume};
use crate::quorum::Change;
use crate::state::{Mount, Phase, Root, Server, Uid, World};

pub const COMMITS_SURVIVE: &str = "no takeover loses an acknowledged commit";
pub const BLOCKS_SURVIVE: &str = "no takeover adopts a root whose blocks were overwritten";

impl Volume {
    /// The roots that one more mount could adopt, if both of the others crashed now: those that
    /// are the newest among enough of their own voters.
    fn adoptable<'a>(&'a self, world: &'a World) -> impl Iterator<Item = Root> + 'a {
        roots(world).filter(|root| {
            let accepts = |server: &Server| {
                root.member.recognises(server)
                    && root.member.votes(server)
                    && server.held() <= root.stamp
            };
            self.is_taken_by(world, root.member.phase, accepts)
        })
    }

    fn is_readable(&self, world: &World, Root { contents, .. }: Root) -> bool {
        let columns = world.servers[..self.servers].iter().map(|it| it.blocks[contents.stripe()]);
        columns.filter(|column| *column == contents).count() >= self.k()
    }
}

fn roots(world: &World) -> impl Iterator<Item = Root> {
    world.servers.iter().filter_map(|server| server.root)
}

fn any_mount(world: &World, test: impl Fn(&Mount) -> bool) -> bool {
    world.mounts.iter().flatten().any(test)
}

fn has_taken_over(mount: &Mount) -> bool {
    mount.open && mount.promise.claimant > 0
}

impl Model for Volume {
    type State = World;
    type Action = Action;

    fn init_states(&self) -> Vec<World> {
        let mut world = World::new(self.servers);
        world.servers[0].comes_or_goes =
            matches!(self.change, Some(Change::Admit | Change::Dismiss));
        world
            .servers
            .iter_mut()
            .zip(self.machines)
            .for_each(|(server, it)| server.machine = Some(*it));
        vec![world]
    }

    fn actions(&self, world: &World, actions: &mut Vec<Action>) {
        self.candidates(world, actions);
    }

    fn next_state(&self, world: &World, action: Action) -> Option<World> {
        self.apply(world, action).filter(|next| next != world)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        let (always, sometimes) = (Property::<Self>::always, Property::<Self>::sometimes);
        let mut properties = vec![
            always(COMMITS_SURVIVE, |volume, world| {
                volume.adoptable(world).all(|root| root.contents.includes(world.acknowledged))
            }),
            always(BLOCKS_SURVIVE, |volume, world| {
                volume.adoptable(world).all(|root| volume.is_readable(world, root))
            }),
            always("some takeover is possible", |volume, world| {
                volume.adoptable(world).next().is_some()
            }),
            sometimes("both mounts believe that they lead", |_, world| {
                world.mounts.iter().flatten().filter(|it| it.open && it.confirmed).count() == 2
            }),
            sometimes("a takeover adopts a commit that its mount never settled", |_, world| {
                let unsettled = |old: &Mount, new: &Mount| {
                    old.contents != new.contents && old.newest.contents == new.contents
                };
                any_mount(world, |new| {
                    has_taken_over(new) && any_mount(world, |old| unsettled(old, new))
                })
            }),
        ];
        if self.transactions > 1 {
            properties
                .push(sometimes("a root that is held has lost its blocks", |volume, world| {
                    roots(world).any(|root| !volume.is_readable(world, root))
                }));
        }
        if self.last_epoch > 2 {
            properties
                .push(sometimes("a root is on its way after its session ended", |_, world| {
                    world.servers.iter().any(|server| server.late.is_some())
                }));
            properties.push(sometimes("the first mount commits in a renewed epoch", |_, world| {
                any_mount(world, |mount| {
                    mount.promise.claimant == 0 && mount.newest.stamp.epoch > 1 && !mount.publishing
                })
            }));
        }
        if self.change.is_some() {
            properties.push(sometimes(
                "a takeover finishes a change that it found begun",
                |_, world| {
                    any_mount(world, |new| has_taken_over(new) && new.settled == Phase::After)
                        && any_mount(world, |old| {
                            !has_taken_over(old) && old.member.phase == Phase::Joint
                        })
                },
            ));
        }
        if self.wipe {
            properties.push(sometimes("a takeover counts an admitted server", |_, world| {
                any_mount(world, |mount| {
                    has_taken_over(mount) && mount.member.uid == Uid::Replacement(0)
                }) && roots(world).all(|root| !root.member.on_probation)
            }));
        }
        properties
    }
}
