//! Disks and servers in memory, with no faults of their own.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;

use futures::future::BoxFuture;
use parking_lot::Mutex;
use raid5_core::protocol::{CallError, Connection, Dialer, DiskSpace, Reply, Request};
use raid5_server::{Client, Disk, DiskFile, MIN_SIZE, Store};

const PAGE: usize = 4096;

#[derive(Default)]
pub struct MemoryDisk(Mutex<BTreeMap<String, Arc<SparseFile>>>);

#[derive(Default)]
struct SparseFile(Mutex<BTreeMap<u64, Vec<u8>>>);

/// A server appears at each address that is dialled.
#[derive(Default)]
pub struct MemoryServers(Mutex<BTreeMap<String, Arc<Store>>>);

struct MemoryConnection(Client);

impl Disk for MemoryDisk {
    fn claim(&self) -> io::Result<()> {
        Ok(())
    }

    fn names(&self) -> io::Result<Box<dyn Iterator<Item = io::Result<String>>>> {
        Ok(Box::new(self.0.lock().clone().into_keys().map(Ok)))
    }

    fn length(&self, name: &str) -> io::Result<u64> {
        let file = self.0.lock().get(name).cloned().ok_or(ErrorKind::NotFound)?;
        Ok(file.0.lock().keys().max().map_or(0, |page| (page + 1) * PAGE as u64))
    }

    fn open(&self, name: &str, create: bool) -> io::Result<Arc<dyn DiskFile>> {
        let mut files = self.0.lock();
        if !create && !files.contains_key(name) {
            return Err(ErrorKind::NotFound.into());
        }
        Ok(files.entry(name.to_owned()).or_default().clone())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.0.lock().remove(name).map(drop).ok_or(ErrorKind::NotFound.into())
    }

    fn sync_names(&self) -> io::Result<()> {
        Ok(())
    }

    fn disk_space(&self) -> io::Result<DiskSpace> {
        Ok(DiskSpace { size: MIN_SIZE, disk_free: 1 << 30, disk: 0 })
    }
}

/// Cuts a transfer at page boundaries: the page, the offset into it, and the part of the buffer.
fn pieces(offset: u64, length: usize) -> impl Iterator<Item = (u64, usize, Range<usize>)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let at = offset + done as u64;
        let skip = at as usize % PAGE;
        let part = done..length.min(done + PAGE - skip);
        done = part.end;
        (!part.is_empty()).then_some((at / PAGE as u64, skip, part))
    })
}

impl DiskFile for SparseFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let pages = self.0.lock();
        for (page, skip, part) in pieces(offset, buffer.len()) {
            let page = pages.get(&page).map_or(&[0; PAGE][..], Vec::as_slice);
            buffer[part.clone()].copy_from_slice(&page[skip..][..part.len()]);
        }
        Ok(())
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let mut pages = self.0.lock();
        for (page, skip, part) in pieces(offset, bytes.len()) {
            let page = pages.entry(page).or_insert_with(|| vec![0; PAGE]);
            page[skip..][..part.len()].copy_from_slice(&bytes[part]);
        }
        Ok(())
    }

    fn write_back(&self) -> io::Result<()> {
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn is_linked(&self) -> bool {
        true
    }
}

impl Dialer for MemoryServers {
    fn dial<'a>(
        &'a self,
        address: &'a str,
    ) -> BoxFuture<'a, Result<Arc<dyn Connection>, CallError>> {
        let blank = || Store::open(Arc::new(MemoryDisk::default())).expect("the disk is empty");
        let client = self.0.lock().entry(address.to_owned()).or_insert_with(blank).client();
        Box::pin(async { Ok(Arc::new(MemoryConnection(client)) as _) })
    }

    fn understands(&self, _: &str) -> bool {
        true
    }
}

impl Connection for MemoryConnection {
    fn call(&self, request: Request) -> BoxFuture<'_, Result<Reply, CallError>> {
        Box::pin(async { Ok(self.0.handle(request)?) })
    }
}
