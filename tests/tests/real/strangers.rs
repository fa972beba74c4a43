//! Garbage, crowds and stalled clients harm no other client of a server.

use std::fs;
use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use nix::sys::signal::Signal;
use raid5_core::block::{ChecksumKind, Checksummer, Epoch, VolumeId};
use raid5_core::protocol::Keyring;
use raid5_core::protocol::{
    BLOCK_PROTOCOL, Connection, Dialer, Identity, Promise, Reply, Request, Security, ServerUid,
    SlabId, Span, TcpDialer,
};
use raid5_tests::harness::*;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::runtime::{Builder, Runtime};
use tokio::time::timeout;

const PATIENCE: Duration = Duration::from_secs(60);
/// For handshakes, and again for admitted connections.
const PLACES: usize = 256;

/// A key holder, which stalls whenever the test is not inside `block_on`.
struct Client {
    runtime: Runtime,
    connection: Arc<dyn Connection>,
}

fn security() -> Security {
    Security::with_keys(&Keyring::parse(&fs::read_to_string(KEY_FILE).unwrap()).unwrap())
}

fn runtime() -> Runtime {
    Builder::new_current_thread().enable_all().build().unwrap()
}

impl Client {
    fn new(server: &Server) -> Client {
        let runtime = runtime();
        let connection = runtime.block_on(TcpDialer(security()).dial(&server.address)).unwrap();
        Client { runtime, connection }
    }

    fn call(&self, request: Request) {
        self.runtime.block_on(self.connection.call(request)).unwrap();
    }
}

fn started() -> Server {
    let mut server = Server::new(0, "");
    server.start();
    server
}

fn descriptors(server: &Server) -> usize {
    fs::read_dir(format!("/proc/{}/fd", server.pid())).unwrap().count()
}

fn peak_memory(server: &Server) -> u64 {
    sh(&format!("awk '/VmHWM/ {{print $2}}' /proc/{}/status", server.pid())).parse::<u64>().unwrap()
        * KIB
}

#[track_caller]
fn await_close(mut socket: TcpStream) {
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    if let Err(error) = socket.read_to_end(&mut Vec::new()) {
        assert_eq!(error.kind(), ErrorKind::ConnectionReset);
    }
}

#[test]
fn a_crowd_without_the_key_keeps_no_key_holder_out_and_is_sent_away() {
    isolated(|| {
        let server = started();
        let earlier = Client::new(&server);
        let arrive = |number: usize| {
            let mut socket = TcpStream::connect(&server.address).unwrap();
            // Silence, or the start of a TLS record that never ends.
            socket.write_all(&[0x16, 3, 1, 0x20, 0, 1][..number % 2 * 6]).unwrap();
            socket
        };
        let crowd: Vec<_> = (0..3 * PLACES).map(arrive).collect();
        Client::new(&server).call(Request::Hello);
        earlier.call(Request::Hello);
        assert!(descriptors(&server) < PLACES + 32);

        crowd.into_iter().for_each(await_close);
        let log = server.log();
        assert!(log.contains("too many unfinished handshakes"), "{log}");
        assert!(log.lines().count() < 10, "{log}");
        wait_until("the server says why", || server.log().contains("handshake in time"));
        assert!(peak_memory(&server) < 100 * MIB);
    });
}

#[test]
fn silent_key_holders_give_their_places_to_a_new_one() {
    isolated(|| {
        let (server, runtime, dialer) = (started(), runtime(), TcpDialer(security()));
        let active = Client::new(&server);
        let dial = || runtime.block_on(dialer.dial(&server.address)).unwrap();
        let _silent: Vec<_> =
            (0..PLACES + 50).map(|_| (active.call(Request::Hello), dial())).collect();
        wait_until("a new client is served", || {
            active.call(Request::Hello);
            runtime.block_on(dial().call(Request::Hello)).is_ok()
        });
        active.call(Request::Hello);
        assert!(descriptors(&server) < PLACES + 32);
        assert!(server.log().contains("its place was needed"));
    });
}

#[test]
fn garbage_ends_its_own_connection_and_no_other() {
    isolated(|| {
        let cluster = Cluster::start();
        let server = &cluster.servers[0];
        let noise = Pattern(9).bytes(0, 64 * KIB);
        for start in [&b""[..], b"\x16\x03\x01\x10\x00", b"GET / HTTP/1.1\r\n\r\n", b"raid5blk"] {
            let mut socket = TcpStream::connect(&server.address).unwrap();
            let _ = socket.write_all(&[start, &noise].concat());
            await_close(socket);
        }
        for (frame, cause) in [
            (&b"\xff\xff\xff\x7f"[..], "over the limit"),
            (b"\x04\x00\x00\x00\x09\x09\x09\x09", "malformed"),
        ] {
            runtime().block_on(async {
                let transport = security().dial::<(), ()>(&server.address, BLOCK_PROTOCOL).await;
                let mut stream = transport.unwrap().into_inner();
                stream.write_all(frame).await.and(stream.flush().await).unwrap();
                assert!(timeout(PATIENCE, stream.read_u8()).await.unwrap().is_err());
            });
            wait_until("the server says why", || server.log().contains(cause));
        }
        Pattern(1).write("raid/file", MIB);
        cluster.mount.assert_clean();
    });
}

#[test]
fn a_client_that_takes_no_replies_holds_bounded_memory_and_can_resume() {
    isolated(|| {
        let server = started();
        let client = Client::new(&server);
        let checksummer = Checksummer { volume: VolumeId(1), checksum: ChecksumKind::Xxh3 };
        let identity = Identity { checksummer, server: ServerUid(1) };
        client.call(Request::Format(identity));
        client.call(Request::Attach(identity, Promise { epoch: Epoch(1), ..Promise::default() }));

        // 400 MiB are asked for while the server is stopped, so no reply can be taken yet.
        server.signal(Signal::SIGSTOP);
        let get = |_| async {
            let spans = vec![Span { slab: SlabId(1), row: 0, count: 512 }];
            client.connection.call(Request::Get(spans)).await.map(|reply| match reply {
                Reply::Blocks(blocks) => assert_eq!(blocks.data.len() as u64, 2 * MIB),
                other => panic!("{other:?}"),
            })
        };
        let mut replies = Box::pin(join_all((0..200).map(get)));
        let send = async { timeout(Duration::from_millis(300), &mut replies).await };
        assert!(client.runtime.block_on(send).is_err());
        server.signal(Signal::SIGCONT);

        // These queue for the server's threads behind whatever it has taken on.
        let other = Client::new(&server);
        (0..100).for_each(|_| other.call(Request::Hello));
        let replies = client.runtime.block_on(async { timeout(PATIENCE, replies).await });
        replies.unwrap().into_iter().for_each(Result::unwrap);
        measured(format!("the server's peak was {} MiB", peak_memory(&server) / MIB));
        assert!(peak_memory(&server) < 100 * MIB);
    });
}
