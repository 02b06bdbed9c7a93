//! Reading paths, queries and bodies, with every refusal a [`Problem`] that names the place.

use axum::body::Bytes;
use axum::extract::{FromRequest, FromRequestParts, Query, RawPathParams, Request};
use axum::http::StatusCode;
use axum::http::request::Parts;
use serde::de::DeserializeOwned;

use super::{Problem, json_fault};
use crate::model::Id;

/// The ids in the path, in order.
pub(super) struct Ids<const COUNT: usize>(pub [Id; COUNT]);

impl<const COUNT: usize, State: Send + Sync> FromRequestParts<State> for Ids<COUNT> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &State) -> Result<Self, Problem> {
        let segments = RawPathParams::from_request_parts(parts, state)
            .await
            .map_err(|error| Problem::new(error.status(), error.body_text()))?;
        let ids = segments.iter().map(|(name, text)| {
            Id::try_from(text.to_owned()).map_err(|error| Problem::invalid(name, error))
        });
        let ids = ids.collect::<Result<Vec<Id>, Problem>>()?;
        Ok(Self(ids.try_into().expect("a handler takes as many ids as its route has")))
    }
}

/// The query string.
pub(super) struct Parameters<T>(pub T);

impl<T: DeserializeOwned, State: Send + Sync> FromRequestParts<State> for Parameters<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &State) -> Result<Self, Problem> {
        let Query(parameters) = Query::try_from_uri(&parts.uri)
            .map_err(|error| Problem::new(error.status(), error.body_text()))?;
        Ok(Self(parameters))
    }
}

/// A JSON object, whatever the `Content-Type` says. No body at all counts as `{}`.
pub(super) struct Body<T>(pub T);

impl<T: DeserializeOwned, State: Send + Sync> FromRequest<State> for Body<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, state: &State) -> Result<Self, Problem> {
        let bytes = Bytes::from_request(request, state)
            .await
            .map_err(|error| Problem::new(error.status(), error.body_text()))?;
        let json = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes);
        match json.trim_ascii_start().first() {
            None => read_json(b"{}").map(Self),
            Some(b'{') => read_json(json).map(Self),
            Some(_) => Err(Problem::new(StatusCode::BAD_REQUEST, "the body must be a JSON object")),
        }
    }
}

pub(crate) fn read_json<T: DeserializeOwned>(json: &[u8]) -> Result<T, Problem> {
    let not_json = |error: &serde_json::Error| {
        Problem::new(StatusCode::BAD_REQUEST, format!("the body is not JSON: {error}"))
    };
    let mut deserializer = serde_json::Deserializer::from_slice(json);
    let value = serde_path_to_error::deserialize(&mut deserializer).map_err(|error| {
        // serde_json calls a value of the wrong type for an enum a syntax error.
        match serde_json::from_slice::<serde::de::IgnoredAny>(json) {
            Ok(_) => match json_fault::find::<T>(json) {
                Some((field, fault)) => Problem::invalid(&field, fault),
                // Such as a number that is too large for any type.
                None => Problem::invalid(&error.path().to_string(), error.inner()),
            },
            Err(error) => not_json(&error),
        }
    })?;
    deserializer.end().map_err(|error| not_json(&error))?;
    Ok(value)
}
