//! `set`, `get`, `show config`, `upgrade` and `change-key`: what the volume keeps about itself.

use anyhow::{Result, bail};
use raid5_core::cli::config::{UsageError, new_secret};
use raid5_core::cli::control::{Failure, MountEntry, Status};
use raid5_core::protocol::wire::context;
use raid5_core::share::Setting;
use serde_json::json;

use crate::client::{Mount, ask, call, holds};
use crate::confirm::confirm;
use crate::output::{Report, fields, table};

const NOT_OBEYED: &str = "A mount that runs raid5 0.1 ignores the settings while it leads. \
    They bind every mount once the volume has the feature \"settings\"; see: raid5-admin status";

pub async fn set(mount: &Mount, key: Setting, value: &str, yes: bool) -> Result<Report> {
    let value = Some(value.trim()).filter(|value| *value != "default");
    value.map_or(Ok(()), |value| key.check(value)).map_err(UsageError)?;
    mount.require_recent().await?;
    let set = |confirmed| {
        call(mount.service.set(context(), key.to_string(), value.map(str::to_owned), confirmed))
    };
    match set(yes).await? {
        Err(failure) if failure.code == Failure::UNCONFIRMED => {
            confirm(failure)?;
            set(true).await??;
        }
        result => result?,
    }
    let status = mount.status().await?;
    let (value, origin) = in_force(&status, key)?;
    let is_binding = status.features.active.iter().any(|name| name == "settings");
    let text =
        format!("{key} is {value} ({origin}).\n{}", if is_binding { "" } else { NOT_OBEYED });
    Ok(Report::new(
        text,
        json!({ "settings": status.settings, "settings_from": status.settings_from }),
    ))
}

/// A setting's value, and where that comes from.
fn in_force(status: &Status, key: Setting) -> Result<(String, String)> {
    let (Some(value), Some(origin)) =
        (status.settings.get(key.name()), status.settings_from.get(key.name()))
    else {
        bail!(Failure::too_old("the mount that leads"));
    };
    let origin = match origin.as_str() {
        "default" => "the default".to_owned(),
        "set" => "set in the volume".to_owned(),
        mount => format!("asked for by {mount}"),
    };
    Ok((value.clone(), origin))
}

pub async fn get(mount: &Mount, key: Option<Setting>) -> Result<Report> {
    mount.require_recent().await?;
    let mut status = mount.status().await?;
    let row = |key: Setting| {
        in_force(&status, key).map(|(value, origin)| [key.to_string(), value, origin])
    };
    let text = match key {
        Some(key) => in_force(&status, key)?.0,
        None => table(
            ["setting", "value", "from"],
            Setting::ALL.into_iter().map(row).collect::<Result<Vec<_>>>()?,
        ),
    };
    for map in [&mut status.settings, &mut status.settings_from] {
        map.retain(|name, _| key.is_none_or(|key| key.name() == name));
    }
    Ok(Report::new(
        text,
        json!({ "settings": status.settings, "settings_from": status.settings_from }),
    ))
}

pub async fn show_config(mount: &Mount) -> Result<Report> {
    let mut config = json!(call(mount.service.settings(context())).await?);
    config["mount"] = json!(mount.path());
    let (mut text, status) = (fields(&config), mount.status().await?);
    text.extend(status.settings.iter().map(|(name, value)| format!("{name:20}{value}\n")));
    text += &fields(&json!({ "features": status.features.active }));
    (config["settings"], config["features"]) =
        (json!(status.settings), json!(status.features.active));
    Ok(Report::new(text, config))
}

pub async fn upgrade(mount: &Mount) -> Result<Report> {
    mount.require_recent().await?;
    let added = ask(mount.service.upgrade(context())).await?;
    let text = match &added[..] {
        [] => "The volume has every feature already.".to_owned(),
        names => format!(
            "Turned on: {}. Older releases cannot mount the volume any more.",
            names.join(", ")
        ),
    };
    Ok(Report::new(
        text,
        json!({ "features": mount.status().await?.features.active, "added": added }),
    ))
}

pub async fn change_key(mount: &Mount, file: Option<&std::path::Path>) -> Result<Report> {
    if !mount.status().await?.is_encrypted {
        bail!(Failure::not_encrypted());
    }
    let meta = file.and_then(|file| file.metadata().ok());
    if MountEntry::all()?.iter().any(|entry| meta.as_ref().is_some_and(|meta| holds(entry, meta))) {
        let why =
            "that file is on a raid5 volume, and could be locked in by itself; move it elsewhere";
        bail!(Failure::new(Failure::REFUSED, why));
    }
    ask(mount.service.change_key(context(), new_secret(file)?)).await?;
    let how = match file {
        Some(_) => "put the new file where `volume_key_file` names the old one",
        None => {
            "remove `volume_key_file` from the configuration, or write the new passphrase into that file"
        }
    };
    let text = format!(
        "Only the new secret opens the volume now. Mounts that are running go on.\nBefore their next start, on each machine: {how}."
    );
    Ok(Report::new(text, json!({ "encrypted": true })))
}
