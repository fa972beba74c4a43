//! The HTTP port: the page in a browser, the metrics, the health check, and its bounds.

use std::fs;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use raid5_tests::harness::web::*;
use raid5_tests::harness::*;

fn watched(server_flags: &str) -> Cluster {
    let servers = Server::several(4, server_flags);
    let mut cluster = Cluster::unmounted(servers, "");
    cluster.mount.flags = format!("--http {HTTP}");
    cluster.mount.start();
    cluster
}

#[test]
fn page_follows_the_volume_through_a_failure_and_a_rebuild() {
    isolated(|| {
        let mut cluster = watched("--size 256M");
        Pattern(1).write("raid/file", 120 * MIB);
        cluster.mount.remount();
        let mut page = Browser::open();
        assert_eq!(page.texts("#state, #tolerance"), ["healthy", "1 more failure"]);
        assert_eq!(page.texts(".pill"), ["online"; 4]);
        assert_eq!(page.texts(".address").join(","), cluster.addresses());
        let terminal = cluster.mount.admin("status").succeeded();
        assert!(terminal.contains(&page.texts("#capacity")[0]), "{terminal}");
        assert!(page.texts("td.space").iter().all(|text| text.starts_with("40.")));
        assert!(page.texts("#advice, #jobs, #stale").is_empty());
        page.check_layouts("healthy");

        cluster.lose(2);
        cluster.servers[2].destroy();
        cluster.servers[2].start();
        page.await_text(".pill", "blank");
        assert_eq!(page.texts("#state, #tolerance"), ["degraded", "0 more failures"]);
        assert_eq!(page.texts("#advice code"), ["raid5-admin repair 2"]);
        assert!(page.texts(".event")[1].contains("server 2 (127.0.0.1:8002) is unreachable"));
        assert!(page.texts("td.space")[2].starts_with("0 B of"));
        page.check_layouts("degraded");

        let throttle = Throttle::to(&cluster.servers[2]);
        let mut repair = command(&page.texts("#advice code")[0]).spawn().unwrap();
        page.await_text("#jobs", " s left");
        assert_eq!(page.texts("#state, #jobs b"), ["rebuilding", "Rebuilding server 2"]);
        page.await_text("tr:nth-child(3) [data-label=Writing]", "iB/s");
        let terminal = cluster.mount.admin("status").exited(1);
        assert!(terminal.contains("Rebuilding server 2: ") && terminal.contains(" s left"));
        let metrics = scrape();
        let job = |name| metrics[&format!("raid5_job_{name} kind=rebuild server=2")];
        assert!(0.0 < job("done_stripes") && job("done_stripes") < job("stripes"));
        assert!(job("remaining_seconds") > 0.0);
        page.check_layouts("rebuilding");

        throttle.lift();
        assert!(repair.wait().unwrap().success());
        page.await_text("#state", "healthy");
        assert!(page.texts("#advice, #jobs").is_empty());
        let events = page.texts(".event").concat();
        assert_eq!(events.matches("unreachable").count(), 1, "a repair is no failure: {events}");

        let throttle = Throttle::from(&cluster.servers[2]);
        let mut check = command("raid5-admin verifyall --deep").spawn().unwrap();
        page.await_text("#jobs b", "scrub");
        assert_eq!(cluster.mount.status()["jobs"][0]["kind"], "verifyall");
        throttle.lift();
        assert!(check.wait().unwrap().success());
        page.await_text(".event", "0 blocks damaged");
        assert!(page.texts("#jobs").is_empty());
        let elsewhere =
            "performance.getEntriesByType('resource').filter(e => e.name != location.href).length";
        assert_eq!(page.evaluate(elsewhere), 0);

        cluster.mount.unmount();
        page.await_text("#stale", "does not answer");
        page.check_layouts("stale");
    });
}

#[test]
fn page_shows_a_spare_unusable_space_and_a_server_that_leaves() {
    isolated(|| {
        let mut cluster = watched("--size 64M");
        Pattern(1).write("raid/file", 60 * MIB);
        let spare = cluster.start_blank(64);
        cluster.mount.admin(&format!("add {spare} --spare")).succeeded();
        let mut page = Browser::open();
        assert_eq!(page.texts(".pill")[4], "spare");
        assert!(page.texts("header")[0].contains("4 of 4 servers online, and 1 spare"));
        assert!(page.texts("#waste").is_empty());

        let throttle = Throttle::to(&cluster.servers[2]);
        let mut remove = command(&cluster.mount.admin_line("remove 1")).spawn().unwrap();
        page.await_text("#jobs", " s left");
        assert_eq!(page.texts("#jobs b"), ["Moving data off server 1"]);
        assert_eq!(page.texts(".pill")[1], "online, leaving");
        page.check_layouts("removing");
        throttle.lift();
        assert!(remove.wait().unwrap().success());

        let large = cluster.start_blank(400);
        cluster.mount.admin(&format!("add {large}")).succeeded();
        page.await_text("#waste", "of server 5 cannot be used");
        assert_eq!(page.texts("#waste code"), ["raid5-admin add ADDRESS"]);
    });
}

