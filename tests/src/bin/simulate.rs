//! Runs the simulator for as long as asked.

use std::io::Write;
use std::process::ExitCode;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use clap::Parser;
use raid5_core::cli::config::{Timeout, random_seed};
use raid5_core::safety::Rule;
use raid5_tests::sim;

/// Runs raid5 over simulated servers, under faults and crashes, and checks it against a model
#[derive(Parser)]
struct Args {
    /// How long to run
    #[arg(long, default_value = "2m")]
    time: Timeout,
    /// Run until there have been this many crashes, however long it takes
    #[arg(long, conflicts_with = "time")]
    crashes: Option<u64>,
    /// Repeat this one run. RUST_LOG=debug shows its events, and trace its calls too
    #[arg(long, conflicts_with_all = ["time", "crashes"])]
    seed: Option<u64>,
    /// Run several mounts, and check what their applications see
    #[arg(long)]
    mounts: bool,
    /// Make random calls on three mounts, and hold their answers against one history
    #[arg(long, conflicts_with_all = ["mounts", "past_parity"])]
    history: bool,
    /// Have mounts write large files at once, while servers and leaders fail
    #[arg(long, conflicts_with_all = ["mounts", "history", "past_parity"])]
    streams: bool,
    /// Put several disks into each machine, and lose whole machines
    #[arg(long, conflicts_with_all = ["mounts", "history", "streams", "past_parity"])]
    machines: bool,
    /// Strike with more faults than parity covers, and check what is left
    #[arg(long, conflicts_with_all = ["mounts", "crashes"])]
    past_parity: bool,
    /// Make this many runs, however long it takes
    #[arg(long, conflicts_with_all = ["time", "crashes", "seed"])]
    runs: Option<u64>,
    /// Switch a safety rule off, to see that it is missed
    #[arg(long)]
    without: Option<Rule>,
}

/// Since the first line of the log.
fn simulated_time() -> Duration {
    static START: OnceLock<tokio::time::Instant> = OnceLock::new();
    START.get_or_init(tokio::time::Instant::now).elapsed()
}

fn main() -> std::io::Result<ExitCode> {
    let (args, start) = (Args::parse(), Instant::now());
    env_logger::Builder::from_env(env_logger::Env::default().default_filter_or("off"))
        .format(|out, record| {
            writeln!(out, "{:9.3} {}", simulated_time().as_secs_f64(), record.args())
        })
        .init();
    let first = args.seed.unwrap_or(random_seed()? as u64 >> 16);
    let more = |runs, tally: sim::Tally| match (args.seed, args.crashes) {
        (Some(_), _) => runs == 0,
        (_, Some(crashes)) => tally.crashes < crashes,
        _ => args.runs.map_or(start.elapsed() < args.time.0, |all| runs < all),
    };
    let kind = match (args.mounts, args.past_parity) {
        _ if args.history => sim::simulate_checked,
        _ if args.machines => sim::simulate_machines,
        _ if args.streams => sim::simulate_streams,
        (true, _) => sim::simulate_team,
        (_, true) => sim::simulate_past_parity,
        _ => sim::simulate,
    };
    Ok(match sim::campaign_of(kind, first, args.without, more) {
        Ok((runs, tally)) => {
            println!("{runs} runs from seed {first} passed in {:.0?}: {tally:?}", start.elapsed());
            ExitCode::SUCCESS
        }
        Err(failure) => {
            println!("{failure}");
            ExitCode::FAILURE
        }
    })
}
