//! Runs a test in mount, network and process namespaces of its own.
//!
//! The test binary starts itself again inside them, for that one test. When that copy ends, for
//! whatever reason, the kernel ends every process it started and drops every mount it made.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

use nix::mount::{MsFlags, mount};
use tokio::sync::Semaphore;

use super::{binaries, key, sh, timed};

/// Set inside the namespaces only, to the scratch directory.
const SCRATCH: &str = "RAID5_TEST_SCRATCH";
const TIMEOUT: Duration = Duration::from_secs(900);
/// A test that takes longer says how long, so that the suite's time can be accounted for.
const SLOW: Duration = Duration::from_secs(15);
const MEASURED: &str = "measured: ";
const LOG_LINES: usize = 60;

/// Many tests spend their time waiting for a timeout, so more of them run than there are cores.
const AT_ONCE: u32 = 4;
static TURNS: Semaphore = Semaphore::const_new(AT_ONCE as usize);

/// Runs `test` in a sandbox, beside other tests.
pub fn isolated(test: impl FnOnce()) {
    let _turn = futures::executor::block_on(TURNS.acquire());
    sandboxed(test);
}

/// Runs `test` in a sandbox while no other runs: for tests that hold the product to a time limit, or that expect
/// what it does only while no server stalls.
pub fn isolated_alone(test: impl FnOnce()) {
    // It does not queue, or the others would wait with it for the longest that is running.
    let _all_turns = loop {
        match TURNS.try_acquire_many(AT_ONCE) {
            Ok(turns) => break turns,
            Err(_) => thread::sleep(Duration::from_millis(100)),
        }
    };
    sandboxed(test);
}

/// Shows a figure in the test runner's output, even if the test passes.
pub fn measured(figure: String) {
    println!("{MEASURED}{figure}");
}

/// The absolute path of `name` in the test's scratch directory.
pub fn scratch(name: &str) -> String {
    format!("{}/{name}", env::var(SCRATCH).expect("the test runs inside `isolated`"))
}

/// Shows `source` at `target`, to this test only.
pub fn bind(source: impl AsRef<Path>, target: impl AsRef<Path>) {
    let (source, target) = (source.as_ref(), target.as_ref());
    mount(Some(source), target, None::<&str>, MsFlags::MS_BIND, None::<&str>)
        .unwrap_or_else(|error| panic!("cannot bind {source:?} on {target:?}: {error}"));
}

fn sandboxed(test: impl FnOnce()) {
    if env::var_os(SCRATCH).is_none() {
        return supervise(thread::current().name().expect("a test's thread bears its name"));
    }
    furnish();
    let ((), time) = timed(test);
    if time > SLOW {
        measured(format!("took {time:.0?}"));
    }
    File::create(scratch("passed")).unwrap();
}

/// Hides the machine's own volumes, configuration and logs.
fn furnish() {
    sh("ip link set lo up && mount -t tmpfs -o mode=755 tmpfs /run && mkdir bin");
    // An ordinary user may be unable to reach the build directory by its own path.
    bind(&*binaries::DIRECTORY, "bin");
    for (private, public) in
        [("etc", "/etc/raid5"), ("state", "/var/lib/raid5"), ("logs", "/var/log/raid5")]
    {
        fs::create_dir(private).and_then(|()| fs::create_dir_all(public)).unwrap();
        bind(private, public);
    }
    // An ordinary user's control socket is in /tmp.
    sh("mkdir -m 1777 tmp");
    bind("tmp", "/tmp");
    key::create();
}

fn supervise(name: &str) {
    assert!(nix::unistd::geteuid().is_root(), "these tests mount, so need root; run: tests/run");
    // Not /tmp, which is often held in memory.
    let scratch = tempfile::Builder::new().prefix("raid5-test-").tempdir_in("/var/tmp").unwrap();
    let scratch = scratch.path();
    fs::set_permissions(scratch, Permissions::from_mode(0o755)).unwrap();

    let finished = finishes(launch(name, scratch));
    let transcript = read_text(&scratch.join("transcript"));
    if finished && scratch.join("passed").exists() {
        for (_, figure) in transcript.lines().filter_map(|line| line.split_once(MEASURED)) {
            // Unlike `println!`, this is not captured by the test runner.
            io::stdout().write_all(format!("     {name}: {figure}\n").as_bytes()).unwrap();
        }
        return;
    }
    print_logs(&scratch.join("logs"));
    println!("--- the test\n{transcript}");
    assert!(finished, "the test did not end within {TIMEOUT:?}");
    panic!("the test failed; its transcript is above");
}

fn launch(name: &str, scratch: &Path) -> Child {
    let transcript = File::create(scratch.join("transcript")).unwrap();
    let path = format!("{}/bin:{}:/usr/sbin:/sbin", scratch.display(), env::var("PATH").unwrap());
    Command::new("setpriv")
        .args(["--pdeathsig=KILL", "unshare"])
        .args(["--mount", "--net", "--pid", "--mount-proc", "--kill-child"])
        // The shell stays as process 1, where it reaps the daemons that detach.
        .args(["sh", "-c", r#"umask 022; "$@"; exit"#, "sh"])
        .arg(env::current_exe().unwrap())
        .args(["--exact", name, "--include-ignored", "--nocapture"])
        .current_dir(scratch)
        .env(SCRATCH, scratch)
        .env(binaries::PREBUILT, &*binaries::DIRECTORY)
        .envs([("PATH", path.as_str()), ("LC_ALL", "C")])
        .env("HOME", scratch)
        .env_remove("TMPDIR")
        .env_remove("RUST_LOG")
        .env_remove("XDG_CONFIG_HOME")
        .env_remove("XDG_DATA_HOME")
        .env_remove("XDG_RUNTIME_DIR")
        .env_remove("XDG_STATE_HOME")
        .stdin(Stdio::null())
        .stdout(transcript.try_clone().unwrap())
        .stderr(transcript)
        .spawn()
        .expect("util-linux is installed")
}

fn finishes(mut sandbox: Child) -> bool {
    let start = Instant::now();
    while sandbox.try_wait().unwrap().is_none() {
        if start.elapsed() > TIMEOUT {
            sandbox.kill().and_then(|()| sandbox.wait()).unwrap();
            return false;
        }
        thread::sleep(Duration::from_millis(20));
    }
    true
}

fn read_text(path: &Path) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned()
}

fn print_logs(directory: &Path) {
    let logs = fs::read_dir(directory).into_iter().flatten().flatten();
    let mut logs: Vec<PathBuf> = logs.map(|entry| entry.path()).collect();
    logs.sort();
    for log in logs {
        let text = read_text(&log);
        println!("--- {}", log.display());
        for line in text.lines().skip(text.lines().count().saturating_sub(LOG_LINES)) {
            println!("{line}");
        }
    }
}
