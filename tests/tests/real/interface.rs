//! What scripts rely on: commands, flags, configuration keys, JSON keys and metrics.
//!
//! The files in `tests/interface` list what releases have offered, and no line of theirs is ever
//! changed or removed. Only those in its folder `unreleased` may change.

use std::collections::BTreeSet;
use std::fs;
use std::process::Stdio;

use nix::sys::signal::Signal;
use raid5_tests::harness::web::{HTTP, get};
use raid5_tests::harness::*;
use serde_json::Value;

type Lines = BTreeSet<String>;

#[track_caller]
fn assert_pinned(found: &Lines, lists: &[&str]) {
    let pinned = Lines::from_iter(lists.iter().flat_map(|list| list.lines()).map(str::to_owned));
    let only = |these: &Lines, those| Vec::from_iter(these.difference(those).cloned()).join("\n");
    let (gone, new) = (only(&pinned, found), only(found, &pinned));
    assert!(gone.is_empty(), "these are pinned, so they must stay:\n{gone}\n");
    assert!(new.is_empty(), "add these to tests/interface/unreleased:\n{new}\n");
}

/// `inherited` are the flags of the commands above, which are not listed again.
fn flags(command: &str, inherited: &Lines, found: &mut Lines) {
    let (help, mut own) = (run(&format!("{command} -h")).succeeded(), inherited.clone());
    let section = |title: &str| {
        let lines = help.lines().skip_while(|line| *line != title).skip(1);
        let names = lines.take_while(|line| !line.is_empty());
        Vec::from_iter(names.filter_map(|line| line.trim().split("  ").next()))
    };
    let usage = help.lines().find_map(|line| line.strip_prefix("Usage: ")).unwrap();
    found.insert(usage.replace(" [OPTIONS]", ""));
    for flag in help.lines().map(str::trim).filter(|line| line.starts_with('-')) {
        let flag = flag.split("  ").next().unwrap();
        if own.insert(flag.to_owned()) {
            found.insert(format!("{command}: {flag}"));
        }
    }
    for name in section("Commands:").into_iter().filter(|name| *name != "help") {
        flags(&format!("{command} {name}"), &own, found);
    }
}

#[test]
fn commands_flags_and_configuration_keys_stay() {
    isolated(|| {
        let mut found = Lines::new();
        for program in ["raid5-server", "raid5-mount", "raid5-admin"] {
            flags(program, &Lines::new(), &mut found);
        }
        for section in ["", "[server]", "[snapshots]"] {
            fs::write("wrong.toml", format!("{section}\nxxx = 1")).unwrap();
            let refusal = run("raid5-server --config wrong.toml").stderr;
            let (_, keys) = refusal.split_once("the keys here are ").unwrap();
            found.extend(keys.split(", ").map(|key| format!("raid5.toml{section}: {key}")));
        }
        assert_pinned(
            &found,
            &[
                include_str!("../../interface/commands.txt"),
                include_str!("../../interface/0.2/commands.txt"),
                include_str!("../../interface/unreleased/commands.txt"),
            ],
        );
    });
}

fn keys(place: &str, value: &Value, found: &mut Lines) {
    match value {
        Value::Object(fields) => {
            fields.iter().for_each(|(key, value)| keys(&format!("{place}.{key}"), value, found))
        }
        Value::Array(items) if items.iter().any(Value::is_object) => {
            items.iter().for_each(|item| keys(&format!("{place}[]"), item, found))
        }
        _ => _ = found.insert(place.to_owned()),
    }
}

