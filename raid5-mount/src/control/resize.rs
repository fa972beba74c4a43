//! The jobs that change the servers or the level.

use raid5_core::array::{Level, Progress, ServerId};
use raid5_core::block::BLOCK_SIZE;
use raid5_core::control::{Answer, Findings};
use raid5_core::fs::Fs;

use super::service::text;

pub async fn add(
    fs: &Fs,
    address: String,
    spare: bool,
    show: impl Fn(Progress),
) -> Answer<Findings> {
    let added = Some(fs.array().add_server(address, spare).await.map_err(text)?);
    let findings = if spare { Findings::default() } else { finish(fs, show).await? };
    Ok(Findings { added, ..findings })
}

pub async fn remove(fs: &Fs, id: ServerId, show: impl Fn(Progress)) -> Answer<Findings> {
    fs.array().remove_server(id, used_blocks(fs).await?).await.map_err(text)?;
    finish(fs, show).await
}

pub async fn reshape(
    fs: &Fs,
    level: Level,
    width: Option<u8>,
    show: impl Fn(Progress),
) -> Answer<Findings> {
    fs.array().reshape(level, width, used_blocks(fs).await?).await.map_err(text)?;
    finish(fs, show).await
}

/// With what was just deleted counted as free.
async fn used_blocks(fs: &Fs) -> Answer<u64> {
    fs.commit().await.map_err(text)?;
    Ok(fs.settled_usage().await.used / BLOCK_SIZE as u64)
}

async fn finish(fs: &Fs, show: impl Fn(Progress)) -> Answer<Findings> {
    let stripes = fs.array().await_reshape(show).await.map_err(text)?;
    Ok(Findings { stripes, ..Findings::default() })
}
