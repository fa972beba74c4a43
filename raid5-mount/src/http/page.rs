//! The report as one page that needs nothing from anywhere else.
//!
//! Every string of the report enters the markup through [`escape`].

use raid5_core::cli::config::Size;
use raid5_core::cli::control::{Event, Measured, RunningJob, ServerStatus, Status};
use raid5_core::maintenance::{ServerState, VolumeState};
use raid5_core::text::{counted, printable};

const STYLE: &str = include_str!("page.css");
const SCRIPT: &str = include_str!("page.js");
const EVENTS_SHOWN: usize = 20;
/// From this many percent, a gauge of space warns.
const NEARLY_FULL: f64 = 90.0;

fn escape(text: &str) -> String {
    let entities = [('&', "&amp;"), ('<', "&lt;"), ('>', "&gt;"), ('"', "&quot;"), ('\'', "&#39;")];
    entities.iter().fold(text.to_owned(), |text, (letter, entity)| text.replace(*letter, entity))
}

/// Splits off the command that advice ends with. Only plain words are ever offered for pasting.
fn split_command(advice: &str) -> (&str, Option<&str>) {
    let is_plain = |letter: char| letter.is_ascii_alphanumeric() || " -".contains(letter);
    match advice.rfind(": raid5-").map(|at| (&advice[..=at], &advice[at + 2..])) {
        Some((cause, command)) if command.chars().all(is_plain) => (cause, Some(command)),
        _ => (advice, None),
    }
}

fn bar(tone: &str, percent: f64, label: &str) -> String {
    format!(
        r#"<div class="bar {tone}" role="img" aria-label="{percent:.0}% {label}"><i style="width:{percent:.1}%"></i></div>"#
    )
}

fn gauge(used: u64, size: u64) -> String {
    let percent = (100.0 * used as f64 / size.max(1) as f64).min(100.0);
    bar(if percent < NEARLY_FULL { "plain" } else { "warning" }, percent, "used")
}

/// Nothing, if it would be empty.
fn section(id: &str, heading: &str, content: String) -> String {
    if content.is_empty() {
        return content;
    }
    format!(
        "<section id=\"{id}\"><h2>{heading}</h2><div class=\"card\">{content}</div></section>\n"
    )
}

fn verdict(status: &Status) -> (&'static str, &'static str) {
    match status.state {
        _ if status.is_well() && status.warnings.is_empty() => ("good", "Nothing needs doing."),
        VolumeState::Healthy => ("warning", "Something needs your attention."),
        VolumeState::Degraded => ("warning", "Files read and write, with less protection."),
        VolumeState::Rebuilding => ("busy", "Files read and write while protection is restored."),
        VolumeState::Damaged => ("error", "Some files have lost data. The others read and write."),
        VolumeState::Unavailable => ("error", "Reads and writes cannot go on."),
    }
}

fn summary(status: &Status) -> String {
    let (tone, meaning) = verdict(status);
    let count = |state| status.servers.iter().filter(|server| server.state == state).count();
    let (online, spares) = (count(ServerState::Online), count(ServerState::Spare));
    let ready = if spares > 0 {
        format!(", and {}", counted(spares as u64, "spare"))
    } else {
        String::new()
    };
    format!(
        r#"<header class="card {tone}">
<div><p class="label">raid5 on <span id="mount">{mount}</span></p><h1 id="state">{state}</h1><p>{meaning}</p></div>
<div><p class="label">It can take</p><p class="figure" id="tolerance">{tolerance}</p><p>RAID-{level}, {online} of {servers} online{ready}</p></div>
<div><p class="label">Space</p>{gauge}<p id="capacity">{capacity}</p></div>
</header>"#,
        mount = escape(&status.mount),
        state = status.state,
        tolerance = status.tolerance(),
        level = status.level,
        servers = counted((status.servers.len() - spares) as u64, "server"),
        gauge = gauge(status.space.used, status.space.total),
        capacity = escape(&status.capacity()),
    )
}

