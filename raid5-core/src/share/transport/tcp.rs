//! Mounts reach one another over TCP, under the same key as the servers.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::{BoxFuture, join_all};
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use super::{Network, Peer};
use crate::protocol::resolver::addresses_of;
use crate::protocol::{Security, listen, wire};
use crate::share::wire::{
    LeaderRefusal, LeaderReply, LeaderRequest, MOUNT_PROTOCOL, MountService, service,
};

const LOOKUP_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_ADDRESSES: usize = 8;

pub struct TcpNetwork {
    security: Security,
    servers: Vec<String>,
    /// The one that was asked for, until it is served.
    named: Mutex<Option<TcpListener>>,
    bound: Mutex<Option<SocketAddr>>,
}

#[derive(Clone)]
struct Service(Arc<dyn Peer>);

struct TcpPeer {
    client: service::MountServiceClient,
    _dispatch: AbortOnDropHandle<()>,
}

impl MountService for Service {
    async fn ask(
        self,
        _: tarpc::context::Context,
        request: LeaderRequest,
    ) -> Result<LeaderReply, LeaderRefusal> {
        self.0.ask(request).await
    }
}

impl Peer for TcpPeer {
    fn ask(&self, request: LeaderRequest) -> BoxFuture<'_, Result<LeaderReply, LeaderRefusal>> {
        let reply = self.client.ask(wire::context(), request);
        Box::pin(async {
            reply.await.map_err(|_| LeaderRefusal::broken("the connection was closed"))?
        })
    }
}

fn any_interface(like: IpAddr) -> IpAddr {
    if like.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() }
}

/// This machine's address on the way to a server. Connecting a datagram socket sends nothing.
fn source_towards(server: SocketAddr) -> io::Result<IpAddr> {
    let socket = UdpSocket::bind((any_interface(server.ip()), 0))?;
    socket.connect(server)?;
    Ok(socket.local_addr()?.ip())
}

impl TcpNetwork {
    /// Without an `address`, it picks a port once it leads.
    pub async fn new(
        security: Security,
        servers: Vec<String>,
        address: Option<&str>,
    ) -> io::Result<TcpNetwork> {
        let named = match address {
            Some(address) => Some(TcpListener::bind(address).await?),
            None => None,
        };
        Ok(TcpNetwork { security, servers, named: Mutex::new(named), bound: Mutex::new(None) })
    }

    /// Whoever reaches the servers is likely to reach these. Loopback serves only if there is no other.
    async fn own_addresses(&self) -> Vec<IpAddr> {
        let lookups =
            self.servers.iter().map(|server| timeout(LOOKUP_TIMEOUT, addresses_of(server)));
        let servers = join_all(lookups).await.into_iter().flatten().flatten();
        let mut own: Vec<_> = servers.flat_map(source_towards).collect();
        if own.iter().any(|address| !address.is_loopback()) {
            own.retain(|address| !address.is_loopback());
        }
        own.sort_unstable();
        own.dedup();
        own
    }

    async fn serve(&self, own: &[IpAddr], answerer: Arc<dyn Peer>) -> io::Result<SocketAddr> {
        let named = self.named.lock().take();
        let listener = match (named, own.first()) {
            (Some(listener), _) => listener,
            (None, Some(first)) if first.is_loopback() => TcpListener::bind((*first, 0)).await?,
            (None, Some(_)) => TcpListener::bind((any_interface(own[own.len() - 1]), 0)).await?,
            (None, None) => return Err(io::Error::other("no route to a server is known")),
        };
        let bound = listener.local_addr()?;
        *self.bound.lock() = Some(bound);
        let weigh =
            |service::MountServiceRequest::Ask { request }: &service::MountServiceRequest| {
                request.weight()
            };
        tokio::spawn(listen(listener, self.security.clone(), MOUNT_PROTOCOL, 0, move |caller| {
            caller.answer(Service(answerer.clone()).serve(), weigh)
        }));
        Ok(bound)
    }
}

impl Network for TcpNetwork {
    fn listen(&self, answerer: Arc<dyn Peer>) -> BoxFuture<'_, Vec<String>> {
        Box::pin(async move {
            let (own, known) = (self.own_addresses().await, *self.bound.lock());
            let bound = match known {
                Some(bound) => Ok(bound),
                None => self.serve(&own, answerer).await,
            };
            match bound {
                Ok(bound) if bound.ip().is_unspecified() => {
                    let usable =
                        own.into_iter().filter(|address| address.is_ipv4() || bound.is_ipv6());
                    let with_port = |address| SocketAddr::new(address, bound.port()).to_string();
                    usable.take(MAX_ADDRESSES).map(with_port).collect()
                }
                Ok(bound) => vec![bound.to_string()],
                Err(error) => {
                    log::error!(
                        "cannot listen for other mounts: {error}; name an address with --listen"
                    );
                    Vec::new()
                }
            }
        })
    }

    fn dial<'a>(&'a self, address: &'a str) -> BoxFuture<'a, Result<Arc<dyn Peer>, LeaderRefusal>> {
        Box::pin(async move {
            let transport =
                self.security.dial(address, MOUNT_PROTOCOL).await.map_err(LeaderRefusal::broken)?;
            let new = service::MountServiceClient::new(tarpc::client::Config::default(), transport);
            let dispatch = AbortOnDropHandle::new(tokio::spawn(new.dispatch.map(drop)));
            Ok(Arc::new(TcpPeer { client: new.client, _dispatch: dispatch }) as _)
        })
    }
}
