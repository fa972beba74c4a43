//! Keeps the volume's settings, and has the layers below obey them.

use std::time::Duration;

use super::state::Leader;
use crate::fs::Result;
use crate::protocol::Features;
use crate::share::wire::{Origin, Setting, Settings};
use crate::text::one_line;

/// The oldest makes way if nobody takes them.
const MAX_NEWS: usize = 32;

impl Leader {
    pub fn settings(&self) -> Settings {
        Settings(self.fs.settings())
    }

    /// The longest that anything stays in the trash. What a mount that is away once asked for
    /// shortens nothing.
    pub fn trash_limit(&self) -> Option<Duration> {
        let settings = self.settings();
        match settings.in_force(Setting::Trash).1 {
            Origin::Mount(name) if self.mounts().iter().all(|mount| mount.name != name) => None,
            _ => settings.time(Setting::Trash),
        }
    }

    /// What [`Leader::set`] would make of the settings.
    pub fn settings_after(&self, setting: Setting, text: Option<&str>) -> Settings {
        let mut settings = self.settings();
        match text {
            Some(text) => settings.set(setting, text),
            None => settings
                .reset(setting, &Vec::from_iter(self.mounts().into_iter().map(|it| it.name))),
        }
        settings
    }

    /// Sets a value durably. With `None`, the flags of the present mounts decide again.
    pub async fn set(&self, setting: Setting, text: Option<&str>) -> Result<()> {
        self.fs.require_changeable()?;
        {
            let _turn = self.table_turn.lock().await;
            self.adopt(self.settings_after(setting, text)).await?;
        }
        self.fs.commit().await
    }

    /// Stores and applies `new`. The caller holds `table_turn`.
    pub(super) async fn adopt(&self, new: Settings) -> Result<()> {
        let old = self.settings();
        if new == old {
            return Ok(());
        }
        self.fs.store_settings(&new.0).await?;
        self.apply_settings();
        for setting in Setting::ALL {
            let ((before, _), (now, origin)) = (old.in_force(setting), new.in_force(setting));
            let why = match origin {
                _ if setting.agree(before, now) => continue,
                Origin::Set => "by raid5-admin set".to_owned(),
                Origin::Mount(mount) => format!("as {} asks", one_line(&mount)),
                Origin::Default => "as no mount asks for it any more".to_owned(),
            };
            self.tell(format!("{setting} has changed from {before} to {now}, {why}"));
        }
        Ok(())
    }

    pub(in crate::share) fn apply_settings(&self) {
        let settings = self.settings();
        let may_compress = self.active_features().contains(Features::COMPRESSION);
        self.fs.set_compression(settings.compression().filter(|_| may_compress));
        self.fs.keep_trash(settings.time(Setting::Trash));
        self.maintenance()
            .set_spare_after(settings.time(Setting::SpareAfter).unwrap_or(Duration::MAX));
    }

    pub(super) fn tell(&self, message: String) {
        log::info!("{message}");
        let news = &mut self.state.lock().news;
        news.drain(..(news.len() + 1).saturating_sub(MAX_NEWS));
        news.push(message);
    }

    /// The changes of settings and features since the last call, in words.
    pub fn take_news(&self) -> Vec<String> {
        std::mem::take(&mut self.state.lock().news)
    }
}
