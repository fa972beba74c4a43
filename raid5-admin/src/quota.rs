//! The `quota` commands.

use std::path::{Path, PathBuf};

use anyhow::Result;
use nix::unistd::{Gid, Group, Uid, User};
use raid5_core::cli::config::Size;
use raid5_core::cli::control::Failure;
use raid5_core::fs::{Limits, QuotaReport, Subject};
use raid5_core::protocol::wire::context;
use serde_json::{Value, json};

use crate::client::{Mount, ask};
use crate::output::{Report, printable, table};

#[derive(clap::Subcommand)]
pub enum QuotaCommand {
    /// Limit a directory with all that is in it, a user or a group
    #[command(override_usage = "raid5-admin quota set [OPTIONS] <DIR> <SIZE>\n       \
                                raid5-admin quota set [OPTIONS] --user <USER> <SIZE>\n       \
                                raid5-admin quota set [OPTIONS] --group <GROUP> <SIZE>")]
    Set {
        #[command(flatten)]
        owner: Owner,
        /// The directory, unless an owner is given, and a size such as 500G or off. With --files, the size may be left out
        #[arg(value_name = "DIR SIZE", num_args = 0..=2)]
        words: Vec<PathBuf>,
        /// The most files and directories, or off
        #[arg(long, value_name = "N", value_parser = count)]
        files: Option<u64>,
    },
    /// Show each quota, and how much of it is used
    List,
    /// Take a quota away
    Remove {
        #[command(flatten)]
        owner: Owner,
        /// A directory of the mount
        #[arg(required_unless_present_any = ["user", "group", "gone"], conflicts_with_all = ["user", "group", "gone"])]
        dir: Option<PathBuf>,
        /// Those of the directories that no longer exist
        #[arg(long, conflicts_with_all = ["user", "group"])]
        gone: bool,
    },
}

#[derive(clap::Args)]
pub struct Owner {
    /// By name or number
    #[arg(long, conflicts_with = "group")]
    user: Option<String>,
    /// By name or number
    #[arg(long)]
    group: Option<String>,
}

fn count(text: &str) -> Result<u64, &'static str> {
    if text == "off" { Ok(u64::MAX) } else { text.parse().map_err(|_| "expected a number, or off") }
}

fn usage_error(message: &str) -> anyhow::Error {
    raid5_core::cli::config::UsageError(message.to_owned()).into()
}

/// Someone who leaves the unit out means no such number of bytes.
fn size(text: &Path) -> Result<u64> {
    match text.to_str().unwrap_or_default() {
        "off" => Ok(u64::MAX),
        text => {
            text.parse().ok().map(|Size(bytes)| bytes).filter(|bytes| *bytes >= 4096).ok_or_else(
                || usage_error("a quota takes a size with its unit, such as 500G, or off"),
            )
        }
    }
}

impl Owner {
    fn subject(&self) -> Result<Option<Subject>> {
        let unknown = |what, name: &str| {
            Failure::new(
                Failure::NOT_FOUND,
                format!("this machine has no {what} {name:?}; give its number"),
            )
        };
        Ok(match (&self.user, &self.group) {
            (Some(name), _) => {
                let uid = name.parse().ok().or(User::from_name(name)?.map(|it| it.uid.as_raw()));
                Some(Subject::User(uid.ok_or_else(|| unknown("user", name))?))
            }
            (_, Some(name)) => {
                let gid = name.parse().ok().or(Group::from_name(name)?.map(|it| it.gid.as_raw()));
                Some(Subject::Group(gid.ok_or_else(|| unknown("group", name))?))
            }
            _ => None,
        })
    }
}

pub fn user_name(uid: u32) -> String {
    User::from_uid(Uid::from_raw(uid))
        .ok()
        .flatten()
        .map_or(uid.to_string(), |user| printable(user.name.as_bytes()))
}

