//! How a node tells another why it lacks a call. It is a header on a 421, which to the first release
//! means what it always did.

use axum::response::Response;

use crate::model::Absence;

const HEADER: &str = "mcdist-absence";

fn word(absence: Absence) -> &'static str {
    match absence {
        Absence::Arriving => "arriving",
        Absence::Deleted => "deleted",
    }
}

pub(super) fn header(absence: Absence) -> (&'static str, &'static str) {
    (HEADER, word(absence))
}

pub(super) fn read(response: &Response) -> Option<Absence> {
    let value = response.headers().get(HEADER)?;
    [Absence::Arriving, Absence::Deleted].into_iter().find(|&it| value == word(it))
}
