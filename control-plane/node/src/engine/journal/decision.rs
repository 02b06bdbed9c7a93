//! What a change decides and when, so that it can be weighed against those that another node took.

use std::time::UNIX_EPOCH;

use serde::{Deserialize, Serialize};

use super::precedence::Aspect;
use super::unsaved::Touched;
use crate::engine::calls::Calls;
use crate::engine::context::Context;
use crate::engine::draws::Draws;
use crate::engine::requests::{self, AwaitsStore, Submission};
use crate::model::{CallAction, ClientBehind, MemberAction, Request, SessionAction, Subject};

/// Microseconds since 1970. Nodes that cannot reach each other have nothing else to order by.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Stamp(u64);

impl Stamp {
    fn now(cx: &Context<'_>) -> Self {
        let elapsed = cx.io.wall_time().duration_since(UNIX_EPOCH).unwrap_or_default();
        Self(elapsed.as_micros().try_into().unwrap_or(u64::MAX))
    }
}

pub(super) struct Decision {
    pub aspect: Aspect,
    pub at: Stamp,
    pub takes_away: bool,
    /// For whom it asks, if that is somebody behind a link.
    pub behind: Option<ClientBehind>,
}

impl Decision {
    fn of(request: &Request, at: Stamp) -> Option<Self> {
        let takes_away = matches!(
            request,
            Request::Call(_, CallAction::Split | CallAction::Release | CallAction::Delete)
                | Request::Session(_, SessionAction::Delete)
                | Request::Member {
                    action: MemberAction::Release
                        | MemberAction::Delete
                        | MemberAction::EndTransmission
                        | MemberAction::EndReception { .. },
                    ..
                }
        );
        let behind = match request {
            Request::Member { action: MemberAction::StartBehind(client), .. } => {
                Some(*client.clone())
            }
            _ => None,
        };
        Some(Self { aspect: Aspect::of(request)?, at, takes_away, behind })
    }
}

pub(super) struct Outcome {
    pub is_taken: bool,
    pub decision: Option<Decision>,
    pub touched: Touched,
}

/// Carries a change out, and notes it in its subject's tenure.
pub(super) fn decide(
    calls: &mut Calls,
    subject: &Subject,
    change: Submission,
    draws: Draws,
    awaits: AwaitsStore,
    cx: &mut Context<'_>,
) -> Outcome {
    let (at, existed) = (Stamp::now(cx), calls.has(subject));
    let decision = Decision::of(&change.request, at);
    let occupant = match &change.request {
        Request::Session(id, SessionAction::Delete) => calls.sessions.occupant(id).cloned(),
        _ => None,
    };
    cx.shared.unsaved.begin_request();
    let is_taken = requests::run(calls, change, draws, awaits, cx);
    let touched = cx.shared.unsaved.end_request();
    let tenures = &mut cx.shared.tenures;
    if !calls.has(subject) {
        tenures.end(subject);
    } else if let Some(decision) = decision.as_ref().filter(|_| is_taken) {
        if !existed {
            tenures.begin(subject, at);
        }
        tenures.of(subject).note(&decision.aspect, decision.takes_away, at);
    }
    // A session takes its member with it.
    if let Some(occupant) = occupant.filter(|it| is_taken && calls.key_of(&it.call).is_some()) {
        tenures.of(&Subject::Call(occupant.call)).note(&Aspect::Member(occupant.member), true, at);
    }
    Outcome { is_taken, decision, touched }
}