#[test]
fn json_keys_and_metrics_stay() {
    isolated(|| {
        let mut servers = Server::several(4, "--size 64M");
        servers.iter_mut().for_each(Server::start);
        let mount = Mount::new("raid", &format!("--trash 1h --http {HTTP}"));
        let mut cluster = Cluster { servers, mount: mount.clone() };
        let mut found = Lines::new();
        let mut ask = |command: &str, arguments: &str| {
            let answer = mount.admin(&format!("{command} {arguments} --json")).json();
            keys(&format!("{command}: "), &answer, &mut found);
        };
        ask("keygen", "new.key");
        ask("init", &keyed(&format!("--servers {}", cluster.addresses())));
        ask("plan", "a=1T,1T b=1T,1T c=4T");
        mount.start();
        sh("cd raid; seq 9999 | tee file edited one two > /dev/null; rm one two; sync file");
        ask("file slice", "raid/edited 1 1");
        ask("file mirror", "raid/edited");
        ask("file reverse", "raid/edited");
        ask("undelete --list", "");
        ask("undelete", "raid/one");
        ask("undelete --empty", "");
        ask("snapshot create", "old");
        ask("snapshot list", "");
        sh("touch raid/new");
        ask("snapshot diff", "old");
        ask("snapshot rollback --path", "raid/file old");
        ask("snapshot rollback", "old");
        ask("snapshot delete", "old");
        let copy = Mount::new("copy", "--config /dev/null --local disk0,disk1");
        copy.start();
        ask("replicate", &copy.point);
        mount.admin("snapshot create next").succeeded();
        let (send, receive) = (mount.admin_line("send next"), copy.admin_line("receive --json"));
        let mut described = copy.json("receive --describe");
        // Its keys are the identities of snapshots.
        described["snapshots"].take();
        let of_replica = [
            ("receive: ", serde_json::from_str(&sh(&format!("{send} | {receive}"))).unwrap()),
            ("receive --abort: ", copy.json("receive --abort")),
            ("receive --describe: ", described),
            ("status: .replica", copy.status()["replica"].clone()),
            ("promote: ", copy.json("promote")),
        ];
        copy.unmount();
        ask("quota set", "raid 1G");
        ask("usage", "");
        ask("quota list", "");
        ask("quota remove", "raid");
        ask("snapshot delete --dry-run", "next");
        ask("trim", "");
        ask("compact", "");
        ask("locate", "raid/file");
        ask("show inode", "raid/file");
        ask("show config", "");
        let block = mount.locate("raid/file", 0).0.to_string();
        for command in ["show block", "verify", "corrupt-block"] {
            ask(command, &block);
        }
        ask("verifyall", "");
        ask("corrupt-block", &block);
        ask("scrub", "");
        ask("drop-lost", "--dry-run");
        ask("stats", "");
        ask("set", "scrub off");
        ask("get", "");
        ask("upgrade", "");
        ask("hand-over", &scratch("raid"));
        ask("offline", "1");
        ask("online", "1");
        mount.await_state("healthy");
        ask("repair", "1");
        ask("replace", &format!("2 --to {}", cluster.start_blank(64)));
        ask("add", &cluster.start_blank(64));
        ask("reshape", "--level 6");
        ask("remove", "0");
        // A failure.
        ask("online", "99");

        ask("status --servers", &cluster.addresses());
        cluster.servers[1].signal(Signal::SIGSTOP);
        let mut held_up =
            command(&mount.admin_line("verifyall")).stdout(Stdio::null()).spawn().unwrap();
        let mut status = Value::Null;
        wait_until("the job shows", || {
            status = mount.status();
            !status["jobs"][0].is_null()
        });
        let metrics = get("/metrics").1;
        cluster.servers[1].signal(Signal::SIGCONT);
        held_up.wait().unwrap();
        ask("unmount", "");
        keys("status: ", &status, &mut found);
        of_replica.iter().for_each(|(place, answer)| keys(place, answer, &mut found));
        let types = metrics.lines().filter_map(|line| line.strip_prefix("# TYPE "));
        found.extend(types.map(|metric| format!("/metrics: {metric}")));
        assert_pinned(
            &found,
            &[
                include_str!("../../interface/output.txt"),
                include_str!("../../interface/0.2/output.txt"),
                include_str!("../../interface/unreleased/output.txt"),
            ],
        );
    });
}
