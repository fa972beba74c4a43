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
use bytes::Bytes;
use http_body_util::Full;
use hyper::header::{self, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, StatusCode};
use hyper_util::rt::TokioIo;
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

/// Beyond this, only the page may load or run anything.
const POLICY: &str = "default-src 'none'";

type Response = hyper::Response<Full<Bytes>>;

pub struct HttpPort(std::net::TcpListener);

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
    let service = service_fn(|request: hyper::Request<_>| {
        std::future::ready(answer(request.method(), request.uri().path(), &monitor))
    });
    let mut http = http1::Builder::new();
    http.keep_alive(false).half_close(true).title_case_headers(true);
    http.max_buf_size(MAX_REQUEST).max_headers(MAX_HEADERS);
    // A request that hyper refuses has had its answer too.
    let _ = http.serve_connection(TokioIo::new(&mut stream), service).await;
    stream.shutdown().await?;
    tokio::io::copy(&mut stream.take(MAX_DISCARDED), &mut tokio::io::sink()).await.map(drop)
}

fn answer(method: &Method, path: &str, monitor: &Monitor) -> Result<Response> {
    if ![Method::GET, Method::HEAD].contains(method) {
        return text(StatusCode::METHOD_NOT_ALLOWED, "this port is read-only\n");
    }
    match path {
        "/" => page(&monitor.status()),
        "/metrics" => {
            respond(StatusCode::OK, "text/plain; version=0.0.4", metrics::render(&monitor.status()))
        }
        "/health" => health(&monitor.status()),
        _ => text(StatusCode::NOT_FOUND, "there are /, /metrics and /health\n"),
    }
}

fn page(status: &Status) -> Result<Response> {
    let nonce = format!("{:032x}", random_seed()?);
    let policy = format!(
        "{POLICY}; script-src 'nonce-{nonce}'; style-src 'unsafe-inline'; img-src data:; \
         connect-src 'self'; base-uri 'none'; form-action 'none'"
    );
    let mut response = respond(StatusCode::OK, "text/html", page::render(status, &nonce))?;
    response.headers_mut().insert(header::CONTENT_SECURITY_POLICY, HeaderValue::try_from(policy)?);
    Ok(response)
}

fn health(status: &Status) -> Result<Response> {
    let warnings = status.warnings.iter().map(|warning| &warning.message);
    let advice: String =
        status.advice.iter().chain(warnings).map(|advice| format!("{advice}\n")).collect();
    let code = if status.is_well() { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE };
    text(code, &format!("{}\n{advice}", status.state))
}

fn text(code: StatusCode, body: &str) -> Result<Response> {
    respond(code, "text/plain", body.to_owned())
}

fn respond(code: StatusCode, content_type: &str, body: String) -> Result<Response> {
    let response = hyper::Response::builder()
        .status(code)
        .header(header::CONTENT_TYPE, format!("{content_type}; charset=utf-8"))
        .header(header::CONTENT_SECURITY_POLICY, POLICY)
        .header(header::X_CONTENT_TYPE_OPTIONS, "nosniff")
        .header(header::CACHE_CONTROL, "no-store")
        .header(header::ALLOW, "GET, HEAD");
    Ok(response.body(body.into())?)
}
