//! Commands about one block or one file.

use std::fmt::Write;
use std::path::Path;

use anyhow::Result;
use raid5_core::block::BLOCK_SIZE;
use raid5_core::cli::control::{Failure, InodeReport};
use raid5_core::format::VirtualBlock;
use raid5_core::fs::{FileExtent, Time};
use raid5_core::maintenance::{Condition, Corruption, StripeMember};
use raid5_core::protocol::wire::context;
use serde_json::json;

use crate::client::{Mount, ask};
use crate::output::{Report, failure, fields, table};

fn hex(bytes: &[u8], separator: &str) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect::<Vec<_>>().join(separator)
}

fn hex_dump(data: &[u8]) -> String {
    let mut text = String::new();
    for (line, bytes) in data.chunks(16).enumerate() {
        let letters: String = bytes
            .iter()
            .map(|&byte| if (b' '..=b'~').contains(&byte) { byte as char } else { '.' })
            .collect();
        let _ = writeln!(text, "{:04x}  {}  |{letters}|", line * 16, hex(bytes, " "));
    }
    text
}

pub async fn verify(mount: &Mount, block: VirtualBlock) -> Result<Report> {
    let stripe = ask(mount.service.inspect(context(), block)).await?;
    let row = |member: &StripeMember| {
        let holds = member.block.map_or("parity".to_owned(), |block| format!("block {block}"));
        let condition = format!("{:?}", member.condition).to_lowercase();
        [member.server.to_string(), holds, condition, member.stamp.clone().unwrap_or_default()]
    };
    let count = |conditions: &[Condition]| {
        stripe.members.iter().filter(|member| conditions.contains(&member.condition)).count()
    };
    let (damaged, unreachable) =
        (count(&[Condition::Damaged, Condition::Stale]), count(&[Condition::Unreachable]));
    let verdict = match (damaged, unreachable) {
        (0, 0) => "The stripe is sound.",
        (0, _) => "Part of the stripe could not be checked; see: raid5-admin status",
        _ if stripe.recoverable => "The stripe is damaged; repair it with: raid5-admin scrub",
        _ => {
            "The stripe has more faults than parity covers; find the files with: raid5-admin scrub"
        }
    };
    let text =
        table(["server", "holds", "condition", "stamp"], stripe.members.iter().map(row)) + verdict;
    let json = json!({ "block": block, "damaged": damaged, "recoverable": stripe.recoverable, "members": stripe.members });
    Ok(Report::new(text, json).succeeds_if(damaged + unreachable == 0))
}

pub async fn show_block(mount: &Mount, block: VirtualBlock) -> Result<Report> {
    let stripe = ask(mount.service.inspect(context(), block)).await?;
    let member = stripe.members.iter().find(|member| member.block == Some(block));
    let (member, data) = member.zip(stripe.data).ok_or_else(|| {
        failure(
            Failure::SERVER_UNAVAILABLE,
            format!("the server of block {block} is away; see: raid5-admin status"),
        )
    })?;
    let mut json = json!(member);
    let text = fields(&json) + "\n" + &hex_dump(&data);
    json["data"] = json!(hex(&data, ""));
    Ok(Report::new(text, json))
}

pub async fn corrupt(mount: &Mount, block: VirtualBlock, corruption: Corruption) -> Result<Report> {
    let server = ask(mount.service.corrupt(context(), block, corruption)).await?;
    let what = if corruption.parity { "the parity of block" } else { "block" };
    Ok(Report::new(
        format!("Damaged {what} {block} on server {server}."),
        json!({ "block": block, "server": server }),
    ))
}

pub async fn locate(mount: &Mount, path: &Path, offset: u64) -> Result<Report> {
    let place = ask(mount.service.locate(context(), mount.inode(path, true)?, offset)).await?;
    let parity: Vec<_> = place.parity_servers.iter().map(|id| format!("server {id}")).collect();
    let note = if place.inline {
        "\nThe file is tiny, and shares that block with other files' metadata."
    } else {
        ""
    };
    let text = format!(
        "Byte {offset} is in block {} on server {}, with parity on {}.{note}",
        place.block,
        place.server,
        parity.join(" and ")
    );
    Ok(Report::new(text, place))
}

pub async fn show_inode(mount: &Mount, path: &Path) -> Result<Report> {
    let InodeReport { attr, extents, more_extents } =
        ask(mount.service.inode(context(), mount.inode(path, false)?)).await?;
    let attr = raid5_core::fs::Attr { mode: attr.permissions(), ..attr };
    let mut json = json!(attr);
    let mut shown = json.clone();
    shown["mode"] = json!(format!("{:04o}", attr.mode));
    for (key, Time { secs, nanos }) in
        [("accessed", attr.accessed), ("modified", attr.modified), ("changed", attr.changed)]
    {
        shown[key] = json!(format!("{secs} s + {nanos} ns"));
    }
    let row = |FileExtent { offset, extent }: &FileExtent| {
        let bytes = u64::from(extent.len) * BLOCK_SIZE as u64;
        [offset.to_string(), bytes.to_string(), extent.start.to_string(), extent.birth.to_string()]
    };
    let mut text = fields(&shown);
    if !extents.is_empty() {
        let more = if more_extents { "and more" } else { "" };
        let _ = write!(
            text,
            "\n{}{more}",
            table(["offset", "bytes", "first block", "birth"], extents.iter().map(row))
        );
    }
    let extent = |FileExtent { offset, extent }: &FileExtent| json!({ "offset": offset, "block": extent.start, "blocks": extent.len, "birth": extent.birth.to_string() });
    json["extents"] = extents.iter().map(extent).collect();
    json["more_extents"] = json!(more_extents);
    Ok(Report::new(text, json))
}
