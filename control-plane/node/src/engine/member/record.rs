//! From a member to its record, and back.

use std::time::Instant;

use anyhow::Context as _;
use mcdist_protocol::MemberId;

use super::{Member, Resumption, Signalled};
use crate::engine::latching::Latch;
use crate::engine::offer_answer::OfferAnswer;
use crate::model::record::MemberRecord;
use crate::model::{Id, MemberRequest};

/// With `signalled` in the place of its own. What its call knows of it is for that to add.
pub(crate) fn save(member: &Member, signalled: &Signalled, number: MemberId) -> MemberRecord {
    let Signalled { options, sdp, own_ports, booking } = signalled;
    MemberRecord {
        number: number.0,
        options: serde_json::to_value(options).expect("the API shows them as JSON"),
        local: (*sdp.local()).into(),
        exchange: sdp.exchange().map(Into::into),
        open_offer: sdp.open_offer().map(Into::into),
        video_declined: None,
        srtcp: member.protection.save(),
        learned: member.latch.learned().clone(),
        own_ports: own_ports.as_ref().map(|it| it.needs.channels()).unwrap_or_default(),
        latched_ssrcs: member.latch.ssrcs().clone(),
        spliced: member.resumption.save_spliced(),
        shared: member.resumption.save_shared(),
        booking: booking.as_deref().cloned(),
        released: member.is_released,
        moves: 0,
    }
}

/// As yet without ports of its own.
pub(crate) fn take_signalled(record: &mut MemberRecord) -> anyhow::Result<Signalled> {
    let request: MemberRequest = serde_json::from_value(record.options.take())
        .context("its options are damaged, or from a later release")?;
    let sdp =
        OfferAnswer::new(record.local.into(), record.exchange.take(), record.open_offer.take());
    let booking = record.booking.take().map(Box::new);
    Ok(Signalled { options: request.options(None)?, sdp, own_ports: None, booking })
}

/// As yet without its key, and not connected.
pub(crate) fn restore(now: Instant, id: Id, signalled: Signalled, record: &MemberRecord) -> Member {
    Member {
        latch: Latch::restored(record.learned.clone(), record.latched_ssrcs.clone()),
        resumption: Resumption::restored(record),
        is_released: record.released,
        ..Member::new(now, id, signalled)
    }
}