fn advice(advice: &str) -> String {
    let (cause, command) = split_command(advice);
    let command = command.map(|command| format!("<code>{}</code>", escape(command)));
    format!(r#"<div class="item"><p>{}</p>{}</div>"#, escape(cause), command.unwrap_or_default())
}

fn job(job: &RunningJob) -> String {
    format!(
        r#"<div class="item"><p class="spread"><b>{}</b> <span>{}</span></p>{}</div>"#,
        escape(&job.title),
        job.outlook(),
        bar("busy", job.percent() as f64, "done")
    )
}

fn server(server: &ServerStatus) -> String {
    let tone = match server.state {
        ServerState::Online if server.leaving => "busy",
        ServerState::Online => "good",
        ServerState::Offline => "warning",
        _ if server.advice.is_some() => "error",
        _ if server.progress.is_some() => "busy",
        _ => "plain",
    };
    let rate = server.load_per_second;
    format!(
        r#"<tr><th scope="row"><b>{id}</b> <span class="address">{address}</span></th>
<td class="state"><span class="pill {tone}">{state}</span></td>
<td class="space">{used} of {size}{gauge}</td>
<td data-label="Reading">{read}/s</td><td data-label="Writing">{written}/s</td>
<td data-label="Requests">{requests}/s</td><td data-label="Bad blocks" class="{damage}">{errors}</td></tr>"#,
        id = server.id,
        address = escape(&printable(server.address.as_bytes())),
        state = server.standing(),
        used = Size(server.used),
        size = Size(server.size),
        gauge = gauge(server.used, server.size),
        read = Size(rate.bytes_read),
        written = Size(rate.bytes_written),
        requests = rate.requests,
        damage = if server.checksum_errors > 0 { "warning" } else { "" },
        errors = server.checksum_errors,
    )
}

fn servers(status: &Status) -> String {
    let header = ["Server", "State", "Space", "Reading", "Writing", "Requests", "Bad blocks"];
    let header = header.map(|name| format!("<th>{name}</th>")).concat();
    let group = |(machine, servers): (Option<&str>, Vec<&ServerStatus>)| {
        let heading = |name| {
            format!(
                r#"<tr class="machine"><th scope="rowgroup" colspan="7">{}</th></tr>"#,
                escape(name)
            )
        };
        let rows: String =
            machine.map(heading).into_iter().chain(servers.into_iter().map(server)).collect();
        format!("<tbody>{rows}</tbody>")
    };
    let groups: String = status.by_machine().into_iter().map(group).collect();
    format!("<table><thead><tr>{header}</tr></thead>{groups}</table>")
}

fn usage(Measured { time, parts }: &Measured) -> String {
    let parts = parts.parts().map(|(name, size)| format!("{name} {size}")).join(", ");
    advice(&format!("At {time}: {parts}."))
}

fn event(event: &Event) -> String {
    let (severity, time, message) = (event.severity, escape(&event.time), escape(&event.message));
    format!(r#"<p class="event {severity}"><time>{time}</time> <span>{message}</span></p>"#)
}

/// Only a script that bears `nonce` will run.
pub fn render(status: &Status, nonce: &str) -> String {
    let care = [
        status.settings_line(),
        status.encryption_line(),
        status.scrub_line(),
        status.upgrade_note(),
    ];
    let care = status.backup_lines().into_iter().map(Some).chain(care);
    let survival =
        status.survives.iter().flat_map(|it| [it.sentence()].into_iter().chain(it.warning_lines()));
    let sections = [
        section("advice", "What to do", status.advice.iter().map(|text| advice(text)).collect()),
        section(
            "warnings",
            "Warnings",
            status.warnings.iter().map(|warning| advice(&warning.message)).collect(),
        ),
        section("jobs", "In progress", status.jobs.iter().map(job).collect()),
        section("servers", "Servers", servers(status)),
        section("survives", "What it survives", survival.map(|text| advice(&text)).collect()),
        section(
            "mounts",
            "Mounts",
            status.mount_lines().iter().map(|text| format!("<p>{}</p>", escape(text))).collect(),
        ),
        section("usage", "What uses the space", status.usage.iter().map(usage).collect()),
        section("waste", "Unused space", status.waste().iter().map(|text| advice(text)).collect()),
        section(
            "care",
            "Settings and care",
            care.into_iter().flatten().map(|text| advice(&text)).collect(),
        ),
        section(
            "events",
            "Recent events",
            status.events.iter().take(EVENTS_SHOWN).map(event).collect(),
        ),
    ];
    format!(
        r#"<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{state}: {mount}</title>
<link rel="icon" href="data:,">
<noscript><meta http-equiv="refresh" content="5"></noscript>
<style>{STYLE}</style></head>
<body><p id="stale" class="card error" role="alert" hidden></p>
<main>{summary}
{sections}</main>
<footer>raid5 {version} · <a href="metrics">metrics</a> · <a href="health">health check</a></footer>
<script nonce="{nonce}">{SCRIPT}</script></body></html>
"#,
        state = status.state,
        mount = escape(&status.mount),
        summary = summary(status),
        sections = sections.concat(),
        version = env!("CARGO_PKG_VERSION"),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn name_cannot_pass_for_the_command_to_type() {
        let blank = "server 1 (/a: raid5-x; rm) is blank; run: raid5-admin repair 1";
        assert_eq!(split_command(blank).1, Some("raid5-admin repair 1"));
        let taken = "server 1 (/a: raid5-x; rm) serves another mount";
        assert_eq!(split_command(taken), (taken, None));
    }
}
