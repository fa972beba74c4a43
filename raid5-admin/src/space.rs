//! `usage`, `trim` and `compact`: what takes the space, and giving the rest back to the disks.

use anyhow::Result;
use raid5_core::block::BLOCK_SIZE;
use raid5_core::cli::config::Size;
use raid5_core::cli::control::Job;
use raid5_core::protocol::wire::context;
use serde_json::json;

use crate::client::{Mount, ask};
use crate::jobs::follow;
use crate::output::{Report, table};
use crate::quota::{listing, user_name};

pub async fn usage(mount: &Mount) -> Result<Report> {
    mount.require_recent().await?;
    let (space, users) = ask(mount.service.space_use(context())).await?;
    let mut users =
        Vec::from_iter(users.into_iter().map(|(uid, amount)| (uid, user_name(uid), amount)));
    users.sort_by_key(|(.., amount)| std::cmp::Reverse(amount.bytes));
    let (quota_table, quotas) = listing(mount).await?;
    let parts = space.parts().into_iter().chain([("in all", Size(space.size))]);
    let mut tables = vec![
        table(["what", "size"], parts.map(|(name, size)| [name.to_owned(), size.to_string()])),
        table(
            ["user", "owns", "files"],
            users.iter().map(|(_, name, it)| {
                [name.clone(), Size(it.bytes).to_string(), it.files.to_string()]
            }),
        ),
    ];
    tables.extend((!quotas.is_empty()).then_some(quota_table));
    let mut json = json!(space);
    json["users"] = users.iter().map(|(uid, name, it)| json!({ "uid": uid, "name": name, "bytes": it.bytes, "files": it.files })).collect();
    json["quotas"] = quotas.into();
    Ok(Report::new(tables.join("\n"), json))
}

pub async fn trim(mount: &Mount) -> Result<Report> {
    mount.require_recent().await?;
    let returned = follow(mount, Job::Trim).await?.repaired;
    Ok(Report::new(
        format!("Gave {} back to the servers' disks.", Size(returned)),
        json!({ "returned": returned }),
    ))
}

pub async fn compact(mount: &Mount) -> Result<Report> {
    mount.require_recent().await?;
    let found = follow(mount, Job::Compact).await?;
    let (closed, returned) = (found.stripes * BLOCK_SIZE as u64, found.repaired);
    Ok(Report::new(
        format!(
            "Closed {} of gaps, and gave {} back to the servers' disks.",
            Size(closed),
            Size(returned)
        ),
        json!({ "closed": closed, "returned": returned }),
    ))
}
