//! `replicate`: brings a replica up to date, and goes on where a broken connection has stopped.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, bail};
use raid5_core::block::VolumeId;
use raid5_core::cli::config::{Size, UsageError};
use raid5_core::cli::control::{Failure, MountEntry};
use raid5_core::fs::backup::{BackupError, BackupState, KnownSnapshot, Retention, SendRequest};
use raid5_core::fs::{Gaps, Hold, SnapshotId, Time};
use raid5_core::protocol::wire::context;
use raid5_core::text::one_line;
use serde::Deserialize;
use serde_json::json;
use tokio::time::sleep;

use super::peer::{Address, Peer, Unanswered};
use super::receive::{Description, Settlement};
use super::send::{Outlet, Unwritten, carry};
use crate::client::{Mount, ask};
use crate::output::{Report, code_of, counted, printable};

/// The pauses, in seconds, between tries that get no further.
const PAUSES: [u64; 6] = [1, 2, 5, 15, 30, 60];
/// A target that takes nothing for so long counts as cut off.
const STALL_TIME: Duration = Duration::from_secs(600);
/// At its end, a target reads all the metadata that a stream has brought.
const CHECK_TIME: Duration = Duration::from_secs(6 * 3600);
const MIN_LIMIT: u64 = 10 << 10;

#[derive(clap::Args)]
pub struct Replicate {
    /// Where the replica is mounted, here or on a machine that ssh reaches
    #[arg(value_name = "[HOST:]MOUNT")]
    target: Address,
    /// Send no more than this in a second, such as 2M
    #[arg(long, value_name = "SIZE")]
    limit: Option<Size>,
    /// The command that reaches HOST, with its options
    #[arg(long, value_name = "COMMAND", default_value = "ssh")]
    ssh: String,
    /// Run raid5-admin on HOST through sudo
    #[arg(long)]
    sudo: bool,
    /// Go on if the target has files, or is a replica of another. Its files are kept in a snapshot
    #[arg(long)]
    make_replica: bool,
    /// Go on if this volume is encrypted and the target is not
    #[arg(long)]
    unencrypted: bool,
    /// Send the present whole, and build on nothing that the target has
    #[arg(long)]
    full: bool,
    /// The target keeps a snapshot of each of so many hours
    #[arg(long, value_name = "N", default_value = "24")]
    keep_hourly: u16,
    /// And of so many days
    #[arg(long, value_name = "N", default_value = "30")]
    keep_daily: u16,
    /// And of so many weeks
    #[arg(long, value_name = "N", default_value = "52")]
    keep_weekly: u16,
    /// Send nothing, and stop keeping a snapshot for this target
    #[arg(long, conflicts_with = "make_replica")]
    forget: bool,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Receipt {
    bytes: u64,
    saved: Option<String>,
    lost_files: Vec<String>,
    has_gaps: bool,
    thinned: Vec<String>,
}

struct Run<'a> {
    mount: &'a Mount,
    options: &'a Replicate,
    peer: Peer,
    /// The last snapshot to send, and when that had the files as they were.
    goal: Option<(KnownSnapshot, Time)>,
    sent: Vec<String>,
    /// The sum of those so far.
    receipt: Receipt,
    is_damaged: bool,
    /// The snapshot that is being sent is an older one. If that does not fit, the goal still may.
    is_before_goal: bool,
    skips_to_goal: bool,
}

fn may_pass(error: &anyhow::Error) -> bool {
    let passing = [
        Failure::DAMAGED,
        Failure::DEPOSED,
        Failure::INTERRUPTED,
        Failure::NO_LEADER,
        Failure::TIMED_OUT,
    ];
    error.is::<Unanswered>() || error.is::<Unwritten>() || passing.contains(&code_of(error))
}

impl Replicate {
    /// Where the target is one of two mounts, the other.
    pub fn source(&self) -> Result<Option<PathBuf>> {
        let mut mounts = MountEntry::all()?;
        let target = mounts.iter().position(|it| it.path == Path::new(&self.target.name()));
        let others = target
            .map(|target| mounts.remove(target))
            .map(|_| mounts)
            .filter(|others| others.len() == 1);
        Ok(others.map(|others| others[0].path.clone()))
    }

