//! The reply to a change that is in force, and not yet stored.

use axum::http::{HeaderValue, StatusCode};
use axum::response::Response;
use utoipa::openapi::header::HeaderBuilder;
use utoipa::openapi::path::Operation;
use utoipa::openapi::{ContentBuilder, ObjectBuilder, OpenApi, Ref, RefOr, ResponseBuilder, Type};

const HEADER: &str = "Mcdist-Stored";

/// The body stays as it would have been.
pub(super) fn mark(mut response: Response) -> Response {
    *response.status_mut() = StatusCode::ACCEPTED;
    response.headers_mut().insert(HEADER, HeaderValue::from_static("false"));
    response
}

/// Adds what a failing store does to every change of a call or session.
pub(super) fn describe(description: &mut OpenApi) {
    for (path, item) in &mut description.paths.paths {
        let is_stored = path.starts_with("/v1/calls/") || path.starts_with("/v1/sessions/");
        if is_stored && !path.ends_with("/capture") {
            let changes = [&mut item.put, &mut item.post, &mut item.patch, &mut item.delete];
            changes.into_iter().flatten().for_each(describe_change);
        }
    }
}

fn describe_change(operation: &mut Operation) {
    let responses = &mut operation.responses.responses;
    let usual = ["202", "200", "204"].into_iter().find_map(|status| responses.get(status));
    let Some(RefOr::T(mut accepted)) = usual.cloned() else { return };
    if !responses.contains_key("202") {
        "The change is in force, and not yet stored".clone_into(&mut accepted.description);
    }
    let header = HeaderBuilder::new()
        .schema(Some(ObjectBuilder::new().schema_type(Type::String).enum_values(Some(["false"]))))
        .description(Some("The change will be stored when the store is back"));
    accepted.headers.insert(HEADER.to_owned(), header.build().into());
    responses.insert("202".to_owned(), accepted.into());

    let problem = ContentBuilder::new().schema(Some(Ref::from_schema_name("Problem")));
    let refused = ResponseBuilder::new()
        .description(
            "The node cannot take or store the change now. It has not happened, unless `detail` \
             says that the outcome is unknown",
        )
        .content("application/problem+json", problem.build());
    responses.entry("503".to_owned()).or_insert(refused.build().into());
}
