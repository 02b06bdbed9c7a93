//! A blocking client for a node's HTTP API.
//!
//! [`Api`] has a typed method for each request that mcdist's own tools make, and methods that
//! take a path and JSON for the rest.

mod credentials;
mod error;
mod events;
mod http;
mod request;
mod views;

use std::fmt::Write;
use std::io;
use std::net::IpAddr;

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use ureq::http::Method;

pub use self::credentials::{Credentials, Token};
pub use self::error::ApiError;
pub use self::events::{EventParser, StreamEvent};
use self::http::Http;
pub use self::request::MemberRequest;
pub use self::views::{CallView, Counters, MemberView, NodeView, PartyView, ShardView};

/// A node's HTTP API. Clones share their open connections.
#[derive(Clone, Debug)]
pub struct Api {
    http: Http,
}

impl Api {
    /// For the node at `HOST:PORT`, or at an `http` or `https` URL. Connects at the first request.
    pub fn new(address: &str) -> Result<Self, ApiError> {
        Self::with_credentials(address, &Credentials::default())
    }

    /// Like [`new`](Self::new), for a node that wants a token or has a certificate of its own.
    pub fn with_credentials(address: &str, credentials: &Credentials) -> Result<Self, ApiError> {
        Ok(Self { http: Http::new(address, credentials)? })
    }

    /// The API's URL, without a closing slash.
    pub fn url(&self) -> &str {
        self.http.url()
    }

    /// The address of this host from which the node is reached. Nothing is sent.
    pub fn local_address(&self) -> io::Result<IpAddr> {
        self.http.local_address()
    }

    /// How many changes, of this client and its clones, were put in force while the node could not
    /// store them. Each counts as a success, and is lost only if the node dies before its store is back.
    pub fn unstored_changes(&self) -> u64 {
        self.http.unstored()
    }

    /// The node's state, load and counters.
    pub fn node(&self) -> Result<NodeView, ApiError> {
        self.read("/v1/node")
    }

    /// An error unless the node takes new calls.
    pub fn check_ready(&self) -> Result<(), ApiError> {
        self.get_text("/readyz").map(drop)
    }

    /// Has the node take no new calls, and exit after its last.
    pub fn drain(&self) -> Result<(), ApiError> {
        self.put("/v1/node/drain", &Value::Null).map(drop)
    }

    /// Every call in brief, in id order.
    pub fn calls(&self) -> Result<Vec<CallView>, ApiError> {
        self.list_calls("transmitting=false")
    }

    /// The same for the calls in which somebody transmits.
    pub fn transmitting_calls(&self) -> Result<Vec<CallView>, ApiError> {
        self.list_calls("transmitting=true")
    }

    fn list_calls(&self, filter: &str) -> Result<Vec<CallView>, ApiError> {
        #[derive(Deserialize)]
        struct Page {
            calls: Vec<Value>,
            next: Option<String>,
        }

        let first_page = format!("/v1/calls?limit=500&{filter}");
        let mut path = first_page.clone();
        let mut calls = Vec::new();
        loop {
            let page: Page = self.read(&path)?;
            for json in page.calls {
                let call = from_json(Method::GET, &path, &json)?;
                calls.push(CallView { json, ..call });
            }
            let Some(next) = page.next else { return Ok(calls) };
            // In a query, a plus sign would mean a space.
            path = format!("{first_page}&after={}", next.replace('+', "%2B"));
        }
    }

    /// A call, if the node has it.
    pub fn call(&self, call: &str) -> Result<Option<CallView>, ApiError> {
        let found = self.look_up(&Self::call_path(call))?;
        Ok(found.map(|(call, json)| CallView { json, ..call }))
    }

    /// Sets a call up, or replaces all its settings. They are those of a
    /// [`CallSettings`](mcdist_protocol::CallSettings), as JSON so that the node can have more of
    /// them than this library, and defaults of its own.
    pub fn put_call(&self, call: &str, settings: &Value) -> Result<(), ApiError> {
        self.put(&Self::call_path(call), settings).map(drop)
    }