    pub async fn run(self, mount: &Mount) -> Result<Report> {
        mount.require_recent().await?;
        let name = self.target.name();
        if self.forget {
            ask(mount.service.forget_target(context(), name.clone())).await?;
            return Ok(Report::new(
                format!("No snapshot is kept for {name} any more."),
                json!({ "forgotten": name }),
            ));
        }
        if self.limit.is_some_and(|limit| limit.0 < MIN_LIMIT) {
            bail!(UsageError(
                "--limit takes the bytes of a second, from 10K up, such as 2M".to_owned()
            ));
        }
        let ssh = self.ssh.split_whitespace().map(str::to_owned).collect();
        let peer = Peer { address: self.target.clone(), ssh, uses_sudo: self.sudo };
        let mut known: Description = peer.ask(&["--describe"]).await?;
        let mut run = Run {
            mount,
            options: &self,
            peer,
            goal: None,
            sent: Vec::new(),
            receipt: Receipt::default(),
            is_damaged: false,
            is_before_goal: false,
            skips_to_goal: false,
        };
        let (mut outcome, mut pauses) = (run.attempt(&known).await, PAUSES.iter());
        while let Err(error) = outcome {
            let is_worth_it = may_pass(&error) || run.makes_room(&error, &known).await;
            let Some(pause) = pauses.next().filter(|_| is_worth_it) else { return Err(error) };
            log::warn!("trying again in {pause} s, after this: {error}");
            sleep(Duration::from_secs(*pause)).await;
            outcome = async {
                let now = run.peer.ask(&["--describe"]).await?;
                if std::mem::replace(&mut known, now) != known {
                    pauses = PAUSES.iter();
                }
                run.attempt(&known).await
            }
            .await;
        }
        Ok(run.report())
    }
}

