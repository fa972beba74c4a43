//! `init`: creates a volume, and the configuration that names it.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Result, anyhow};
use raid5_core::cli::config::{CommonArgs, Config, Encryption, UsageError, random_seed};
use raid5_core::cli::control::Failure;
use raid5_core::maintenance::Survives;
use raid5_core::protocol::{CallError, TcpDialer};
use raid5_core::servers::{CreateError, Created, VolumePlan, create_volume};
use raid5_core::text::shell_word;
use serde_json::json;

use crate::args::Init;
use crate::keygen::keygen;
use crate::output::{Report, failure, printable};

pub async fn init(args: Init, common: &CommonArgs) -> Result<Report> {
    let path = common.config.as_deref().unwrap_or(Path::new(Config::DEFAULT_PATH));
    let servers: Vec<_> = args.servers.into_iter().map(|address| address.0).collect();
    let config = Config::load_for_writing(path)?;
    let trust = common.trust(&config)?;
    let dialer = TcpDialer(trust.load()?);

    let key_file = args.new_volume_key.as_deref().or(args.volume_key_file.as_deref());
    let mut encryption = Encryption::of(key_file, &config)?;
    encryption.is_required |= args.encrypt;
    // It stays if the rest fails, as some server may have a root by then.
    if let Some(path) = args.new_volume_key.filter(|path| path.symlink_metadata().is_err()) {
        keygen(&path)?;
    }
    let key_slot = encryption.new_key_slot(|secret| trust.require_unshared(secret))?;
    // Prepared first, so that a file that cannot be written leaves the servers blank.
    let config = Config::prepare(path, &servers, &trust, &encryption)?;
    let plan = VolumePlan {
        shape: args.shape.into(),
        checksum: args.checksum,
        seed: random_seed()?,
        key_slot,
    };
    let Created { root, devices } =
        create_volume(&dialer, &servers, plan).await.map_err(|error| match error {
            // It is running, so the usual advice would mislead.
            CreateError::Unusable(server, CallError::Unauthenticated(why)) => {
                failure(Failure::SERVER_UNAVAILABLE, format!("cannot use server {server:?}: {why}"))
            }
            CreateError::Geometry(error) => UsageError(error.to_string()).into(),
            error => Failure::from(error).into(),
        })?;
    let volume = root.config.checksummer.volume.to_string();
    config.install().map_err(|error| {
        anyhow!("the volume exists, and can be mounted with --servers, but: {error}")
    })?;

    let path = path.as_os_str().as_bytes();
    let flag = common.config.as_ref().map(|_| format!(" --config {}", shell_word(path)));
    let (geometry, survives) = (root.config.geometry(), Survives::at_first(&root, &devices));
    let (level, path, flag) = (geometry.level.number(), printable(path), flag.unwrap_or_default());
    let servers = Vec::from_iter(root.config.members.iter().map(|member| &member.address));
    let mut lines = vec![
        format!("Created a RAID-{level} volume on {} servers, and wrote {path}.", servers.len()),
        survives.sentence(),
    ];
    lines.extend(survives.warning_lines());
    let secret = encryption.key_file.as_ref().map(|it| printable(it.as_os_str().as_bytes()));
    lines.extend(encryption.is_required.then(|| {
        let secret = secret.as_deref().unwrap_or("its passphrase");
        format!("It is encrypted. Without {secret} nobody can read it, so keep a copy of that off the volume and off its servers.")
    }));
    lines.push(format!("Mount it with: raid5-mount{flag} /mnt/raid"));
    let json = json!({
        "volume": volume, "level": level, "width": geometry.width, "checksum": args.checksum, "servers": servers, "config": path,
        "survives": survives,
        "encrypted": encryption.is_required,
    });
    Ok(Report::new(lines.join("\n"), json))
}
