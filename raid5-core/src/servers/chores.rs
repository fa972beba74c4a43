//! Background work that the root remembers to be due, so that the next mount goes on with it.

use super::state::ServerSetState;
use crate::format::Extension;

#[derive(Clone, Copy, Debug)]
pub enum Chore {
    /// Some space map counts owners that no tree has.
    Recount,
    /// Some metadata lacks its extra parity.
    Rewrite,
}

/// Counts the reasons for a chore. Work that began before the latest does not finish it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ticket(u64);

impl Chore {
    fn tag(self) -> Extension {
        match self {
            Chore::Recount => Extension::Recount,
            Chore::Rewrite => Extension::Rewrite,
        }
    }
}

impl ServerSetState {
    pub fn due(&self, chore: Chore) -> Option<Ticket> {
        Some(Ticket(self.proposed.extensions.get(chore.tag()))).filter(|ticket| ticket.0 > 0)
    }

    /// It is in the next root, and so no later than the commit that makes it needed.
    pub fn ask_for(&mut self, chore: Chore) {
        let next = self.due(chore).map_or(1, |ticket| ticket.0.wrapping_add(1).max(1));
        self.proposed.extensions.set(chore.tag(), &next);
    }

    /// Says whether the chore is done.
    pub fn finish(&mut self, chore: Chore, ticket: Ticket) -> bool {
        self.due(chore) == Some(ticket) && self.proposed.extensions.set(chore.tag(), &0_u64)
    }
}
