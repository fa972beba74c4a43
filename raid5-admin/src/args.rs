//! The command line.

use std::path::{Path, PathBuf};

use raid5_core::block::ChecksumKind;
use raid5_core::cli::config::{CommonArgs, ServerAddress, Size, Timeout, intended_path};
use raid5_core::format::{Level, Survive};
use raid5_core::servers::Shape;
use raid5_core::share::Setting;

use crate::backup::{Receive, Replicate, Send};
use crate::file::FileCommand;
use crate::plan::MachinePlan;
use crate::quota::QuotaCommand;
use crate::snapshots::SnapshotCommand;
use crate::target::Target;
use crate::undelete::Undelete;

/// Creates a raid5 volume, and looks after a mounted one
///
/// The exit status is 0 for done or healthy, 1 for failed or not healthy, 2 for wrong usage.
#[derive(clap::Parser)]
#[command(name = "raid5-admin", version)]
pub struct Args {
    /// Which mount, if there are several
    #[arg(long, global = true, value_name = "DIR")]
    pub mount: Option<PathBuf>,
    /// Print JSON, for scripts
    #[arg(long, global = true)]
    pub json: bool,
    #[command(flatten)]
    pub common: CommonArgs,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(clap::Subcommand)]
pub enum Command {
    /// Write a new key file, for all the machines of a volume to share
    Keygen {
        /// A file that does not exist yet
        file: PathBuf,
    },
    /// Show what a volume on these disks would hold and survive
    Plan {
        /// A machine and the sizes of its disks, such as nas1=4TB,8TB
        #[arg(required = true, value_name = "MACHINE=SIZE,...")]
        machines: Vec<MachinePlan>,
        #[command(flatten)]
        shape: ShapeArgs,
    },
    /// Create a volume on blank servers, and write the configuration
    Init(Init),
    /// Edit a file, all or nothing, with your own permissions
    #[command(subcommand)]
    File(FileCommand),
    #[command(flatten)]
    Mount(MountCommand),
}

#[derive(clap::Args)]
pub struct Init {
    /// The servers. All their disks are taken, and numbered from 0 in this order
    #[arg(long, required = true, value_name = "A,B,...", value_delimiter = ',')]
    pub servers: Vec<ServerAddress>,
    #[command(flatten)]
    pub shape: ShapeArgs,
    /// The checksum of each block
    #[arg(long, default_value = "xxh3")]
    pub checksum: ChecksumKind,
    /// Encrypt all that the servers store. Whoever loses the key or the passphrase loses the files
    #[arg(long)]
    pub encrypt: bool,
    /// The key to encrypt with, from `keygen`, or a passphrase [default: ask on the terminal]
    #[arg(long, value_name = "FILE", value_parser = intended_path())]
    pub volume_key_file: Option<PathBuf>,
    /// Encrypt with the key in this file, and first write a new one there if it does not exist
    #[arg(long, value_name = "FILE", value_parser = intended_path(), conflicts_with = "volume_key_file")]
    pub new_volume_key: Option<PathBuf>,
}

#[derive(clap::Args)]
pub struct ShapeArgs {
    /// 1 keeps two copies, 4 and 5 survive one failure, 6 two [default: 5, or 1 on two servers]
    #[arg(long)]
    level: Option<Level>,
    /// How many servers a stripe spans [default: all, up to 10]
    #[arg(long)]
    width: Option<usize>,
    /// What may be lost at once [default: machine on three or more, and otherwise disk]
    #[arg(long)]
    survive: Option<Survive>,
}

impl From<ShapeArgs> for Shape {
    fn from(ShapeArgs { level, width, survive }: ShapeArgs) -> Shape {
        Shape { level, width, survive }
    }
}