impl Run<'_> {
    async fn state(&self) -> Result<BackupState> {
        Ok(ask(self.mount.service.backup_state(context())).await?.0)
    }

    async fn choose_goal(&self, target: &Description) -> Result<(KnownSnapshot, Time)> {
        self.mount.start_writing_mapped_pages();
        let present = async |anew| {
            let (now, name) =
                (Time::now(), ask(self.mount.service.snapshot_present(context(), anew)).await?);
            let BackupState { snapshots, replica, .. } = self.state().await?;
            let snapshot = snapshots
                .into_iter()
                .find(|it| it.name == name)
                .ok_or(Failure::from(BackupError::Withdrawn))?;
            anyhow::Ok((snapshot, replica.map_or(now, |replica| replica.time)))
        };
        let goal = present(self.options.full).await?;
        let id = goal.0.id.to_string();
        // Only a stream makes the target show it, or fills its gaps.
        let is_wanting = target
            .snapshots
            .get(&id)
            .is_some_and(|gaps| !gaps.is_empty() || target.shown != Some(id.clone()));
        if is_wanting { present(true).await } else { Ok(goal) }
    }

    /// Fails if nothing should be sent to `target`, which is that `volume`.
    async fn check_target(&self, target: &Description, volume: VolumeId) -> Result<()> {
        let (state, name) = (self.state().await?, self.peer.address.name());
        if volume == state.volume {
            bail!(Failure::new(
                Failure::REFUSED,
                "the target is this very volume; name the source with --mount DIR, and another as the target"
            ));
        }
        if target.has_own_files && !self.options.make_replica {
            let is_related =
                state.snapshots.iter().any(|it| target.snapshots.contains_key(&it.id.to_string()));
            let why = match state.replica {
                Some(replica) if replica.source == volume => "it is the source of this replica; run replicate there, with this mount as its target".to_owned(),
                _ if is_related => "it takes changes, and may have newer work than this volume; to fetch that, run replicate there, with this mount as its target. \
                                    --make-replica sets the work of the target aside in a snapshot".to_owned(),
                _ => BackupError::InUse.to_string(),
            };
            bail!(Failure::new(
                Failure::REFUSED,
                format!("nothing is sent to {}: {why}", one_line(&name))
            ));
        }
        if !target.is_encrypted
            && !self.options.unencrypted
            && self.mount.status().await?.is_encrypted
        {
            let why = "this volume is encrypted and the target is not; make the target with `init --encrypt`, or add --unencrypted";
            bail!(Failure::new(
                Failure::REFUSED,
                format!("nothing is sent to {}: {why}", one_line(&name))
            ));
        }
        Ok(())
    }

    async fn attempt(&mut self, target: &Description) -> Result<()> {
        let (volume, name) =
            (VolumeId(u128::from_str_radix(&target.volume, 16)?), self.peer.address.name());
        self.check_target(target, volume).await?;
        if self.goal.is_none() {
            self.goal = Some(self.choose_goal(target).await?);
        }
        let ((goal, time), own) =
            (self.goal.clone().expect("just chosen"), self.state().await?.snapshots);
        let earlier = own
            .iter()
            .flat_map(|it| &it.holds)
            .filter(|hold| hold.target == volume)
            .min_by_key(|hold| hold.is_pending);
        let (since, has_good_copy) =
            earlier.map_or((Time::now(), false), |hold| (hold.time, hold.has_good_copy));
        let mut hold = Hold { target: volume, name, time: since, has_good_copy, is_pending: false };
        let Some(last) = own.iter().position(|it| it.id == goal.id) else {
            self.goal = None;
            bail!(Failure::from(BackupError::Withdrawn));
        };
        let own = &own[if self.options.full { last } else { 0 }..=last];
        let common = own.iter().rposition(|it| target.snapshots.contains_key(&it.id.to_string()));
        if common == Some(own.len() - 1) && target.shown != Some(goal.id.to_string()) {
            bail!(Failure::new(
                Failure::REFUSED,
                "the target has the newest snapshot of this replica, and shows another; try again when a newer one has arrived here"
            ));
        }
        let mut base = common.map(|at| &own[at]);
        let mut gaps =
            base.map(|base| target.snapshots[&base.id.to_string()].clone()).unwrap_or_default();
        let due = &own[common.map_or(0, |at| at + 1)..];
        for snapshot in
            due.iter().filter(|it| !self.skips_to_goal || it.id == goal.id).collect::<Vec<_>>()
        {
            self.is_before_goal = snapshot.id != goal.id;
            match self.hold(snapshot, Hold { is_pending: true, ..hold.clone() }).await {
                // It has been deleted meanwhile. If it was the goal, the next try chooses another.
                Err(error) if code_of(&error) == Failure::NOT_FOUND && snapshot.id != goal.id => {
                    continue;
                }
                Err(error) if code_of(&error) == Failure::NOT_FOUND => {
                    bail!(Failure::from(BackupError::Withdrawn))
                }
                held => held?,
            }
            let ids = (snapshot.id.to_string(), base.map(|base| base.id.to_string()));
            let begun =
                target.incoming.as_ref().filter(|it| (&it.id, &it.base) == (&ids.0, &ids.1));
            let (from, after) =
                (base.map(|base| base.name.clone()), begun.map(|it| it.after.clone()));
            self.send(SendRequest {
                from,
                name: snapshot.name.clone(),
                after,
                whole: std::mem::take(&mut gaps),
            })
            .await?;
            if self.receipt.has_gaps {
                gaps = self
                    .peer
                    .ask::<Description>(&["--describe"])
                    .await?
                    .snapshots
                    .remove(&ids.0)
                    .unwrap_or_default();
            } else if !target.is_damaged {
                (hold.time, hold.has_good_copy) = (snapshot.time, true);
            }
            self.hold(snapshot, hold.clone()).await?;
            base = Some(snapshot);
        }
        (self.receipt.has_gaps, self.is_damaged) = (!gaps.is_empty(), target.is_damaged);
        // Otherwise the old snapshots may have the only good copies of some files.
        if gaps.is_empty() && !target.is_damaged {
            self.hold(&goal, Hold { time, has_good_copy: true, ..hold }).await?;
            self.settle(goal.id, time).await?;
        }
        Ok(())
    }

    /// Has the target thin its snapshots, and says whether any went.
    async fn settle(&mut self, id: SnapshotId, time: Time) -> Result<bool> {
        let Replicate { keep_hourly: hourly, keep_daily: daily, keep_weekly: weekly, .. } =
            *self.options;
        let settlement =
            Settlement { id: id.to_string(), time, retention: Retention { hourly, daily, weekly } };
        let thinned =
            self.peer.ask::<Receipt>(&["--settle", &json!(settlement).to_string()]).await?.thinned;
        let has_thinned = !thinned.is_empty();
        self.receipt.thinned.extend(thinned);
        Ok(has_thinned)
    }

    /// A target that is full gets no further until it is thinned, or is sent less.
    async fn makes_room(&mut self, error: &anyhow::Error, target: &Description) -> bool {
        let shown = target.shown.as_ref().and_then(|id| target.snapshots.get(id));
        let is_whole = shown.is_some_and(Gaps::is_empty) && !target.is_damaged;
        if code_of(error) != Failure::NO_SPACE {
            return false;
        }
        if is_whole && self.settle(SnapshotId(0), Time::default()).await.unwrap_or(false) {
            return true;
        }
        let can_skip = self.is_before_goal && !std::mem::replace(&mut self.skips_to_goal, true);
        if can_skip {
            log::warn!("the older snapshots do not fit the target, so only the newest is sent");
        }
        can_skip
    }

    async fn hold(&self, snapshot: &KnownSnapshot, hold: Hold) -> Result<()> {
        ask(self.mount.service.hold(context(), snapshot.name.clone(), hold)).await
    }

    async fn send(&mut self, request: SendRequest) -> Result<()> {
        let name = printable(&request.name);
        let (call, file) =
            self.peer.start(if self.options.make_replica { &["--make-replica"] } else { &[] })?;
        let outlet = Outlet {
            file,
            limit: self.options.limit.map(|limit| limit.0),
            patience: Some(STALL_TIME),
        };
        let receipt: Receipt = match carry(self.mount, request, outlet).await {
            Ok(_) => call.answer(CHECK_TIME).await?,
            // The target knows best why it takes no more. It also gets the time to keep what it has.
            Err(error) => match call.answer::<Receipt>(Duration::from_secs(30)).await {
                Err(cause) if error.is::<Unwritten>() => return Err(cause),
                _ => return Err(error),
            },
        };
        self.sent.push(name);
        let (bytes, saved) = (
            self.receipt.bytes.saturating_add(receipt.bytes),
            self.receipt.saved.take().or(receipt.saved),
        );
        self.receipt =
            Receipt { bytes, saved, thinned: std::mem::take(&mut self.receipt.thinned), ..receipt };
        Ok(())
    }

    fn report(self) -> Report {
        let (Receipt { bytes, saved, lost_files, has_gaps, thinned }, target) =
            (self.receipt, self.peer.address.name());
        let json = json!({ "target": target, "sent": self.sent, "bytes": bytes, "thinned": thinned, "saved": saved, "lost_files": lost_files, "has_gaps": has_gaps, "target_damaged": self.is_damaged });
        let text = match self.sent.len() as u64 {
            0 => format!("{target} has everything already."),
            count => {
                format!("Sent {} to {target}, in {}.", counted(count, "snapshot"), Size(bytes))
            }
        };
        let gaps = format!(
            "The copy is not a good one, as it has zeros for lost data; restore or delete these files: {}",
            lost_files.join(", ")
        );
        Report::new(text, json)
            .followed_by(
                saved.map(|saved| format!("The files that it had are in its snapshot {saved}. To undo this, run promote there, and roll back to that.")),
            )
            .followed_by((!thinned.is_empty()).then(|| {
                format!("Deleted {} there.", counted(thinned.len() as u64, "old snapshot"))
            }))
            .followed_by(has_gaps.then_some(gaps))
            .followed_by(self.is_damaged.then(|| "The copy is not a good one, as the target has lost data. Run this once with --full, and then delete the snapshots that status names there.".to_owned()))
            .succeeds_if(!has_gaps && !self.is_damaged)
    }
}
