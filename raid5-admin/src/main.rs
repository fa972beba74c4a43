//! `raid5-admin`: creates a volume, and looks after a mounted one through its control socket.

mod args;
mod backup;
mod blocks;
mod client;
mod confirm;
mod drop_lost;
mod file;

mod hand_over;
mod init;
mod jobs;
mod keygen;
mod output;
mod plan;
mod quota;
mod resize;
mod restore;
mod servers;
mod settings;
mod snapshots;
mod space;
mod status;
mod target;
mod undelete;
mod wait;

use std::process::ExitCode;

use anyhow::Result;
use raid5_core::cli::config;
use raid5_core::cli::control::Job;
use raid5_core::format::{ServerId, VirtualBlock};
use raid5_core::maintenance::Corruption;
use raid5_core::protocol::BlockPart;

use args::{Args, Command, MountCommand, Scrub, Show};
use client::Mount;
use output::Report;

fn main() -> ExitCode {
    let args = config::parse_args::<Args>(args::is_harmless);
    config::logger().init();
    let json = match &args {
        Ok(args) => args.json,
        Err(_) => std::env::args_os().take_while(|word| word != "--").any(|word| word == "--json"),
    };
    let report = args.map_err(Into::into).and_then(|args| {
        tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(run(args))
    });
    let report = report.inspect_err(|error| output::print_error(error, json));
    config::finish("raid5-admin", report.map(|report| report.print(json)))
}

async fn run(mut args: Args) -> Result<Report> {
    let command = match args.command {
        Command::Keygen { file } => return keygen::keygen(&file),
        Command::Plan { machines, shape } => return plan::plan(machines, shape.into()),
        Command::Init(init) => return init::init(init, &args.common).await,
        Command::File(command) => return file::run(&command, args.mount.as_deref()),
        Command::Mount(MountCommand::Status { servers }) if !servers.is_empty() => {
            return status::from_servers(servers, &args.common).await;
        }
        Command::Mount(command) => command,
    };
    if let (MountCommand::Replicate(replicate), None) = (&command, &args.mount) {
        args.mount = replicate.source()?;
    }
    let admits_guests = matches!(command, MountCommand::Undelete(_));
    let mount = Mount::connect(args.mount.as_deref(), command.path(), admits_guests).await?;
    match command {
        MountCommand::Status { .. } => status::from_mount(&mount).await,
        MountCommand::Set { key, value, yes } => settings::set(&mount, key, &value, yes).await,
        MountCommand::Get { key } => settings::get(&mount, key).await,
        MountCommand::Upgrade => settings::upgrade(&mount).await,
        MountCommand::ChangeKey { volume_key_file } => {
            settings::change_key(&mount, volume_key_file.as_deref()).await
        }
        MountCommand::HandOver { to } => hand_over::run(&mount, to).await,
        MountCommand::Stats { reset } => servers::stats(&mount, reset).await,
        MountCommand::Offline { id } => servers::offline(&mount, id).await,
        MountCommand::Online { id } => servers::online(&mount, id).await,
        MountCommand::Wait { timeout, leader_stays } => {
            wait::wait(&mount, timeout.0, leader_stays).await
        }
        MountCommand::Snapshot(command) => snapshots::run(&mount, command).await,
        MountCommand::Send(send) => send.run(&mount, args.json).await,
        MountCommand::Receive(receive) => receive.run(&mount, args.mount.as_deref()).await,
        MountCommand::Replicate(replicate) => replicate.run(&mount).await,
        MountCommand::Promote => backup::promote(&mount).await,
        MountCommand::Quota(quota) => quota.run(&mount).await,
        MountCommand::Usage => space::usage(&mount).await,
        MountCommand::Compact => space::compact(&mount).await,
        MountCommand::Trim => space::trim(&mount).await,
        MountCommand::Undelete(undelete) => undelete.run(&mount).await,
        MountCommand::Unmount => mount.unmount(args.mount.is_some()).await,
        MountCommand::Repair { id, to } => jobs::repair(&mount, id, to).await,
        MountCommand::Replace { id, to } => jobs::replace(&mount, ServerId(id), to).await,
        MountCommand::Scrub(Scrub { dry_run, deep })
        | MountCommand::Verifyall(Scrub { dry_run, deep }) => {
            jobs::run(&mount, Job::Scrub { deep, dry_run }).await
        }
        MountCommand::Add { address, witness: true, .. } => {
            resize::add_witness(&mount, address).await
        }
        MountCommand::Add { address, spare, .. } => resize::add(&mount, address, spare).await,
        MountCommand::Remove { id, yes } => resize::remove(&mount, id, yes).await,
        MountCommand::DropLost { dry_run, yes, force } => {
            drop_lost::run(&mount, dry_run, yes, force).await
        }
        MountCommand::Reshape { level, width, survive } => {
            resize::reshape(&mount, level, width, survive).await
        }
        MountCommand::Verify { block } => blocks::verify(&mount, VirtualBlock(block)).await,
        MountCommand::CorruptBlock { block, checksum, parity, force } => {
            let part = if checksum { BlockPart::Checksum } else { BlockPart::Data };
            blocks::corrupt(&mount, VirtualBlock(block), Corruption { part, parity, force }).await
        }
        MountCommand::Locate { path, offset } => blocks::locate(&mount, &path, offset.0).await,
        MountCommand::Show(Show::Block { block }) => {
            blocks::show_block(&mount, VirtualBlock(block)).await
        }
        MountCommand::Show(Show::Inode { path }) => blocks::show_inode(&mount, &path).await,
        MountCommand::Show(Show::Config) => settings::show_config(&mount).await,
    }
}
