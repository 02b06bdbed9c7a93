//! A member's `PUT` that has passed every check.

use std::net::IpAddr;

use mcdist_protocol::sdp::Codecs;
use mcdist_protocol::{ImplicitOutcome, ImplicitRequest, MemberId, Permission};

use crate::engine::call::record::Foreseen;
use crate::engine::call::{Call, Novelty};
use crate::engine::context::Context;
use crate::engine::draws::Draws;
use crate::engine::member::Signalled;
use crate::engine::offer_answer::Terms;
use crate::model::Id;

pub(crate) struct Plan {
    id: Id,
    /// The member as it is to be, but for the step.
    signalled: Signalled,
    step: Step,
    implicit: ImplicitRequest,
}

/// The node's part in the offer and answer.
pub(super) enum Step {
    Answer {
        offer: Terms,
        /// What came of its implicit request, if the offer is a repeat.
        earlier: Option<ImplicitOutcome>,
    },
    TakeAnswer(Terms),
    Offer {
        address: IpAddr,
        codecs: Codecs,
        so_far: Option<Terms>,
    },
}

impl Step {
    /// Those that are to be in force.
    pub(super) fn terms(&self) -> Option<&Terms> {
        match self {
            Self::Answer { offer: terms, .. } | Self::TakeAnswer(terms) => Some(terms),
            Self::Offer { so_far, .. } => so_far.as_ref(),
        }
    }
}

impl Plan {
    pub(super) fn new(id: Id, signalled: Signalled, step: Step, implicit: ImplicitRequest) -> Self {
        Self { id, signalled, step, implicit }
    }

    pub(crate) fn carry_out(
        mut self,
        call: &mut Call,
        draws: &mut Draws,
        cx: &mut Context<'_>,
    ) -> MemberId {
        let novelty = self.novelty(call);
        let terms = self.step.terms().map(|it| (it, call.codecs_binding(&self.id, &it.text)));
        let number = call.enrol(&self.id, self.signalled.clone(), draws, cx);
        let mut outcome = ImplicitOutcome::NotTaken;
        if let Some((terms, binding)) = terms {
            outcome = call.put_in_force(number, terms, binding, novelty, self.implicit, cx);
        }
        match &self.step {
            Step::Answer { offer: terms, .. } | Step::TakeAnswer(terms) => {
                call.note_declined(number, &terms.agreement);
            }
            Step::Offer { codecs, .. } => call.settle_codecs(codecs.clone()),
        }
        self.take_step(call, outcome);
        call.enrol(&self.id, self.signalled, draws, cx)
    }

    /// What carrying it out would leave, unless its implicit request is taken.
    pub(crate) fn foresee(mut self, call: &Call) -> Foreseen {
        let (codecs, video_declined) = match &self.step {
            Step::Answer { offer: terms, .. } | Step::TakeAnswer(terms) => (
                call.codecs_binding(&self.id, &terms.text).or(terms.agreement.codecs()),
                terms.agreement.video_declined.as_ref().map(|fault| fault.to_string().into()),
            ),
            Step::Offer { codecs, .. } => {
                let number = call.members().number_of(&self.id);
                let so_far = number.and_then(|number| call.formats().video_declined(number));
                (codecs.clone(), so_far.map(Into::into))
            }
        };
        self.take_step(call, ImplicitOutcome::NotTaken);
        Foreseen { signalled: self.signalled, codecs, video_declined, place: None }
    }

    fn novelty(&self, call: &Call) -> Novelty {
        let (Ok((_, known)), Some(terms)) = (call.member(&self.id), self.step.terms()) else {
            return Novelty::First;
        };
        if known.sdp().exchange().is_none() {
            Novelty::First
        } else if *known.options() == self.signalled.options && known.sdp().has_settled(&terms.text)
        {
            Novelty::Repeated
        } else {
            Novelty::Changed
        }
    }

    /// `outcome` is what came of the implicit request.
    fn take_step(&mut self, call: &Call, outcome: ImplicitOutcome) {
        let sdp = &mut self.signalled.sdp;
        match &self.step {
            Step::Answer { offer, earlier } => {
                let outcome = match earlier {
                    Some(ImplicitOutcome::Granted | ImplicitOutcome::Preload(_))
                        if !has_floor(call, &self.id) =>
                    {
                        ImplicitOutcome::NotTaken
                    }
                    earlier => earlier.unwrap_or(outcome),
                };
                sdp.answer(offer, outcome, call.upgrades());
            }
            Step::TakeAnswer(answer) => sdp.take_answer(answer),
            Step::Offer { address, codecs, .. } => {
                sdp.set_address(*address);
                call.write_offer(&self.id, &mut self.signalled, codecs, 0);
            }
        }
    }
}

fn has_floor(call: &Call, id: &Id) -> bool {
    let number = call.members().number_of(id);
    number.is_some_and(|it| call.machines().status().permission(it) == Permission::Granted)
}
