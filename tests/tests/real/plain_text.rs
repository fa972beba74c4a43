//! Names with control characters and markup stay text, wherever they are shown.

use std::fs;
use std::process::Command;

use raid5_tests::harness::web::*;
use raid5_tests::harness::*;

/// Something for a terminal, a log, a page, a metric's label and a shell each.
const NAME: &str = "<img src=x onerror=alert(1)>&lt;\"'\\\x1b[2J\n\u{9b}\u{202e}$(touch owned)";
const SHOWN: &str =
    r#"<img src=x onerror=alert(1)>&lt;"'\x5c\x1b[2J\x0a\xc2\x9b\xe2\x80\xae$(touch owned)"#;

#[track_caller]
fn assert_plain(text: &str) {
    let raw = ["\x1b", "\u{9b}", "\u{202e}", "[2J\n"].into_iter().find(|raw| text.contains(raw));
    assert_eq!(raw, None, "in: {text:?}");
}

/// Runs a program, with `NAME` in place of each `@`.
#[track_caller]
fn plainly(line: &str) -> Outcome {
    let words = Vec::from_iter(strings(line).iter().map(|word| word.replace('@', NAME)));
    let outcome = Outcome::of(Command::new(&words[0]).args(&words[1..]));
    assert_plain(&outcome.text());
    outcome
}

#[test]
fn names_stay_text_on_the_terminal_the_page_and_in_the_log() {
    isolated(|| {
        let record = r#"cd "$HOME"; printenv RAID5_MESSAGE RAID5_MOUNT RAID5_ADVICE >> told"#;
        let settings = format!("http = {HTTP:?}\non_health = '{record}'");
        fs::write("/etc/raid5/raid5.toml", settings).unwrap();
        let mount = "raid5-mount m@ --local a@,b@,c@";
        plainly(mount).succeeded();
        Pattern(1).write(format!("m{NAME}/f{NAME}"), MIB);
        for command in ["status", "show config", "file mirror m@/f@", "file slice m@/f@ 0 1"] {
            let text = plainly(&format!("raid5-admin {command}")).succeeded();
            assert!(text.contains(&format!("m{SHOWN}")), "{text}");
            plainly(&format!("raid5-admin --json {command}")).succeeded();
        }
        for mistake in [
            "raid5-admin locate x@",
            "raid5-admin --json locate x@",
            "raid5-admin --mount x@ status",
            "raid5-admin repair 1 --to x@",
            "raid5-admin file mirror m@/x@",
            "raid5-admin x@",
            "raid5-admin init --insecure --servers x@",
            "raid5-mount x --config x@",
            "raid5-mount x --http x@",
            "raid5-server --insecure --data m@",
        ] {
            let outcome = plainly(mistake);
            assert!(outcome.code != Some(0) && outcome.stderr.lines().count() == 1, "{outcome:?}");
        }

        let block = plainly("raid5-admin --json locate m@/f@ --offset 500K").json()["block"].take();
        for flags in ["", "--parity --force"] {
            plainly(&format!("raid5-admin corrupt-block {block} {flags}")).succeeded();
        }
        let lost = plainly("raid5-admin scrub").exited(1);
        assert!(lost.contains(&format!("m{SHOWN}/f{SHOWN}")), "{lost}");
        assert!(!get("/").1.contains("/f&lt;img"), "the page names a file");

        plainly("raid5-admin unmount").succeeded();
        fs::remove_dir_all(format!("b{NAME}")).unwrap();
        assert!(plainly(mount).succeeded().contains("is blank"));
        let status = plainly("raid5-admin --json status").json();
        assert_eq!(status["servers"][1]["address"], scratch(&format!("b{NAME}")));
        plainly("raid5-admin status").exited(1);

        let (point, address) = (scratch(&format!("m{SHOWN}")), scratch(&format!("b{SHOWN}")));
        let mut page = Browser::open();
        assert_eq!(page.texts("#mount"), [&*point]);
        assert_eq!(page.evaluate("document.title"), format!("degraded: {point}"));
        assert_eq!(page.texts(".address")[1], address);
        assert!(page.texts("#advice p")[0].contains(&address));
        assert_eq!(page.texts("#advice code"), ["raid5-admin repair 1", "raid5-admin status"]);
        assert!(page.texts(".event").iter().any(|event| event.contains(&address)));
        assert_eq!(page.evaluate("document.querySelectorAll('img').length"), 0);
        page.check_layouts("names");
        assert_eq!(
            scrape()[&format!("raid5_server_info server=1 address={address} state=blank")],
            1.0
        );
        ["/", "/metrics", "/health"].iter().for_each(|path| assert_plain(&get(path).1));

        plainly("raid5-admin unmount").succeeded();
        let (told, log) = (fs::read_to_string("told").unwrap(), Mount::new("", "").log());
        assert!(told.contains(&address) && told.contains(&point), "{told}");
        assert!(log.contains("beyond saving") && log.contains("is blank"), "{log}");
        assert_plain(&(told + &log));
        assert!(!fs::exists("owned").unwrap() && !fs::exists("/owned").unwrap());
    });
}