#[derive(clap::Subcommand)]
pub enum MountCommand {
    /// Show health and capacity, and what to do next
    Status {
        /// Ask these servers, and not a mount. Nothing need be mounted, and nothing is written
        #[arg(long, value_name = "A,B,...", value_delimiter = ',')]
        servers: Vec<ServerAddress>,
    },
    /// Change a setting of the volume, on every mount
    Set {
        /// trash, snapshots.hourly, snapshots.daily, snapshots.weekly, scrub, spare_after, backup_overdue or compression
        key: Setting,
        /// A time such as 7d, a count, lz4 or zstd, off, or default to let the mounts' flags decide
        value: String,
        /// Do not ask before a shorter time or a lower count deletes anything
        #[arg(long)]
        yes: bool,
    },
    /// Show the volume's settings, or one of them
    Get {
        /// As `set` takes it
        key: Option<Setting>,
    },
    /// Turn on every feature that all servers and mounts know; older releases are then locked out
    Upgrade,
    /// Give an encrypted volume another passphrase or key. No data is rewritten
    ChangeKey {
        /// The new key, from `keygen`, or the new passphrase [default: ask on the terminal]
        #[arg(long, value_name = "FILE", value_parser = intended_path())]
        volume_key_file: Option<PathBuf>,
    },
    /// Have another mount lead the volume
    HandOver {
        /// Its name in `status`, its machine or its mount point [default: the next in line]
        #[arg(value_name = "MOUNT")]
        to: Option<String>,
    },
    /// Show each server's load
    Stats {
        /// Then count from zero again
        #[arg(long)]
        reset: bool,
    },
    /// Rebuild a server while the volume is in use
    Repair {
        /// The server's number, or a machine's name for all of its servers
        id: Target,
        /// Rebuild onto the blank server at this address, or directory of a local volume
        #[arg(long, value_name = "ADDR")]
        to: Option<String>,
    },
    /// Copy a server to a new one, and keep the old one in use until the new one is whole
    Replace {
        /// The server's number
        id: u16,
        /// The blank server's address, or its directory in a local volume
        #[arg(long, value_name = "ADDR")]
        to: String,
    },
    /// Check one block's stripe, and change nothing
    Verify {
        /// A virtual block, as `locate` prints it
        block: u64,
    },
    /// Check every stripe in use, and repair what can be repaired
    Scrub(Scrub),
    /// Another name for scrub
    Verifyall(Scrub),
    /// Cut out metadata that is beyond saving, after saying what would go
    DropLost {
        /// Only say what would go
        #[arg(long)]
        dry_run: bool,
        /// Do not ask
        #[arg(long, conflicts_with = "dry_run")]
        yes: bool,
        /// Go on though a server that has been replaced is away, and may hold what is lost
        #[arg(long, conflicts_with = "dry_run")]
        force: bool,
    },
    /// Damage a stored block on purpose, to see it repaired
    CorruptBlock {
        /// A virtual block, as `locate` prints it
        block: u64,
        /// Damage the checksum, and not the data
        #[arg(long)]
        checksum: bool,
        /// Damage the parity of the block's stripe
        #[arg(long)]
        parity: bool,
        /// Go on even if the damage cannot be repaired
        #[arg(long)]
        force: bool,
    },
    /// Show where a byte of a file is stored
    Locate {
        /// A file in the mount
        path: PathBuf,
        /// Which byte
        #[arg(long, value_name = "N", default_value = "0")]
        offset: Size,
    },
    /// Show a block, an inode or the settings
    #[command(subcommand)]
    Show(Show),
    /// Take a server out for maintenance
    Offline {
        /// The server's number, or a machine's name for all of its servers
        id: Target,
    },
    /// Bring a server back, to catch up by itself
    Online {
        /// The server's number, or a machine's name for all of its servers
        id: Target,
    },
    /// Wait until any one machine may go down
    Wait {
        /// When to give up
        #[arg(long, value_name = "TIME", default_value = "24h")]
        timeout: Timeout,
        /// The mount that leads is not on that machine, so no other needs to take over
        #[arg(long)]
        leader_stays: bool,
    },
    /// Add a server's blank disks, and spread the data over them
    Add {
        /// Its address, or its directory in a local volume
        #[arg(value_name = "ADDR")]
        address: String,
        /// Keep it empty, to take the place of a server that stays away
        #[arg(long)]
        spare: bool,
        /// Have it only vote, so that two machines can fail over
        #[arg(long, conflicts_with = "spare")]
        witness: bool,
    },
    /// Move all data off a server, live or dead, and drop it from the volume
    Remove {
        /// The server's number, or a machine's name for all of its servers
        id: Target,
        /// Do not ask before giving up data that only this server has
        #[arg(long)]
        yes: bool,
    },
    /// Convert the volume to another RAID level, or change what it survives
    #[command(override_usage = "raid5-admin reshape [OPTIONS] --level <LEVEL>\n       \
                                raid5-admin reshape [OPTIONS] --survive <SURVIVE>")]
    Reshape {
        /// 1 keeps two copies, 4 and 5 survive one failure, 6 two
        #[arg(long, required_unless_present = "survive")]
        level: Option<Level>,
        /// What may be lost at once [default: as it is]
        #[arg(long)]
        survive: Option<Survive>,
        /// The most servers that a stripe spans [default: as it is]
        #[arg(long)]
        width: Option<u8>,
    },
    /// Create, list, compare, delete or roll back to snapshots
    #[command(subcommand)]
    Snapshot(SnapshotCommand),
    /// Bring a copy on another volume up to date, here or over ssh
    Replicate(Replicate),
    /// Write a snapshot, or what has changed between two, to standard output
    Send(Send),
    /// Take what `send` writes from standard input, and make this volume a replica
    Receive(Receive),
    /// Make a replica take changes, in place of its source
    Promote,
    /// Limit the space of a directory, a user or a group
    #[command(subcommand)]
    Quota(QuotaCommand),
    /// Show what takes the space
    Usage,
    /// Give free space back to the servers' disks
    Trim,
    /// Close the gaps that overwrites have left within stripes, and then trim
    Compact,
    /// List the trash, or restore a file or a directory from it
    Undelete(Undelete),
    /// Commit, unmount, and wait for the daemon to end
    Unmount,
}

