//! What signals do to a program that waits, and to the daemon.

use std::os::unix::process::ExitStatusExt;
use std::process::Command;
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use raid5_tests::harness::*;

/// Returns once the program waits for the daemon's answer.
fn await_request_of(program: &std::process::Child) {
    let place = format!("/proc/{}/wchan", program.id());
    wait_until("it waits", || std::fs::read_to_string(&place).unwrap().contains("request"));
}

#[test]
fn fatal_signal_ends_a_wait_and_later_calls_see_what_came_of_it() {
    isolated(|| {
        let mut cluster = Cluster::unmounted(Server::several(3, ""), "");
        cluster.mount.flags = "--io-timeout 10m --listen off -o dirsync".to_owned();
        cluster.mount.start();
        sh("mkdir raid/d; head -c 1M /dev/urandom >raid/f");
        cluster.mount.remount();
        sh("ls raid/d; stat raid/f; [[ ! -e raid/d/new ]]");
        cluster.servers.iter().for_each(|server| server.signal(Signal::SIGSTOP));
        let waiter = |line: &str| {
            let program = command(line).spawn().unwrap();
            await_request_of(&program);
            program
        };
        for (line, signal) in [
            ("dd if=raid/f of=/dev/null iflag=direct bs=4k", Signal::SIGTERM),
            ("env --default-signal=INT mkdir raid/d/new", Signal::SIGINT),
            ("sync raid", Signal::SIGKILL),
        ] {
            let mut program = waiter(line);
            std::thread::sleep(Duration::from_millis(300));
            kill(Pid::from_raw(program.id() as i32), signal).unwrap();
            wait_until("it ends", || program.try_wait().unwrap().is_some());
            assert_eq!(program.wait().unwrap().signal(), Some(signal as i32), "{line}");
        }
        let script = "import os, signal; signal.signal(signal.SIGALRM, lambda *_: 0); \
                      signal.setitimer(0, 0.05, 0.05); os.mkdir('raid/patient'); os._exit(0)";
        let mut patient = Command::new("python3").args(["-c", script]).spawn().unwrap();
        await_request_of(&patient);
        std::thread::sleep(Duration::from_millis(500));
        cluster.servers.iter().for_each(|server| server.signal(Signal::SIGCONT));
        assert!(patient.wait().unwrap().success());
        wait_until("the kernel knows of the directory", || run("rmdir raid/d/new").code == Some(0));
        cluster.mount.remount();
        cluster.mount.assert_clean();
    });
}

#[test]
fn call_does_not_overtake_the_change_of_a_program_that_was_killed() {
    isolated(|| {
        let mut cluster = Cluster::unmounted(Server::several(3, ""), "");
        cluster.mount.flags = "--io-timeout 10m --listen off".to_owned();
        cluster.mount.start();
        sh("head -c 1M /dev/urandom >raid/f");
        cluster.mount.remount();
        sh("stat raid/f; : >>raid/f");
        cluster.servers.iter().for_each(|server| server.signal(Signal::SIGSTOP));
        // It must read the block that it cuts.
        assert_eq!(run("timeout 1 truncate -s 5000 raid/f").code, Some(124));
        let mut asker = command("stat --cached=never -c %s raid/f");
        let asker = asker.stdout(std::process::Stdio::piped()).spawn().unwrap();
        await_request_of(&asker);
        std::thread::sleep(Duration::from_millis(500));
        cluster.servers.iter().for_each(|server| server.signal(Signal::SIGCONT));
        assert_eq!(asker.wait_with_output().unwrap().stdout, b"5000\n");
    });
}

#[test]
fn hang_up_unmounts_unless_under_nohup() {
    isolated(|| {
        let mount = Mount::new("raid", "--foreground");
        for (wrapper, stays) in [("nohup", true), ("env --default-signal=HUP", false)] {
            let mut daemon =
                command(&format!("{wrapper} {}", mount.command_line())).spawn().unwrap();
            wait_until("it answers", || mount.admin("status").code == Some(0));
            mount.signal(Signal::SIGHUP);
            if stays {
                std::thread::sleep(Duration::from_millis(500));
                mount.admin("unmount").succeeded();
            }
            assert!(daemon.wait().unwrap().success() && !mount.is_mounted());
        }
    });
}
