//! A blocking client for a node's HTTP API.

use std::fmt::Write;
use std::path::PathBuf;
use std::time::Duration;

use serde_json::Value;
use ureq::http::{Method, Request, Uri};

use crate::Credentials;

/// Long enough for a node on an overloaded host, short enough that nobody thinks we hang.
const TIMEOUT: Duration = Duration::from_secs(30);

/// A node's HTTP API. Clones share their open connections.
#[derive(Clone, Debug)]
pub struct Api {
    agent: ureq::Agent,
    url: String,
}

/// Why a request to the API failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ApiError {
    /// The API's address cannot be one.
    #[error("{0:?} is not an API address: expected HOST:PORT or an http or https URL")]
    Address(String),
    /// The token cannot be one.
    #[error("a token is 16 to 4096 visible ASCII characters: make one with `openssl rand -hex 32`")]
    Token,
    /// The certificates to trust cannot be used.
    #[error("cannot use the CA file {}: {reason}", path.display())]
    CaFile {
        /// The file.
        path: PathBuf,
        /// What is wrong.
        reason: String,
    },
    /// The node did not prove who it is.
    #[error("TLS with {url} failed ({reason}): check --api and --api-ca")]
    Tls {
        /// Where we looked.
        url: String,
        /// What went wrong in the handshake.
        reason: String,
    },
    /// There was no connection, or no reply on it.
    #[error("no node answers at {url} ({reason}): start one with `mcdist serve`, or check --api")]
    Unreachable {
        /// Where we looked.
        url: String,
        /// What the system said.
        reason: String,
    },
    /// The reply was an error.
    #[error("{request} was refused with status {status}: {detail}")]
    Refused {
        /// Method and path.
        request: String,
        /// The HTTP status.
        status: u16,
        /// The problem in words, with the field and line that it names.
        detail: String,
    },
    /// The reply was not what a node sends.
    #[error("the reply to {request} is not a node's: {reason}")]
    Reply {
        /// Method and path.
        request: String,
        /// What is wrong with it.
        reason: String,
    },
}

impl Api {
    /// For the node at `HOST:PORT`, or at an `http` or `https` URL. Connects at the first request.
    pub fn new(address: &str) -> Result<Self, ApiError> {
        Self::with_credentials(address, &Credentials::default())
    }

    /// Like [`new`](Self::new), for a node that wants a token or has a certificate of its own.
    pub fn with_credentials(address: &str, credentials: &Credentials) -> Result<Self, ApiError> {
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
        Ok(Self { agent: config.build().into(), url })
    }

    /// The API's URL, without a closing slash.
    pub fn url(&self) -> &str {
        &self.url
    }

    pub(crate) fn host_and_port(&self) -> String {
        let uri: Uri = self.url.parse().expect("`new` has parsed it");
        format!("{}:{}", uri.host().unwrap_or_default(), uri.port_u16().unwrap_or(80))
    }

    /// The path of a call.
    pub fn call_path(call: &str) -> String {
        format!("/v1/calls/{}", escape(call))
    }

    /// The path of a member.
    pub fn member_path(call: &str, member: &str) -> String {
        format!("{}/members/{}", Self::call_path(call), escape(member))
    }

    /// The path of a pre-established session.
    pub(crate) fn session_path(session: &str) -> String {
        format!("/v1/sessions/{}", escape(session))
    }

    /// `GET`s JSON.
    pub fn get(&self, path: &str) -> Result<Value, ApiError> {
        self.exchange_json(Method::GET, path, None)
    }

    /// `GET`s JSON that may not be there.
    pub fn find(&self, path: &str) -> Result<Option<Value>, ApiError> {
        match self.get(path) {
            Err(ApiError::Refused { status: 404, .. }) => Ok(None),
            found => found.map(Some),
        }
    }

    /// `GET`s text, such as `/metrics`.
    pub fn get_text(&self, path: &str) -> Result<String, ApiError> {
        self.exchange(Method::GET, path, None)
    }

    /// `PUT`s JSON. An empty reply reads as `null`.
    pub fn put(&self, path: &str, body: &Value) -> Result<Value, ApiError> {
        self.exchange_json(Method::PUT, path, Some(body))
    }

    /// `POST`s without a body. An empty reply reads as `null`.
    pub fn post(&self, path: &str) -> Result<Value, ApiError> {
        self.exchange_json(Method::POST, path, None)
    }

    /// `DELETE`s.
    pub fn delete(&self, path: &str) -> Result<(), ApiError> {
        self.exchange(Method::DELETE, path, None).map(drop)
    }

    fn exchange_json(
        &self,
        method: Method,
        path: &str,
        body: Option<&Value>,
    ) -> Result<Value, ApiError> {
        let request = format!("{method} {path}");
        match self.exchange(method, path, body)?.as_str() {
            "" => Ok(Value::Null),
            reply => serde_json::from_str(reply)
                .map_err(|error| ApiError::Reply { request, reason: error.to_string() }),
        }
    }

    fn exchange(
        &self,
        method: Method,
        path: &str,
        body: Option<&Value>,
    ) -> Result<String, ApiError> {
        let request = format!("{method} {path}");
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
            return Ok(reply);
        }
        let detail = describe_problem(&reply)
            .unwrap_or_else(|| "the reply is not a node's; check --api".to_owned());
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

/// Keeps a mistyped id in its own path segment, for the node to refuse by name.
fn escape(id: &str) -> String {
    id.bytes().fold(String::new(), |mut segment, octet| {
        if octet.is_ascii_alphanumeric() || b"._~:@+-".contains(&octet) {
            segment.push(octet.into());
        } else {
            let _ = write!(segment, "%{octet:02X}");
        }
        segment
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_may_leave_out_the_scheme() {
        for address in ["[::1]:8080", "http://[::1]:8080", "http://[::1]:8080/"] {
            assert_eq!(Api::new(address).unwrap().url(), "http://[::1]:8080");
        }
        for address in ["", "two words", "ftp://localhost"] {
            assert!(matches!(Api::new(address), Err(ApiError::Address(_))), "{address}");
        }
    }

    #[test]
    fn an_id_cannot_leave_its_segment() {
        assert_eq!(Api::member_path("a/b", "sip:c@d ?"), "/v1/calls/a%2Fb/members/sip:c@d%20%3F");
    }

    #[test]
    fn a_problem_names_its_field_and_line() {
        let problem = r#"{"title": "Bad", "detail": "no port", "field": "offer", "line": 6}"#;
        assert_eq!(describe_problem(problem).unwrap(), "no port (field `offer`, line 6)");
        assert_eq!(describe_problem("<html>"), None);
    }
}
