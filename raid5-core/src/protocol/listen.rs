//! Accepts connections, so that no peer can keep another out.
//!
//! Accepting never waits for a free place. Handshakes and admitted connections have separate
//! places, so a peer without the key takes nothing from one that has shown it.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use tokio::net::TcpListener;
use tokio::task::{AbortHandle, JoinSet, yield_now};

use super::Security;
use super::answer::{Caller, LastHeard};
use super::peer_log::PeerLog;
use super::wire::Protocol;

const MAX_HANDSHAKES: usize = 256;
/// And so many more for each further disk: two for each mount.
const MAX_CONNECTIONS: usize = 256;
const CONNECTIONS_PER_DISK: usize = 64;
/// A connection this quiet gives its place to a new one, if there is no other.
const YIELD_AFTER: Duration = Duration::from_secs(2);
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

/// Runs `serve` in a task of its own for each peer that `security` admits. Dropping this future
/// ends them all.
pub async fn listen<Request, Reply, Served>(
    listener: TcpListener,
    security: Security,
    protocol: Protocol,
    further_disks: usize,
    mut serve: impl FnMut(Caller<Request, Reply>) -> Served,
) where
    Request: 'static,
    Reply: 'static,
    Served: Future<Output = io::Result<()>> + Send + 'static,
{
    let (mut handshakes, mut connections) = (JoinSet::new(), JoinSet::new());
    let (mut places, mut log) = (Places::default(), PeerLog::default());
    let most = MAX_CONNECTIONS + CONNECTIONS_PER_DISK * further_disks;
    loop {
        tokio::select! {
            biased;
            Some(ended) = connections.join_next() => {
                if let Ok((peer, Err(error))) = ended {
                    report(&mut log, "dropped", peer, &error);
                }
            }
            Some(ended) = handshakes.join_next() => match ended {
                Ok((peer, Ok(transport))) if places.free_connection(most, &mut log) => {
                    let caller = Caller::new(transport);
                    let (heard, served) = (caller.last_heard(), serve(caller));
                    let task = connections.spawn(async move { (peer, served.await) });
                    places.connections.push((peer, heard, task));
                }
                Ok((peer, Ok(_))) => log.warn("refused", peer, "too many connections are in use"),
                Ok((peer, Err(error))) => report(&mut log, "refused", peer, &error),
                Err(_aborted) => {}
            },
            accepted = listener.accept() => match accepted {
                Ok((socket, peer)) => {
                    places.free_handshake(&mut log);
                    let security = security.clone();
                    let open = async move { (peer, security.accept(socket, protocol).await) };
                    places.handshakes.push((peer, handshakes.spawn(open)));
                    // The handshakes get a turn for each arrival, however fast those come.
                    yield_now().await;
                }
                Err(error) => {
                    if let Ok(own) = listener.local_addr() {
                        log.warn("cannot accept a connection on", own, &error.to_string());
                    }
                    tokio::time::sleep(ACCEPT_RETRY).await;
                }
            },
        }
    }
}

fn report(log: &mut PeerLog, event: &str, peer: SocketAddr, error: &io::Error) {
    match error.kind() {
        // A check that the port is open, or a peer that has ended.
        ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset | ErrorKind::BrokenPipe => {
            log::debug!("{peer} hung up");
        }
        _ => log.warn(event, peer, &error.to_string()),
    }
}

/// Each list has the oldest first.
#[derive(Default)]
struct Places {
    handshakes: Vec<(SocketAddr, AbortHandle)>,
    connections: Vec<(SocketAddr, LastHeard, AbortHandle)>,
}

impl Places {
    fn free_handshake(&mut self, log: &mut PeerLog) {
        self.handshakes.retain(|(_, task)| !task.is_finished());
        if self.handshakes.len() >= MAX_HANDSHAKES
            && let Some(index) = first_of_most(self.handshakes.iter().map(|(peer, _)| peer.ip()))
        {
            let (peer, task) = self.handshakes.remove(index);
            task.abort();
            log.warn("refused", peer, "it has too many unfinished handshakes");
        }
    }

    /// Says whether there is now a place.
    fn free_connection(&mut self, most: usize, log: &mut PeerLog) -> bool {
        self.connections.retain(|(.., task)| !task.is_finished());
        if self.connections.len() < most {
            return true;
        }
        let silences = self.connections.iter().map(|(_, heard, _)| heard.elapsed()).zip(0..);
        let Some((_, index)) = silences.max().filter(|(silence, _)| *silence >= YIELD_AFTER) else {
            return false;
        };
        let (peer, _, task) = self.connections.remove(index);
        task.abort();
        log.warn("dropped", peer, "it was silent, and its place was needed");
        true
    }
}

/// The place of the first entry of the host that has the most.
fn first_of_most(hosts: impl Iterator<Item = IpAddr>) -> Option<usize> {
    let mut shares = HashMap::new();
    for (index, host) in hosts.enumerate() {
        shares.entry(host).or_insert((0_i32, index)).0 += 1;
    }
    let most = shares.into_values().min_by_key(|(count, first)| (-count, *first));
    most.map(|(_, first)| first)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn host_with_most_handshakes_loses_its_oldest() {
        let victim = |hosts: &[u8]| first_of_most(hosts.iter().map(|n| [10, 0, 0, *n].into()));
        assert_eq!(victim(&[1, 2, 3, 2, 2, 1]), Some(1));
        assert_eq!(victim(&[3, 2, 1]), Some(0));
    }
}
