//! `raid5-mount`: the FUSE daemon.

mod args;
mod background;
mod control;
mod daemon;
mod fuse;
mod history;
mod http;
mod log_file;
mod monitor;
mod mount_point;
mod remount;
mod volume;

use std::process::ExitCode;

use raid5_core::cli::config;

fn main() -> ExitCode {
    let args = config::parse_args(|flag| flag != "--assume-lost");
    // A worker that panics would leave a mount that hangs. A dead one can be mounted again.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
    config::finish("raid5-mount", args.map_err(Into::into).and_then(run))
}

fn run(args: args::Args) -> anyhow::Result<ExitCode> {
    let request = args.resolve()?;
    if !request.foreground && !background::is_daemon() {
        return background::launch();
    }
    daemon::run(request).map(|()| ExitCode::SUCCESS)
}
