//! A seeded, deterministic simulator. It runs the real filesystem, tree, array and block store
//! over simulated disks and a simulated network, and compares the result with a model.

pub mod checks;
mod disk;
mod faults;
mod oracle;
mod orders;
mod past_parity;
mod run;
mod tally;
mod team;
mod world;

use std::cell::Cell;
use std::panic::{self, AssertUnwindSafe, catch_unwind};
use std::sync::Once;

use raid5_core::safety::{Rule, sabotage};

pub use tally::Tally;
pub use team::{Mounts, leader_keeps_too_few_servers, stale_leader_is_asked, two_mounts};
pub use world::{IO_TIMEOUT, Mount, Shape, World, block_on};

thread_local! {
    static HAS_PANICKED: Cell<bool> = const { Cell::new(false) };
}

/// The runtime swallows the panic of a spawned task, so only a hook sees every one.
fn watch_for_panics() {
    static HOOKED: Once = Once::new();
    HOOKED.call_once(|| {
        let report = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            HAS_PANICKED.set(true);
            report(panic);
        }));
    });
    HAS_PANICKED.set(false);
}

/// Runs `test` on simulated time, with one safety rule switched off, or none. A panic is a verdict.
pub fn without<T>(
    rule: Option<Rule>,
    test: impl Future<Output = checks::Verdict<T>>,
) -> checks::Verdict<T> {
    watch_for_panics();
    sabotage(rule);
    let verdict = catch_unwind(AssertUnwindSafe(|| block_on(test)));
    sabotage(None);
    verdict.ok().filter(|_| !HAS_PANICKED.get()).unwrap_or_else(|| Err("it panicked".to_owned()))
}

/// One run. A failure names the seed that repeats it.
pub fn simulate(seed: u64, broken: Option<Rule>) -> checks::Verdict<Tally> {
    without(broken, run::run(seed)).map_err(|why| format!("seed {seed}: {why}"))
}

/// The same, with several disks in each machine.
pub fn simulate_machines(seed: u64, broken: Option<Rule>) -> checks::Verdict<Tally> {
    without(broken, run::run_on_hosts(seed)).map_err(|why| format!("seed {seed}: {why}"))
}

/// The same, with several mounts.
pub fn simulate_team(seed: u64, broken: Option<Rule>) -> checks::Verdict<Tally> {
    without(broken, team::run(seed)).map_err(|why| format!("seed {seed}: {why}"))
}

/// The same, with three mounts whose calls are held against one history.
pub fn simulate_checked(seed: u64, broken: Option<Rule>) -> checks::Verdict<Tally> {
    without(broken, team::checked::run(seed)).map_err(|why| format!("seed {seed}: {why}"))
}

/// The same, with mounts that write large files straight to the servers.
pub fn simulate_streams(seed: u64, broken: Option<Rule>) -> checks::Verdict<Tally> {
    without(broken, team::streams::run(seed)).map_err(|why| format!("seed {seed}: {why}"))
}

/// The same, with more faults than parity covers.
pub fn simulate_past_parity(seed: u64, broken: Option<Rule>) -> checks::Verdict<Tally> {
    without(broken, past_parity::run(seed)).map_err(|why| format!("seed {seed}: {why}"))
}

pub fn campaign(
    first_seed: u64,
    broken: Option<Rule>,
    more: impl Fn(u64, Tally) -> bool + Sync,
) -> checks::Verdict<(u64, Tally)> {
    campaign_of(simulate, first_seed, broken, more)
}

/// Runs one seed after another on every core, for as long as `more` says, and sums up.
pub fn campaign_of(
    simulate: fn(u64, Option<Rule>) -> checks::Verdict<Tally>,
    first_seed: u64,
    broken: Option<Rule>,
    more: impl Fn(u64, Tally) -> bool + Sync,
) -> checks::Verdict<(u64, Tally)> {
    let shared = parking_lot::Mutex::new((0, Ok(Tally::default())));
    let next = || {
        let (started, total) = &mut *shared.lock();
        total
            .as_ref()
            .is_ok_and(|total| more(*started, *total))
            .then(|| std::mem::replace(started, *started + 1))
    };
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(|| {
                while let Some(index) = next() {
                    let verdict = simulate(first_seed.wrapping_add(index), broken);
                    let total: &mut checks::Verdict<Tally> = &mut shared.lock().1;
                    *total = total.clone().and_then(|total| Ok(total + verdict?));
                }
            });
        }
    });
    let (runs, total) = shared.into_inner();
    total.map(|total| (runs, total))
}
