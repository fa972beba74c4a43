//! The HTTP port: a status page, metrics and a health check. Nothing here can change the volume.
//!
//! It has a thread of its own, and a connection gets one answer, within a bound on size and time.

mod metrics;
mod page;

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use raid5_core::cli::config::{HttpAddress, random_seed};
use raid5_core::cli::control::Status;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use crate::monitor::Monitor;

/// The oldest makes way for a new one, so clients that stall shut nobody out.
const MAX_CONNECTIONS: usize = 64;
/// A browser sends along the cookies of whatever else runs on the host.
const MAX_REQUEST: usize = 32 << 10;
const MAX_HEADERS: usize = 128;
const MAX_TIME: Duration = Duration::from_secs(10);
/// How much of a request that was not wanted is read, so that closing does not reset the answer.
const MAX_DISCARDED: u64 = 1 << 20;

pub struct HttpPort(std::net::TcpListener);

struct Response {
    status: &'static str,
    content_type: &'static str,
    /// What the content may load and run, beyond nothing.
    policy: String,
    body: String,
}

impl HttpPort {
    pub fn bind(HttpAddress(address): &HttpAddress) -> Result<HttpPort> {
        let listener = std::net::TcpListener::bind(address).map_err(|error| {
            anyhow!("cannot serve HTTP on {address}: {error}; name another address with --http")
        })?;
        listener.set_nonblocking(true)?;
        Ok(HttpPort(listener))
    }

    /// Serves until the process ends, and returns a line that says where.
    pub fn serve(self, monitor: Arc<Monitor>) -> io::Result<String> {
        let notice = format!("The status page is at http://{}/\n", self.0.local_addr()?);
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let listener = {
            let _in_runtime = runtime.enter();
            TcpListener::from_std(self.0)?
        };
        let serve = move || runtime.block_on(accept(listener, monitor));
        std::thread::Builder::new().name("http".into()).spawn(serve)?;
        Ok(notice)
    }
}

async fn accept(listener: TcpListener, monitor: Arc<Monitor>) {
    let mut connections: VecDeque<JoinHandle<_>> = VecDeque::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        connections.retain(|connection| !connection.is_finished());
        if connections.len() >= MAX_CONNECTIONS {
            connections.pop_front().inspect(JoinHandle::abort);
        }
        connections.push_back(tokio::spawn(timeout(MAX_TIME, converse(stream, monitor.clone()))));
        // A request that has arrived is answered before a burst of others can push it out.
        tokio::task::yield_now().await;
    }
}

async fn converse(mut stream: TcpStream, monitor: Arc<Monitor>) -> io::Result<()> {
    let (mut bytes, mut length) = (vec![0; MAX_REQUEST], 0);
    let (response, with_body) = loop {
        match stream.read(&mut bytes[length..]).await? {
            0 => return Ok(()),
            count => length += count,
        }
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut request = httparse::Request::new(&mut headers);
        let response = match request.parse(&bytes[..length]) {
            Ok(httparse::Status::Complete(_)) => answer(&request, &monitor)?,
            Ok(httparse::Status::Partial) if length < MAX_REQUEST => continue,
            Ok(httparse::Status::Partial) | Err(httparse::Error::TooManyHeaders) => {
                Response::text("431 Request Header Fields Too Large", "the request is too large\n")
            }
            Err(_) => Response::text("400 Bad Request", "this port speaks plain HTTP/1.1\n"),
        };
        break (response, request.method != Some("HEAD"));
    };
    stream.write_all(response.encode(with_body).as_bytes()).await?;
    stream.shutdown().await?;
    tokio::io::copy(&mut stream.take(MAX_DISCARDED), &mut tokio::io::sink()).await.map(drop)
}

fn answer(request: &httparse::Request, monitor: &Monitor) -> io::Result<Response> {
    if !matches!(request.method, Some("GET" | "HEAD")) {
        return Ok(Response::text("405 Method Not Allowed", "this port is read-only\n"));
    }
    Ok(match request.path.and_then(|target| target.split('?').next()) {
        Some("/") => {
            let nonce = format!("{:032x}", random_seed()?);
            Response {
                content_type: "text/html",
                policy: format!(
                    "; script-src 'nonce-{nonce}'; style-src 'unsafe-inline'; img-src data:; \
                     connect-src 'self'; base-uri 'none'; form-action 'none'"
                ),
                ..Response::text("200 OK", page::render(&monitor.status(), &nonce))
            }
        }
        Some("/metrics") => Response {
            content_type: "text/plain; version=0.0.4",
            ..Response::text("200 OK", metrics::render(&monitor.status()))
        },
        Some("/health") => health(&monitor.status()),
        _ => Response::text("404 Not Found", "there are /, /metrics and /health\n"),
    })
}

fn health(status: &Status) -> Response {
    let advice: String = status.advice.iter().map(|advice| format!("{advice}\n")).collect();
    let code = if status.is_well() { "200 OK" } else { "503 Service Unavailable" };
    Response::text(code, format!("{}\n{advice}", status.state))
}

impl Response {
    fn text(status: &'static str, body: impl Into<String>) -> Response {
        Response { status, content_type: "text/plain", policy: String::new(), body: body.into() }
    }

    fn encode(&self, with_body: bool) -> String {
        let Response { status, content_type, policy, body } = self;
        format!(
            "HTTP/1.1 {status}\r\n\
             Content-Type: {content_type}; charset=utf-8\r\n\
             Content-Length: {}\r\n\
             Content-Security-Policy: default-src 'none'{policy}\r\n\
             X-Content-Type-Options: nosniff\r\n\
             Cache-Control: no-store\r\n\
             Allow: GET, HEAD\r\n\
             Connection: close\r\n\r\n{}",
            body.len(),
            if with_body { body } else { "" }
        )
    }
}
