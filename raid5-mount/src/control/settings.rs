//! The commands that change what the volume keeps about itself. `set` asks before it deletes anything.

use raid5_core::cli::control::{ControlResult, Failure};
use raid5_core::encryption::{KeySlot, Secret};
use raid5_core::protocol::Features;
use raid5_core::share::{Leader, Setting, Settings};
use raid5_core::text::{counted, printable};

use crate::args::{MountConfig, Servers};

/// So many of the snapshots that would go are named.
const NAMED: usize = 3;

pub async fn set(
    leader: &Leader,
    name: &str,
    value: Option<&str>,
    confirmed: bool,
) -> ControlResult<()> {
    let invalid = |why| Failure::new(Failure::INVALID, why);
    let setting: Setting = name.parse().map_err(invalid)?;
    value.map_or(Ok(()), |value| setting.check(value)).map_err(invalid)?;
    let compresses = leader.settings_after(setting, value).compression().is_some();
    if compresses && !leader.features().active.contains(Features::COMPRESSION) {
        let why = "the volume lacks the feature `compression`; first run: raid5-admin upgrade";
        return Err(Failure::new(Failure::REFUSED, why));
    }
    if !confirmed
        && let Some(cost) = cost(leader, setting, &leader.settings_after(setting, value)).await?
    {
        return Err(Failure::new(Failure::UNCONFIRMED, format!("this deletes {cost} for good")));
    }
    leader.set(setting, value).await.map_err(crate::history::explain)
}

/// What the new settings would delete at once, in words.
async fn cost(leader: &Leader, setting: Setting, new: &Settings) -> ControlResult<Option<String>> {
    match (setting, new.time(Setting::Trash)) {
        (Setting::Trash, Some(keep)) => {
            let count = leader.fs().trash_older_than(keep).await?;
            Ok((count > 0).then(|| format!("{} from the trash", counted(count, "name"))))
        }
        (Setting::Hourly | Setting::Daily | Setting::Weekly, _) => {
            let surplus = leader.fs().surplus_snapshots(new.schedule());
            let mut names =
                Vec::from_iter(surplus.iter().take(NAMED).map(|it| printable(&it.name)));
            names.extend((surplus.len() > NAMED).then(|| "and older ones".to_owned()));
            let count = counted(surplus.len() as u64, "snapshot");
            Ok((!surplus.is_empty()).then(|| format!("{count} ({})", names.join(", "))))
        }
        _ => Ok(None),
    }
}

pub async fn change_key(
    leader: &Leader,
    request: &MountConfig,
    secret: Secret,
) -> ControlResult<()> {
    let key = leader.fs().array().key().cloned().ok_or_else(Failure::not_encrypted)?;
    if let Servers::Network(_, trust) = &request.servers {
        trust
            .require_unshared(&secret)
            .map_err(|error| Failure::new(Failure::INVALID, error.to_string()))?;
    }
    leader.fs().require_changeable().map_err(crate::history::explain)?;
    let old = leader.maintenance().key_slot();
    let seal = move || match old.filter(|old| old.open(&secret).is_some()) {
        Some(old) => Ok((*old, false)),
        None => KeySlot::new(&key, &secret).map(|slot| (slot, true)),
    };
    let sealed = tokio::task::spawn_blocking(seal).await.expect("a panic aborts");
    let (slot, is_new) =
        sealed.map_err(|error| Failure::new(Failure::FAILED, error.to_string()))?;
    // An earlier change may have stalled before the servers had overwritten the slot before it.
    leader.maintenance().change_key_slot(slot).await?;
    is_new.then_some(()).ok_or(Failure::new(Failure::EXISTS, "that is the volume's secret already"))
}
