//! The `drop-lost` command.

use std::sync::Arc;

use raid5_core::cli::control::{ControlResult, Failure, Severity};
use raid5_core::fs::{Amputated, Amputation, DropError, FsError};
use raid5_core::text::counted;

use super::{History, explain};

impl History {
    pub async fn drop_lost(self: Arc<Self>, token: Option<u64>) -> ControlResult<Amputation> {
        // The kernel must be told whenever it happens, also after its caller has given up.
        let work = self.fs.array().clone().spawn(async move {
            let _turn = self.turn.lock().await;
            let _recalled = self.leader.recall_all().await.map_err(explain)?;
            let Amputated { report, names } = self.fs.drop_lost(token).await.map_err(refusal)?;
            if token.is_some() && report.nodes > 0 {
                let (nodes, files) =
                    (counted(report.nodes, "lost node"), counted(report.dropped.count, "file"));
                self.monitor.note(
                    Severity::Warning,
                    &format!("drop-lost has cut out {nodes}, and dropped {files}"),
                );
                report
                    .dropped
                    .first
                    .iter()
                    .for_each(|path| log::warn!("dropped: {}", path.escape_ascii()));
                self.kernel.drop_names(names).await;
                self.kernel.drop_inodes(self.fs.held()).await;
            }
            self.losses.walk_soon();
            self.losses.catch_up().await;
            Ok(report)
        });
        let interrupted =
            || Err(Failure::new(Failure::INTERRUPTED, "the volume is being unmounted"));
        work.await.ok().flatten().unwrap_or_else(interrupted)
    }
}

fn refusal(error: DropError) -> Failure {
    match error {
        DropError::Fs(error @ FsError::ReadOnly) => explain(error),
        error => error.into(),
    }
}
