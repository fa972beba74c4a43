//! Connects to `HOST:PORT`, however slow the resolver is, and whichever of the host's addresses works.
//!
//! Each connection starts a lookup, and meanwhile tries what the last one found. The caller checks whom
//! it has reached, so an address that is out of date does no harm.

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use futures::FutureExt;
use futures::future::{BoxFuture, Shared, select_ok};
use parking_lot::Mutex;
use tokio::net::{TcpStream, lookup_host};
use tokio::time::{sleep, timeout};

/// Longer than the resolver's own tries take.
const LOOKUP_TIME: Duration = Duration::from_secs(35);
/// How long an address has before the next is tried beside it.
const HEAD_START: Duration = Duration::from_millis(250);
const MAX_NAMES: usize = 1024;
const MAX_ADDRESSES: usize = 16;

type Lookup = Shared<BoxFuture<'static, Result<Vec<SocketAddr>, String>>>;

#[derive(Default)]
struct Name {
    known: Vec<SocketAddr>,
    running: Option<Lookup>,
}

static NAMES: Mutex<BTreeMap<String, Name>> = Mutex::new(BTreeMap::new());

/// What is known of the address, and a lookup that goes on even if its caller gives up.
fn start(address: &str) -> (Vec<SocketAddr>, Lookup) {
    let mut names = NAMES.lock();
    if names.len() >= MAX_NAMES {
        names.clear();
    }
    let (name, address) = (names.entry(address.to_owned()).or_default(), address.to_owned());
    let look_up = async move {
        let found = timeout(LOOKUP_TIME, lookup_host(&address))
            .await
            .unwrap_or_else(|late| Err(late.into()));
        let found = found
            .map(|all| Vec::from_iter(all.take(MAX_ADDRESSES)))
            .map_err(|error| error.to_string());
        if let Some(name) = NAMES.lock().get_mut(&address) {
            found.iter().for_each(|found| name.known.clone_from(found));
            name.running = None;
        }
        found
    };
    let running = name.running.get_or_insert_with(|| {
        let lookup = look_up.boxed().shared();
        tokio::spawn(lookup.clone());
        lookup
    });
    (name.known.clone(), running.clone())
}

/// Waits only if nothing is known of the address yet.
pub async fn addresses_of(address: &str) -> Vec<SocketAddr> {
    if let Ok(literal) = address.parse() {
        return vec![literal];
    }
    let known =
        NAMES.lock().get(address).map(|name| name.known.clone()).filter(|it| !it.is_empty());
    match known {
        Some(known) => known,
        None => start(address).1.await.unwrap_or_default(),
    }
}

async fn connect_to_any(addresses: Vec<SocketAddr>) -> io::Result<TcpStream> {
    let attempt = |(turn, address): (u32, SocketAddr)| async move {
        sleep(HEAD_START * turn).await;
        TcpStream::connect(address).await
    };
    if addresses.is_empty() {
        return Err(io::Error::other("its name has no address"));
    }
    Ok(select_ok((0..).zip(addresses).map(|one| attempt(one).boxed())).await?.0)
}

pub async fn connect(address: &str) -> io::Result<TcpStream> {
    if let Ok(literal) = address.parse::<SocketAddr>() {
        return TcpStream::connect(literal).await;
    }
    let (known, lookup) = start(address);
    let changed = async {
        match lookup.await {
            Ok(found) if found != known => connect_to_any(found).await.map(Some),
            Err(why) if known.is_empty() => Err(io::Error::other(why)),
            _ => Ok(None),
        }
    };
    let mut old = std::pin::pin!(connect_to_any(known.clone()));
    tokio::select! {
        // If the name has moved, the next connection knows.
        stream = &mut old, if !known.is_empty() => stream,
        stream = changed => match stream? {
            Some(stream) => Ok(stream),
            None => old.await,
        },
    }
}
