//! The records that an ordinary change would leave, worked out before it has any effect.
//!
//! What the floor makes of a change depends on what handsets do until it is carried out. So that is
//! not foreseen, and a request to transmit is written as one that waits.

use std::sync::Arc;

use mcdist_protocol::{Permission, SavedFloor};
use serde_json::Value;

use crate::engine::call::{self, Call};
use crate::engine::call_key::CallKey;
use crate::engine::calls::Calls;
use crate::engine::context::Context;
use crate::engine::draws::Draws;
use crate::engine::{joining, requests};
use crate::model::record::{self, CALL, FLOOR, SESSION};
use crate::model::{CallAction, Edits, Error, MemberAction, Request, SessionAction};

/// The fields of any record that a reply tells of, or that a request has set.
const SIGNALLED: [&str; 11] = [
    "settings",
    "audio",
    "video",
    "shard",
    "number",
    "options",
    "local",
    "session",
    "open_offer",
    "request",
    "answer",
];

/// It refuses what carrying the request out now would refuse, but for what only the floor can judge.
pub(super) fn draft(
    calls: &mut Calls,
    request: &Request,
    draws: &mut Draws,
    cx: &mut Context<'_>,
) -> Result<Edits, Error> {
    match request {
        Request::Call(id, CallAction::Put(settings)) => {
            let Some(shard) = requests::place_call(calls, id, settings, draws, cx)? else {
                return call::record::draft_settings(calls.get(id)?, settings);
            };
            let call = Call::new(cx.now, id.clone(), CallKey::default(), shard, *settings.clone());
            let mut edits = floor(&call.machines().save());
            edits.insert(CALL.to_owned(), Some(call::record::save(&call)));
            Ok(edits)
        }
        Request::Call(id, CallAction::Place { shard }) => {
            cx.shared.admission.check_shard(*shard)?;
            call::record::draft_place(calls.get(id)?, *shard)
        }
        Request::Call(id, CallAction::Merge) => {
            let call = calls.get(id)?;
            call.check_running()?;
            Ok(floor(&call.machines().save().with_merge()))
        }
        Request::Member { call, member, action: MemberAction::Put(request) } => {
            joining::draft_member(calls, call, member, request, draws, cx)
        }
        Request::Member { call, member, action: MemberAction::StartTransmission { priority } } => {
            let call = calls.get(call)?;
            let number = requests::plain_member(call, member)?;
            if call.machines().status().permission(number) != Permission::None {
                return Ok(Edits::new());
            }
            let most = call.members()[number].options().policy().max_priority;
            Ok(floor(&call.machines().save().with_request(number, most.min(*priority))))
        }
        Request::Member { call, member, action: MemberAction::StartBehind(client) } => {
            let call = calls.get(call)?;
            let link = requests::standard_link_below(call, member)?;
            let most = call.members()[link].options().policy().max_priority;
            // An upgrade declares only what the call is, and in such a call nothing waits for the store.
            let saved = call.machines().save();
            Ok(floor(&saved.with_request_behind(
                link,
                &client.references,
                most.min(client.priority),
            )))
        }
        Request::Session(id, SessionAction::Put(request)) => {
            let record = calls.sessions.draft(id, *request.clone(), draws, cx)?;
            Ok([(SESSION.to_owned(), Some(record::encode(&record)))].into())
        }
        // The rest never wait. If one did, it would be written once it had been carried out.
        _ => Ok(Edits::new()),
    }
}

fn floor(saved: &SavedFloor) -> Edits {
    [(FLOOR.to_owned(), Some(record::encode(saved)))].into()
}

/// Whether two texts of a record differ only in what handsets and shards change.
pub(super) fn says_the_same(one: Option<&Arc<str>>, other: Option<&Arc<str>>) -> bool {
    let read = |text: Option<&Arc<str>>| serde_json::from_str::<Value>(text?).ok();
    let (Some(one), Some(other)) = (read(one), read(other)) else { return false };
    SIGNALLED.iter().all(|&field| one.get(field) == other.get(field))
}
