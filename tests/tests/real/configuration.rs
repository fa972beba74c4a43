//! The configuration file as people really save it.

use std::fs;
use std::net::TcpStream;

use raid5_tests::harness::*;

const PATH: &str = "/etc/raid5/raid5.toml";

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(unit).collect()
}

/// `text` as various editors and shells save it.
fn savings(text: &str) -> Vec<Vec<u8>> {
    let crlf = text.replace('\n', "\r\n");
    let marked = format!("\u{feff}{crlf}");
    vec![
        text.into(),
        text.trim_end().into(),
        text.replace('\n', "\r").into(),
        marked.clone().into(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(&crlf, u16::to_le_bytes),
        utf16(&crlf, u16::to_be_bytes),
        crlf.into(),
    ]
}

#[test]
fn every_encoding_gives_the_same_settings_and_the_same_line_numbers() {
    isolated(|| {
        let mount = Mount::new("raid", "");
        for saved in savings("# Größe\nlocal = ['~/dä', '~/b']\ncache = '48 MiB'\nio-timeout = 7\n")
        {
            fs::write(PATH, saved).unwrap();
            mount.start();
            let settings = mount.json("show config");
            assert!(
                settings["cache"] == 48 * MIB && settings["io_timeout_seconds"] == 7.0,
                "{settings}"
            );
            assert_eq!(mount.status()["servers"][0]["address"], *scratch("dä"));
            mount.unmount();
        }
        for saved in savings("# Größe\n\ncahce = '1G'\n") {
            fs::write(PATH, saved).unwrap();
            mount.try_start().refused(1, &[PATH, "line 3", "did you mean `cache`?"]);
        }
    });
}

#[test]
fn names_ipv6_missing_ports_units_and_relative_paths_make_one_volume() {
    isolated(|| {
        sh(&format!("mkdir conf && cp {KEY_FILE} conf/raid5.key"));
        let servers = [
            ("'::1'", "'10G'", "[::1]:8000"),
            ("'127.0.0.2'", "'10 GiB'", "127.0.0.2:8000"),
            ("8001", "10_737_418_240", "127.0.0.1:8001"),
            ("'[::1]:8002'", "' 10240m '", "[::1]:8002"),
        ];
        for (id, (listen, size, address)) in servers.into_iter().enumerate() {
            let server = format!("listen = {listen}\nsize = {size}\ndata = 'data{id}'");
            let path = format!("conf/{id}.toml");
            fs::write(&path, format!("key_file = 'raid5.key'\n[server]\n{server}")).unwrap();
            sh(&format!("raid5-server --config {path} > logs/server{id} 2>&1 &"));
            wait_until("the server listens", || TcpStream::connect(address).is_ok());
            wait_until("it has its directory", || fs::exists(format!("conf/data{id}")).unwrap());
        }
        let addresses = "::1,127.0.0.2,localhost:8001,[::1]:8002";
        run(&format!("raid5-admin init --key-file conf/raid5.key --servers {addresses}"))
            .succeeded();
        let written = fs::read_to_string(PATH).unwrap();
        assert!(written.contains(&format!("key_file = {:?}", scratch("conf/raid5.key"))));

        let listed = "servers = ['[::1]', ' 127.0.0.2', 'LocalHost:8001', '[::1]:8002']";
        fs::write("conf/mount.toml", format!("{listed}\nkey-file = 'raid5.key'")).unwrap();
        for flags in ["", "--config conf/mount.toml"] {
            let mount = Mount::new("raid", flags);
            mount.start();
            let status = mount.status();
            assert_eq!(status["state"], "healthy");
            (0..4).for_each(|id| assert_eq!(status["servers"][id]["size"], 10 * GIB));
            mount.unmount();
        }
    });
}

#[test]
fn each_mistake_is_named_with_its_file_line_and_cause() {
    isolated(|| {
        let mistakes: &[(&[u8], u32, &str)] = &[
            (b"keyfile = 'a'", 1, "did you mean `key_file`?"),
            (b"key = 'a'", 1, "did you mean `key_file`?"),
            (b"Servers = []", 1, "did you mean `servers`?"),
            (b"timeout = 3", 1, "did you mean `io_timeout`?"),
            (b"\n[sever]", 2, "did you mean `server`?"),
            (b"[server]\nlisen = 1", 2, "did you mean `listen`?"),
            (b"data = '/srv'", 1, "did you mean `data` under [server]?"),
            (b"[server]\n\nkey-file = 'a'", 3, "`key_file` above the first [section]?"),
            (b"zzzzzz = 1", 1, "the keys here are servers, local, key_file"),
            (b"key-file = 'a'\nkey_file = 'b'", 2, "duplicate"),
            (b"key-file = 'a'\ninsecure = true", 2, "contradict"),
            (b"servers = ['a']\nlocal = ['b']", 2, "`local` and `servers` contradict"),
            (b"\ncache = 10G", 2, "text goes in quotes"),
            (b"cache = '1,5G'", 1, "expected a size"),
            ("cache = “1G”".as_bytes(), 1, "use straight quotes"),
            ("cache\u{a0}= '1G'".as_bytes(), 1, "U+00A0"),
            (b"trash = true", 1, "24h or 7d"),
            (b"trash = 7", 1, "24h or 7d"),
            (b"[snapshots]\ndaily = '7d'", 2, "how many snapshots"),
            (b"[server]\nlisten = 'off'", 2, "above the first [section]"),
            (b"insecure = 'yes'", 1, "true or false"),
            (b"servers = 'a,b'", 1, "write a list"),
            (b"servers = ['a,b']", 1, "several addresses"),
            (b"servers = [\n'a',\n'b:80000',\n]", 3, "\"b:80000\" is not an address"),
            (b"servers = ['192.168.001.010']", 1, "not an address"),
            (b"[server]\nlisten = 'a b'", 2, "not an address"),
            (b"\n[server]\ndata = '/srv/gr\xf6\xdfe'", 3, "save the file as UTF-8"),
            (b"\xff\xfe\n\x00a", 2, "save the file as UTF-8"),
            (b"\"\\u001b[2J\" = 1", 1, "`\\u{1b}[2J`"),
        ];
        for (text, line, cause) in mistakes {
            fs::write(PATH, text).unwrap();
            for program in ["raid5-server", "raid5-mount raid", "raid5-admin init --servers a,b"] {
                run(program).refused(1, &[PATH, &format!("line {line}:"), cause]);
            }
            assert_eq!(fs::read(PATH).unwrap(), *text);
        }
    });
}

#[test]
fn init_keeps_the_comments_and_settings_of_a_file_saved_on_windows() {
    isolated(|| {
        let text =
            "\u{feff}# Büro\r\ninsecure = true\r\n\r\n# small\r\n[server]\r\nsize = '64M'\r\n";
        fs::write(PATH, utf16(text, u16::to_le_bytes)).unwrap();
        let cluster = Cluster::with(2, "");
        let written = fs::read_to_string(PATH).unwrap();
        assert!(written.contains("# Büro") && written.contains("# small"), "{written}");
        assert!(written.contains("\n# insecure = true\n"), "{written}");
        assert_eq!(cluster.mount.status()["servers"][0]["size"], 64 * MIB);
    });
}

#[test]
fn what_is_appended_to_the_sample_does_what_was_meant() {
    isolated(|| {
        let sample = include_str!("../../../systemd/package/raid5.toml");
        let appended =
            "listen = '127.0.0.1:8100'\ncache = 512\ntrash = false\nsnapshots.daily = '7'\n";
        fs::write(PATH, format!("{sample}{appended}")).unwrap();
        let Cluster { mount, servers } = &Cluster::with(2, "");
        TcpStream::connect("127.0.0.1:8100").unwrap();
        let config = mount.json("show config");
        assert_eq!(config["cache"], 512 * MIB);
        assert!(
            config["settings"]["trash"] == "off" && config["settings"]["snapshots.daily"] == "7"
        );
        assert!(!servers[0].log().contains("`listen`"));

        // The sample of raid5 0.1 ended in this section.
        mount.unmount();
        sh(
            "sed -i /^listen/d etc/raid5.toml; printf '[server]\nlisten = 8100\n' >> etc/raid5.toml",
        );
        assert!(mount.try_start().succeeded().contains("write it above the first [section]"));
    });
}
