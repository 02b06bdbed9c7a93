//! One request and its reply, over connections that are kept open.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use serde_json::Value;
use ureq::http::{Method, Request, Uri};

use super::{ApiError, Credentials};

/// Long enough for a node on an overloaded host, short enough that nobody thinks we hang.
const TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone, Debug)]
pub(super) struct Http {
    agent: ureq::Agent,
    url: String,
    /// Counts the replies with `Mcdist-Stored: false`.
    unstored: Arc<AtomicU64>,
}

impl Http {
    pub(super) fn new(address: &str, credentials: &Credentials) -> Result<Self, ApiError> {
        let implied = if credentials.ca_file.is_some() { "https://" } else { "http://" };
        let scheme = if address.contains("://") { "" } else { implied };
        let url = format!("{scheme}{}", address.trim_end_matches('/'));
        let uri = url.parse::<Uri>().ok();
        let tls = match (uri.as_ref().and_then(Uri::scheme_str), &credentials.ca_file) {
            (Some("https"), _) => credentials.tls()?,
            (Some("http"), None) => Default::default(),
            (Some("http"), Some(path)) => {
                let reason = format!("{url} is not an https URL");
                return Err(ApiError::CaFile { path: path.clone(), reason });
            }
            _ => return Err(ApiError::Address(address.to_owned())),
        };
        // Media goes straight to the node, so a proxy from the environment is not meant for it.
        let config = ureq::Agent::config_builder()
            .proxy(None)
            .tls_config(tls)
            .middleware(credentials.authorization())
            .max_redirects(0)
            .http_status_as_error(false)
            // One timeout for the whole request would start a thread for each, to resolve the host.
            .timeout_connect(Some(TIMEOUT))
            .timeout_send_request(Some(TIMEOUT))
            .timeout_send_body(Some(TIMEOUT))
            .timeout_recv_response(Some(TIMEOUT))
            .timeout_recv_body(Some(TIMEOUT));
        Ok(Self { agent: config.build().into(), url, unstored: Arc::default() })
    }

    pub(super) fn url(&self) -> &str {
        &self.url
    }

    /// Asks the routing table: connecting a UDP socket sends nothing.
    pub(super) fn local_address(&self) -> io::Result<IpAddr> {
        let uri: Uri = self.url.parse().expect("`new` has parsed it");
        let host = format!("{}:{}", uri.host().unwrap_or_default(), uri.port_u16().unwrap_or(80));
        // A node has only IPv4 unless it is told otherwise, and `localhost` resolves to both.
        let node = host.to_socket_addrs()?.min_by_key(SocketAddr::is_ipv6);
        let node = node.ok_or(ErrorKind::NotFound)?;
        let any: IpAddr = if node.is_ipv6() {
            Ipv6Addr::UNSPECIFIED.into()
        } else {
            Ipv4Addr::UNSPECIFIED.into()
        };
        let socket = UdpSocket::bind((any, 0))?;
        socket.connect(node)?;
        Ok(socket.local_addr()?.ip())
    }

    pub(super) fn unstored(&self) -> u64 {
        self.unstored.load(Relaxed)
    }

    /// Gives the body of a reply that tells of success.
    pub(super) fn exchange(
        &self,
        method: &Method,
        path: &str,
        body: Option<&Value>,
    ) -> Result<String, ApiError> {
        let url = format!("{}{path}", self.url);
        let head = Request::builder().method(method).uri(&url);
        let sent = match body {
            Some(body) => {
                let head = head.header("content-type", "application/json");
                head.body(body.to_string()).map(|request| self.agent.run(request))
            }
            None => head.body(()).map(|request| self.agent.run(request)),
        };
        let mut response =
            sent.map_err(|_| ApiError::Address(url))?.map_err(|error| self.unreachable(error))?;
        let reply =
            response.body_mut().read_to_string().map_err(|error| self.unreachable(error))?;
        if response.status().is_success() {
            if response.headers().get("mcdist-stored").is_some_and(|stored| stored == "false") {
                self.unstored.fetch_add(1, Relaxed);
            }
            return Ok(reply);
        }
        let detail = describe_problem(&reply)
            .unwrap_or_else(|| "the reply is not a node's; check --api".to_owned());
        let request = format!("{method} {path}");
        Err(ApiError::Refused { request, status: response.status().as_u16(), detail })
    }

    fn unreachable(&self, error: ureq::Error) -> ApiError {
        let (url, error) = (self.url.clone(), error.into_io());
        let reason = error.to_string();
        if error.get_ref().is_some_and(|cause| cause.is::<rustls::Error>()) {
            return ApiError::Tls { url, reason };
        }
        ApiError::Unreachable { url, reason }
    }
}

/// Puts an RFC 9457 problem into one line.
fn describe_problem(reply: &str) -> Option<String> {
    let problem: Value = serde_json::from_str(reply).ok()?;
    let detail = problem["detail"].as_str().or(problem["title"].as_str())?;
    Some(match (problem["field"].as_str(), &problem["line"]) {
        (None, _) => detail.to_owned(),
        (Some(field), Value::Null) if detail.starts_with(field) => detail.to_owned(),
        (Some(field), Value::Null) => format!("{detail} (field `{field}`)"),
        (Some(field), line) => format!("{detail} (field `{field}`, line {line})"),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_problem_names_its_field_and_line() {
        let problem = r#"{"title": "Bad", "detail": "no port", "field": "offer", "line": 6}"#;
        assert_eq!(describe_problem(problem).unwrap(), "no port (field `offer`, line 6)");
        assert_eq!(describe_problem("<html>"), None);
    }
}
