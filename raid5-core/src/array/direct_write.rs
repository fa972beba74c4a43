//! Fills the stripes of a loan, for a mount that need not hold the volume.
//!
//! Every server must take every block. Nothing is retried: the caller keeps the data, and sends it to
//! the leader if anything at all is amiss.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::{join_all, try_join_all};
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::channels::Channels;
use super::encrypt::encrypt;
use super::loan_terms::LoanTerms;
use crate::block::{BLOCK_SIZE, Birth};
use crate::encryption::VolumeKey;
use crate::format::stripe;
use crate::protocol::{Connection, Reply, Request};
use crate::safety::Rule;
use crate::servers::{BLOCKS_PER_PUT, WriteBatch};

/// After this long the leader does better, as it can go on without a server.
const WRITE_TIMEOUT: Duration = Duration::from_secs(4);
/// So many puts to each server may be on their way.
const PUTS_IN_FLIGHT: usize = 3;

pub struct DirectWriter {
    terms: LoanTerms,
    key: Option<VolumeKey>,
    /// In the order of the layout's servers.
    connections: Vec<Arc<dyn Connection>>,
    /// The blocks of the stripe that is not full yet.
    columns: Vec<(Birth, Bytes)>,
    stripes: usize,
    writes: WriteBatch,
    puts: JoinSet<bool>,
    has_failed: bool,
}

async fn call(connection: Arc<dyn Connection>, request: Request) -> bool {
    matches!(
        timeout(WRITE_TIMEOUT, connection.call(request)).await,
        Ok(Ok(Reply::Done | Reply::DiskSpace(_)))
    )
}

impl DirectWriter {
    pub async fn connect(channels: &Channels, terms: LoanTerms) -> Option<DirectWriter> {
        let servers = terms.servers.iter();
        let dials = servers
            .map(async |(server, address)| channels.connect(*server, address).await.ok_or(()));
        let connections = try_join_all(dials).await.ok()?;
        let (columns, stripes, writes, puts, has_failed) = Default::default();
        Some(DirectWriter {
            terms,
            key: channels.key().cloned(),
            connections,
            columns,
            stripes,
            writes,
            puts,
            has_failed,
        })
    }

    pub fn terms(&self) -> &LoanTerms {
        &self.terms
    }

    /// The bytes that it can still take.
    pub fn room(&self) -> usize {
        if self.has_failed { 0 } else { (self.terms.blocks() - self.written()) * BLOCK_SIZE }
    }

    fn written(&self) -> usize {
        self.stripes * self.terms.layout.k() as usize + self.columns.len()
    }

    /// `data` is whole blocks, for which there is room.
    pub async fn write(&mut self, data: &Bytes) {
        for block in data.chunks(BLOCK_SIZE) {
            let place = self.terms.block(self.written());
            self.columns
                .push((place.birth, encrypt(self.key.as_ref(), data.slice_ref(block), place)));
            if self.columns.len() == self.terms.layout.k() as usize {
                self.close_stripe();
                if self.stripes.is_multiple_of(BLOCKS_PER_PUT) {
                    self.send();
                    self.await_puts(PUTS_IN_FLIGHT - 1).await;
                }
            }
        }
    }

    fn close_stripe(&mut self) {
        let (row, columns) = (self.terms.row(self.stripes), std::mem::take(&mut self.columns));
        let image = stripe::encode(&self.terms.checksummer, &row, self.terms.stamp, columns);
        self.writes.add_stripe(&row, row.cells(), image);
        self.stripes += 1;
    }

    fn send(&mut self) {
        let calls = std::mem::take(&mut self.writes).into_batches().map(|(id, batch)| {
            let index = self.terms.layout.servers.iter().position(|server| *server == id);
            let connection = self.connections[index.expect("the stripe is of this layout")].clone();
            call(connection, Request::PutLent(self.terms.stamp, batch.pack()))
        });
        let calls = join_all(calls);
        self.puts.spawn(async { calls.await.into_iter().all(|is_done| is_done) });
    }

    async fn await_puts(&mut self, left: usize) {
        while self.puts.len() > left && !self.has_failed {
            self.has_failed = !matches!(self.puts.join_next().await, Some(Ok(true)));
        }
    }

    /// Says whether every server has flushed all that was written.
    pub async fn finish(mut self) -> bool {
        if !self.columns.is_empty() {
            self.close_stripe();
        }
        self.send();
        self.await_puts(0).await;
        if self.has_failed || !Rule::FlushLoans.holds() {
            return !self.has_failed;
        }
        let flush = |connection: &Arc<dyn Connection>| {
            call(connection.clone(), Request::FlushLent(self.terms.stamp))
        };
        join_all(self.connections.iter().map(flush)).await.into_iter().all(|is_done| is_done)
    }
}