impl QuotaCommand {
    pub fn path(&self) -> Option<&Path> {
        match self {
            QuotaCommand::Set { owner: Owner { user: None, group: None }, words, .. } => {
                words.first().map(PathBuf::as_path)
            }
            QuotaCommand::Remove { dir, .. } => dir.as_deref(),
            _ => None,
        }
    }

    pub async fn run(self, mount: &Mount) -> Result<Report> {
        mount.require_recent().await?;
        let directory =
            self.path().map(|path| mount.inode(path, true).map(Subject::Directory)).transpose()?;
        let subject = |owner: &Owner| {
            owner
                .subject()?
                .or(directory)
                .ok_or_else(|| usage_error("name a directory, or give --user or --group"))
        };
        let set = |subject, limits| ask(mount.service.set_quota(context(), subject, limits));
        match &self {
            QuotaCommand::List => {}
            QuotaCommand::Set { owner, words, files } => {
                let (subject, bytes) = match &words[usize::from(directory.is_some())..] {
                    [bytes] => (subject(owner)?, Some(size(bytes)?)),
                    [] if files.is_some() => (subject(owner)?, None),
                    _ => {
                        return Err(usage_error(
                            "give a directory, --user or --group, and then a size such as 500G, or --files",
                        ));
                    }
                };
                set(subject, Some(Limits { bytes, files: *files })).await?;
            }
            QuotaCommand::Remove { gone: true, .. } => {
                for quota in ask(mount.service.quotas(context())).await? {
                    if matches!(
                        quota,
                        QuotaReport { subject: Subject::Directory(_), path: None, .. }
                    ) {
                        set(quota.subject, None).await?;
                    }
                }
            }
            QuotaCommand::Remove { owner, .. } => set(subject(owner)?, None).await?,
        }
        let (text, quotas) = listing(mount).await?;
        let none = "There are no quotas; set one with: raid5-admin quota set DIR SIZE";
        Ok(Report::new(
            if quotas.is_empty() { none.to_owned() } else { text },
            json!({ "quotas": quotas }),
        ))
    }
}

/// As a table, and as JSON.
pub async fn listing(mount: &Mount) -> Result<(String, Vec<Value>)> {
    let (mut rows, mut objects) = (Vec::new(), Vec::new());
    for QuotaReport { subject, path, limit, used } in ask(mount.service.quotas(context())).await? {
        let (kind, id, name) = match subject {
            Subject::Directory(id) => (
                "directory",
                id.0,
                path.map(|path| format!("{}/{}", mount.path(), printable(&path))),
            ),
            Subject::User(uid) => ("user", uid.into(), Some(user_name(uid))),
            Subject::Group(gid) => {
                let group = Group::from_gid(Gid::from_raw(gid)).ok().flatten();
                (
                    "group",
                    gid.into(),
                    Some(group.map_or(gid.to_string(), |it| printable(it.name.as_bytes()))),
                )
            }
        };
        let [max_bytes, max_files] =
            [limit.bytes, limit.files].map(|limit| Some(limit).filter(|limit| *limit != u64::MAX));
        let (bytes, files) = (used.map(|it| it.bytes), used.map(|it| it.files));
        let (size, number) = (|bytes| Size(bytes).to_string(), |count: u64| count.to_string());
        let or =
            |text: Option<String>, otherwise: &str| text.unwrap_or_else(|| otherwise.to_owned());
        rows.push([
            kind.to_owned(),
            or(name.clone(), "(gone)"),
            or(bytes.map(size), "counting"),
            or(max_bytes.map(size), "none"),
            or(files.map(number), "counting"),
            or(max_files.map(number), "none"),
        ]);
        objects.push(json!({ "kind": kind, "id": id, "name": name, "bytes": bytes, "max_bytes": max_bytes, "files": files, "max_files": max_files }));
    }
    Ok((table(["quota of", "name", "used", "limit", "files", "limit"], rows), objects))
}