    /// Ends a call and frees it. It is no error if it has gone already.
    pub fn delete_call(&self, call: &str) -> Result<(), ApiError> {
        self.delete(&Self::call_path(call))
    }

    /// A member, if the node has it.
    pub fn member(&self, call: &str, member: &str) -> Result<Option<MemberView>, ApiError> {
        self.member_at(&Self::member_path(call, member))
    }

    /// Adds a member, or gives it new terms.
    pub fn put_member(
        &self,
        call: &str,
        member: &str,
        request: &MemberRequest,
    ) -> Result<MemberView, ApiError> {
        self.put_member_at(&Self::member_path(call, member), request)
    }

    /// Removes a member. It is no error if it has gone already.
    pub fn delete_member(&self, call: &str, member: &str) -> Result<(), ApiError> {
        self.delete(&Self::member_path(call, member))
    }

    /// `path` is a member's or a pre-established session's, which are offered and answered alike.
    pub(crate) fn member_at(&self, path: &str) -> Result<Option<MemberView>, ApiError> {
        let found = self.look_up(path)?;
        Ok(found.map(|(member, json)| MemberView { json, ..member }))
    }

    pub(crate) fn put_member_at(
        &self,
        path: &str,
        request: &MemberRequest,
    ) -> Result<MemberView, ApiError> {
        let json = self.put(path, &serde_json::json!(request))?;
        let member = from_json(Method::PUT, path, &json)?;
        Ok(MemberView { json, ..member })
    }

    /// Puts a pre-established session into a call under its own id. That may be a request for the floor.
    pub(crate) fn connect_session(
        &self,
        session: &str,
        call: &str,
        requests: bool,
    ) -> Result<(), ApiError> {
        let request =
            serde_json::json!({"session": session, "connect": {"implicit_request": requests}});
        self.put(&Self::member_path(call, session), &request).map(drop)
    }

    /// Takes the pre-established session at `path` out of the call that it is in, if any.
    pub(crate) fn disconnect_session(&self, path: &str) -> Result<(), ApiError> {
        let session: MemberView = self.read(path)?;
        match (session.call, session.member) {
            (Some(call), Some(member)) => self.delete_member(&call, &member),
            _ => Ok(()),
        }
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
        self.http.exchange(&Method::GET, path, None)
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
        self.http.exchange(&Method::DELETE, path, None).map(drop)
    }

    fn read<View: DeserializeOwned>(&self, path: &str) -> Result<View, ApiError> {
        from_json(Method::GET, path, &self.get(path)?)
    }

    /// `None` if the node has no such thing.
    fn look_up<View: DeserializeOwned>(
        &self,
        path: &str,
    ) -> Result<Option<(View, Value)>, ApiError> {
        let Some(json) = self.find(path)? else { return Ok(None) };
        Ok(Some((from_json(Method::GET, path, &json)?, json)))
    }

    fn exchange_json(
        &self,
        method: Method,
        path: &str,
        body: Option<&Value>,
    ) -> Result<Value, ApiError> {
        match self.http.exchange(&method, path, body)?.as_str() {
            "" => Ok(Value::Null),
            reply => serde_json::from_str(reply).map_err(|error| bad_reply(&method, path, &error)),
        }
    }
}

fn from_json<View: DeserializeOwned>(
    method: Method,
    path: &str,
    json: &Value,
) -> Result<View, ApiError> {
    View::deserialize(json).map_err(|error| bad_reply(&method, path, &error))
}

fn bad_reply(method: &Method, path: &str, error: &serde_json::Error) -> ApiError {
    ApiError::Reply { request: format!("{method} {path}"), reason: error.to_string() }
}

/// Keeps a mistyped id in its own path segment, for the node to refuse by name.
fn escape(id: &str) -> String {
    let mut segment = String::new();
    for octet in id.bytes() {
        if octet.is_ascii_alphanumeric() || b"._~:@+-".contains(&octet) {
            segment.push(octet.into());
        } else {
            let _ = write!(segment, "%{octet:02X}");
        }
    }
    segment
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
}
