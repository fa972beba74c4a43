//! One `raid5-server` process.

use std::fs::{self, File};
use std::net::TcpStream;
use std::process::Child;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::command::note;
use super::{command, keyed, wait_until};

/// Its fields may be changed, and take effect at the next start.
pub struct Server {
    pub address: String,
    pub data: String,
    pub flags: String,
    /// Goes before its command.
    pub wrapper: String,
    process: Option<Child>,
}

impl Server {
    /// A server that is not yet running. `number` picks its port and its directory.
    pub fn new(number: usize, flags: &str) -> Server {
        Server {
            address: format!("127.0.0.1:{}", 8000 + number),
            data: format!("server{number}"),
            flags: flags.to_owned(),
            wrapper: String::new(),
            process: None,
        }
    }

    /// The machine `nasNUMBER`, with the disks `nasNUMBER/0` and so on.
    pub fn machine(number: usize, disks: usize, flags: &str) -> Server {
        let data =
            Vec::from_iter((0..disks).map(|disk| format!("nas{number}/{disk}"))).join(" --data ");
        Server { data, ..Server::new(number, &format!("--machine nas{number} {flags}")) }
    }

    /// Numbered from 0.
    pub fn several(count: usize, flags: &str) -> Vec<Server> {
        (0..count).map(|number| Server::new(number, flags)).collect()
    }

    /// Returns once it has opened its directories, or has warned that it cannot. It listens sooner.
    pub fn start(&mut self) {
        assert!(self.process.is_none(), "{} is running already", self.address);
        let Server { address, data, flags, wrapper, .. } = &*self;
        let line =
            format!("{wrapper} raid5-server --listen {address} --data {data} {}", keyed(flags));
        note(&line);
        let disks = data.split(" --data ").count();
        let path = self.log_path();
        let log = File::options().create(true).append(true).open(&path).unwrap();
        let earlier = log.metadata().unwrap().len() as usize;
        let process = self.process.insert(command(&line).stderr(log).spawn().unwrap());
        wait_until("the server has started", || {
            assert_eq!(process.try_wait().unwrap(), None, "the server ended");
            let said = String::from_utf8_lossy(&fs::read(&path).unwrap()[earlier..]).into_owned();
            let are_open = disks == 1 || said.matches(" opened ").count() >= disks;
            ((said.contains(" serving ") && are_open) || said.contains(" WARN "))
                && TcpStream::connect(&self.address).is_ok()
        });
    }

    /// What it has logged, over all its starts.
    pub fn log(&self) -> String {
        fs::read_to_string(self.log_path()).unwrap()
    }

    fn log_path(&self) -> String {
        format!("logs/server-{}", self.address)
    }

    pub fn pid(&self) -> Pid {
        Pid::from_raw(self.process.as_ref().expect("the server is running").id() as i32)
    }

    pub fn signal(&self, signal: Signal) {
        note(&format!("{signal} to {}", self.address));
        kill(self.pid(), signal).unwrap();
    }

    pub fn kill(&mut self) {
        self.signal(Signal::SIGKILL);
        self.process.take().unwrap().wait().unwrap();
    }

    /// Ends it as a service manager would, and demands a clean exit.
    pub fn stop(&mut self) {
        self.signal(Signal::SIGTERM);
        assert!(self.process.take().unwrap().wait().unwrap().success());
    }

    /// Afterwards it carries out no request that it had received before.
    pub fn restart(&mut self) {
        self.stop();
        self.start();
    }

    /// Kills it if it runs, and deletes all it held.
    pub fn destroy(&mut self) {
        if self.process.is_some() {
            self.kill();
        }
        fs::remove_dir_all(&self.data).unwrap();
    }

    /// As after a change of disk.
    pub fn restart_blank(&mut self) {
        self.destroy();
        self.start();
    }
}
