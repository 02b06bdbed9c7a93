//! A complete offer and answer.

use mcdist_protocol::ImplicitOutcome;

use super::packed_sdp::PackedSdp;
use crate::model::record::{ExchangeRecord, OurPart};

#[derive(Clone)]
pub(crate) struct Exchange {
    theirs: PackedSdp,
    ours: PackedSdp,
    our_role: Role,
    /// The call's count of upgrades when the node answered.
    upgrades: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    Offerer,
    /// With what the answer said about an implicit request, so that it can be given again.
    Answerer(ImplicitOutcome),
}

impl Exchange {
    pub(super) fn new(theirs: &str, ours: &str, our_role: Role, upgrades: u32) -> Self {
        Self { theirs: PackedSdp::new(theirs), ours: PackedSdp::new(ours), our_role, upgrades }
    }

    pub(crate) fn theirs(&self) -> String {
        self.theirs.text()
    }

    pub(super) fn ours(&self) -> String {
        self.ours.text()
    }

    pub(super) fn is_our_offer(&self) -> bool {
        self.our_role == Role::Offerer
    }

    /// What the node said of the implicit request in this offer, if it has answered it since the
    /// call's latest upgrade.
    pub(crate) fn outcome_of(&self, offer: &str, upgrades: u32) -> Option<ImplicitOutcome> {
        match self.our_role {
            Role::Answerer(outcome) if self.upgrades == upgrades && self.theirs() == offer => {
                Some(outcome)
            }
            _ => None,
        }
    }
}

impl From<&Exchange> for ExchangeRecord {
    fn from(exchange: &Exchange) -> Self {
        let ours_is = match exchange.our_role {
            Role::Offerer => OurPart::Offer,
            Role::Answerer(ImplicitOutcome::Taken) => OurPart::AnswerTakingRequest,
            Role::Answerer(ImplicitOutcome::Granted) => OurPart::AnswerGrantingRequest,
            Role::Answerer(ImplicitOutcome::Preload(size)) => OurPart::AnswerAllowingSegment(size),
            Role::Answerer(_) => OurPart::Answer,
        };
        Self {
            theirs: exchange.theirs().into(),
            ours: exchange.ours().into(),
            ours_is,
            upgrades: exchange.upgrades,
        }
    }
}

impl From<ExchangeRecord> for Exchange {
    fn from(ExchangeRecord { theirs, ours, ours_is, upgrades }: ExchangeRecord) -> Self {
        let our_role = match ours_is {
            OurPart::Offer => Role::Offerer,
            OurPart::Answer => Role::Answerer(ImplicitOutcome::NotTaken),
            OurPart::AnswerTakingRequest => Role::Answerer(ImplicitOutcome::Taken),
            OurPart::AnswerAllowingSegment(size) => Role::Answerer(ImplicitOutcome::Preload(size)),
            OurPart::AnswerGrantingRequest => Role::Answerer(ImplicitOutcome::Granted),
        };
        Self::new(&theirs, &ours, our_role, upgrades)
    }
}
