//! Which program removes a name. A request names only the thread, and some programs use many.

use parking_lot::Mutex;
use raid5_core::fs::Remover;
use raid5_core::share::VolumeClient;

use super::caller::Caller;

/// Remembers the last thread and its process, as removals come in long runs.
#[derive(Default)]
pub struct Removers(Mutex<(Caller, Remover)>);

impl Removers {
    pub fn of(&self, caller: Caller, client: &VolumeClient) -> Remover {
        if !client.may_keep_trash() {
            return Remover::default();
        }
        let mut last = self.0.lock();
        if last.0 != caller {
            *last = (caller, Remover(caller.process()));
        }
        last.1
    }
}