#[test]
fn metrics_and_health_check_agree_with_status() {
    isolated(|| {
        let mut cluster = watched("--size 64M");
        Pattern(1).write("raid/file", 6 * MIB);
        cluster.mount.remount();
        Pattern(1).check("raid/file", 6 * MIB);
        cluster.mount.admin("verifyall").succeeded();
        let (metrics, status) = (scrape(), cluster.mount.status());
        assert!(metrics.keys().all(|name| name.starts_with("raid5_")));
        for (name, value) in [
            ("raid5_spare_failures", &status["spare_failures"]),
            ("raid5_size_bytes", &status["space"]["total"]),
            ("raid5_used_bytes", &status["space"]["used"]),
            ("raid5_free_bytes", &status["space"]["free"]),
            ("raid5_server_size_bytes server=3", &status["servers"][3]["size"]),
        ] {
            assert_eq!(Some(metrics[name]), value.as_f64(), "{name}");
        }
        for (id, blocks) in cluster.mount.counter("blocks_read").into_iter().enumerate() {
            let of = |name| metrics[&format!("raid5_server_{name} server={id}")] as u64;
            assert!(blocks > 0 && of("read_bytes_total") == blocks * BLOCK);
            assert!(of("used_bytes").abs_diff(2 * MIB) < 256 * KIB, "{metrics:?}");
        }
        assert_eq!([metrics["raid5_healthy"], metrics["raid5_state state=healthy"]], [1.0; 2]);
        assert_eq!(get("/health"), (200, "healthy\n".to_owned()));

        for (id, state) in [(1, "degraded"), (2, "unavailable")] {
            cluster.lose(id);
            let (metrics, (code, body)) = (scrape(), get("/health"));
            assert!(code == 503 && body.starts_with(state), "{code} {body}");
            assert!(body.contains(&format!("server {id} ")), "{body}");
            assert_eq!(body.contains("raid5-admin repair"), state == "degraded", "{body}");
            assert_eq!(metrics[&format!("raid5_state state={state}")], 1.0);
            assert_eq!(metrics[&format!("raid5_server_online server={id}")], 0.0);
            assert_eq!([metrics["raid5_healthy"], metrics["raid5_spare_failures"]], [0.0; 2]);
            assert!(get("/").1.contains(state));
        }
    });
}

#[test]
fn port_is_off_by_default_and_one_in_use_mounts_nothing() {
    isolated(|| {
        let mut mount = Mount::new("raid", "--local a,b --http 9505");
        let taken = TcpListener::bind(HTTP).unwrap();
        mount.try_start().refused(1, &[HTTP, "in use", "--http"]);
        assert!(!fs::exists("a").unwrap() && !fs::exists("raid").unwrap());
        drop(taken);
        run("raid5-mount raid --http localhost").refused(2, &["--http", "port"]);

        mount.flags = "--local a,b".to_owned();
        mount.start();
        assert_eq!(sh("ss -Hltn"), "");
        fs::write("/etc/raid5/raid5.toml", "http = 9505").unwrap();
        mount.remount();
        assert!(sh("ss -Hltn").contains(HTTP));
        assert_eq!(get("/health?from=test").0, 200);
    });
}

#[test]
fn bad_and_stalled_clients_are_cut_off_and_harm_no_other() {
    isolated(|| {
        Mount::new("raid", &format!("--local a,b --http {HTTP}")).start();
        let long = format!("GET / HTTP/1.1\r\nCookie: {}\r\n\r\n", "x".repeat(100_000));
        let many = format!("GET / HTTP/1.1\r\n{}\r\n", "A: b\r\n".repeat(500));
        for (request, code) in [
            ("POST / HTTP/1.1\r\nContent-Length: 2\r\n\r\nhi", "405"),
            ("DELETE /metrics HTTP/1.1\r\n\r\n", "405"),
            ("GET /../a/identity HTTP/1.1\r\n\r\n", "404"),
            ("\x16\x03\x01\x02\0", "400"),
            (&long, "431"),
            (&many, "431"),
            ("GET /health HTTP/1.0\n\n", "200"),
        ] {
            assert_eq!(&exchange(request.as_bytes())[9..12], code);
        }
        assert!(exchange(b"HEAD / HTTP/1.1\r\n\r\n").ends_with("\r\n\r\n"));

        let stall = |_| {
            let mut stream = TcpStream::connect(HTTP).unwrap();
            stream.write_all(b"GET / HT").unwrap();
            stream
        };
        let mut stalled: Vec<_> = (0..200).map(stall).collect();
        assert_eq!(get("/health").0, 200);
        let held = sh("ss -Htn state established sport = :9505").lines().count();
        assert!((1..=64).contains(&held), "{held}");
        Pattern(1).write("raid/file", MIB);

        let last = stalled.last_mut().unwrap();
        last.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        assert_eq!(last.read(&mut [0]).unwrap(), 0);
    });
}