#[derive(clap::Args)]
pub struct Scrub {
    /// Repair nothing
    #[arg(long)]
    pub dry_run: bool,
    /// Also recompute parity, and check the tree against the space map
    #[arg(long)]
    pub deep: bool,
}

#[derive(clap::Subcommand)]
pub enum Show {
    /// A block's tag and bytes, as stored
    Block {
        /// A virtual block, as `locate` prints it
        block: u64,
    },
    /// A file's attributes and extents
    Inode {
        /// A path in the mount
        path: PathBuf,
    },
    /// The volume's geometry and the mount's settings
    Config,
}

impl MountCommand {
    pub fn path(&self) -> Option<&Path> {
        match self {
            MountCommand::Locate { path, .. } | MountCommand::Show(Show::Inode { path }) => {
                Some(path)
            }
            MountCommand::Undelete(undelete) => undelete.existing_path(),
            MountCommand::Quota(quota) => quota.path(),
            MountCommand::Snapshot(SnapshotCommand::Rollback { path: Some(path), .. }) => path
                .ancestors()
                .find(|path| path.symlink_metadata().is_ok())
                .or(Some(Path::new("."))),
            _ => None,
        }
    }
}

/// Whether a command or a flag may be suggested to someone who has mistyped. A command is listed
/// here only if it destroys nothing.
pub fn is_harmless(name: &str) -> bool {
    const COMMANDS: &str = "add block compact config create diff file get hand-over help init inode keygen list locate \
        offline online plan quota receive repair replace replicate reshape scrub send set show snapshot stats status trim undelete unmount usage verify verifyall wait";
    match name.strip_prefix("--") {
        Some(flag) => !["abort", "empty", "force", "forget", "make-replica", "unencrypted", "yes"]
            .contains(&flag),
        None => COMMANDS.split(' ').any(|command| command == name),
    }
}
