//! A real filesystem on a loop device, which goes away with the sandbox.

use super::sh;

pub struct Disk {
    /// Its mount point, in the scratch directory.
    pub name: String,
}

impl Disk {
    /// Makes a filesystem of this `kind`, and mounts it.
    pub fn new(name: &str, kind: &str, mebibytes: u64) -> Disk {
        sh(&format!(
            "mkdir {name}; truncate -s {mebibytes}M {name}.img; mkfs.{kind} -q {name}.img"
        ));
        let disk = Disk { name: name.to_owned() };
        disk.mount();
        disk
    }

    /// `disk0`, `disk1` and so on.
    pub fn several(count: usize, kind: &str, mebibytes: u64) -> Vec<Disk> {
        (0..count).map(|number| Disk::new(&format!("disk{number}"), kind, mebibytes)).collect()
    }

    /// A loop device that is still in use is taken again, as a real disk would be.
    pub fn mount(&self) {
        sh(&format!("mount -o loop {0}.img {0}", self.name));
    }

    /// Lazily, as someone does whom `umount` has told that it is busy.
    pub fn unmount(&self) {
        sh(&format!("umount -l {}", self.name));
    }

    /// A server's directory on it.
    pub fn data(&self) -> String {
        format!("{}/raid5", self.name)
    }
}
