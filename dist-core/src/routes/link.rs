//! Tells apart the streams of a link to another node, which all come from one address.
//!
//! A sender that uses the SSRC it was granted is found by that. Of one that does not, only its own
//! node can be sure. That node reports the SSRC, and we are told it a moment after its first packet.
//! Until then we guess, so that nothing is clipped. But the packet could also be of a stream that
//! has closed, or has not opened yet, so it is given to a stream only when nothing speaks against that.
//!
//! A server that is not ours tells us nothing, and may send back what it was sent.

use std::time::{Duration, Instant};

use super::{Arena, Endpoint, Owner, Slot, Stream};
use crate::types::allowance::{Allowance, Rate};
use crate::types::reporter::Reporter;
use crate::types::spec::Media;
use crate::{EndpointSpec, Report, StreamId, StreamSpec};

/// The SSRCs of this many closed streams are remembered, for audio and for video.
const STREAMS_REMEMBERED: usize = 8;
/// A sender that has been quiet for this long may have restarted under another SSRC.
const PAUSE: Duration = Duration::from_millis(250);
/// A sender that has sent only one medium for this long is not about to begin the other.
const SETTLED: Duration = Duration::from_secs(1);
/// For how long after a stream's last packet more of it may still come over a link.
const IN_FLIGHT: Duration = Duration::from_secs(1);
const SSRC_REPORTS: Rate = Rate { per_second: 4, burst: 8 };

/// The SSRC of one medium of a stream.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Identity {
    pub(super) seen: Seen,
    /// What the sender's own node says that it is.
    told: Option<u32>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) enum Seen {
    #[default]
    Nothing,
    Granted,
    Other {
        ssrc: u32,
        first: Instant,
        last: Instant,
    },
}

impl Seen {
    fn is(self, wanted: u32) -> bool {
        matches!(self, Self::Other { ssrc, .. } if ssrc == wanted)
    }
}

/// How well a packet fits a stream, best first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Fit {
    Told,
    SameAsBefore,
    FirstPacket,
    /// The stream's sender would have restarted, or taken up a medium that it had done without.
    AfterAPause,
    /// It would have changed its SSRC in full flow, behind a node that tells us nothing.
    Abrupt,
}

/// The SSRCs that the control thread takes a stream to use, by [`Media`].
pub(crate) struct Reported {
    is_wanted: bool,
    ssrcs: [u32; 2],
    allowance: Allowance,
}

impl Reported {
    pub(super) fn new(spec: &StreamSpec) -> Self {
        Self {
            ssrcs: Media::ALL.map(|media| spec.ssrc(media)),
            allowance: Allowance::default(),
            is_wanted: spec.report_ssrcs,
        }
    }

    /// Over the limit, a later packet brings the report.
    pub(crate) fn note(
        &mut self,
        stream: StreamId,
        media: Media,
        ssrc: u32,
        now: Instant,
        reporter: &mut Reporter,
    ) {
        let Self { ssrcs, allowance, is_wanted } = self;
        if ssrcs[media as usize] != ssrc && *is_wanted && allowance.spend(SSRC_REPORTS, now) {
            ssrcs[media as usize] = ssrc;
            let [audio, video] = Media::ALL.map(|it| (it == media).then_some(ssrc));
            reporter.report(Report::Ssrcs { stream: stream.tag, audio, video });
        }
    }
}

/// One medium of a stream that crosses a link, or did.
#[derive(Clone, Copy, Debug)]
struct Trace {
    granted: u32,
    told: Option<u32>,
    /// What its packets had in place of the granted SSRC.
    used: Option<u32>,
    last_packet: Option<Instant>,
}

impl Trace {
    fn of(stream: &Stream, media: Media) -> Self {
        let Identity { seen, told } = stream.identities[media as usize];
        let used = match seen {
            Seen::Other { ssrc, .. } => ssrc,
            _ => stream.reported.ssrcs[media as usize],
        };
        let granted = stream.spec.ssrc(media);
        let used = Some(used).filter(|&used| used != granted);
        Self { granted, told, used, last_packet: stream.activity.last(media) }
    }

    fn has(self, ssrc: u32) -> bool {
        self.granted == ssrc || self.told == Some(ssrc) || self.used == Some(ssrc)
    }

    fn may_be_in_flight(self, now: Instant) -> bool {
        self.last_packet.is_some_and(|last| now.saturating_duration_since(last) < IN_FLIGHT)
    }
}

/// The latest streams to end in one direction, newest first and by [`Media`].
#[derive(Debug, Default)]
struct Ended([Option<[Trace; 2]>; STREAMS_REMEMBERED]);

impl Ended {
    fn push(&mut self, stream: &Stream) {
        self.0.rotate_right(1);
        self.0[0] = Some(Media::ALL.map(|media| Trace::of(stream, media)));
    }

    fn traces(&self, media: Media) -> impl Iterator<Item = Trace> {
        self.0.iter().flatten().map(move |both| both[media as usize])
    }
}

/// What is kept of an endpoint that is a link.
#[derive(Debug, Default)]
pub(crate) struct LinkState {
    /// The far end may go on sending one of these for a moment.
    received: Ended,
    /// Or sending one of these back.
    sent: Ended,
    is_unidentified: bool,
    sends_unannounced: bool,
    hears_itself: bool,
}

impl LinkState {
    pub(super) fn follow(&mut self, spec: &EndpointSpec) {
        self.is_unidentified = spec.is_unidentified;
        (self.sends_unannounced, self.hears_itself) = (spec.sends_unannounced, spec.hears_itself);
    }

    pub(crate) fn sends_unannounced(&self) -> bool {
        self.sends_unannounced
    }

    pub(super) fn hears_itself(&self) -> bool {
        self.hears_itself
    }

    pub(super) fn retire(&mut self, stream: &Stream) {
        self.received.push(stream);
    }

    pub(super) fn note_sent(&mut self, stream: &Stream) {
        self.sent.push(stream);
    }

    /// The granted SSRC of the latest closed stream that `ssrc` can be the tail of.
    pub(crate) fn former_grant(&self, media: Media, ssrc: u32, now: Instant) -> Option<u32> {
        let is_tail = |it: &Trace| {
            // It may start a stream without a word, and grant one sender another SSRC each time.
            if self.sends_unannounced {
                return it.granted == ssrc && it.may_be_in_flight(now);
            }
            let was_guessed =
                self.is_unidentified && it.used == Some(ssrc) && it.may_be_in_flight(now);
            it.granted == ssrc || it.told == Some(ssrc) || was_guessed
        };
        self.received.traces(media).find(is_tail).map(|it| it.granted)
    }
}

/// Whether a packet from a link has the SSRC of a stream that goes to it, or has just done so.
fn is_echo(
    endpoint: &Endpoint,
    streams: &Arena<Stream>,
    media: Media,
    ssrc: u32,
    now: Instant,
) -> bool {
    let others = endpoint.receptions().filter(|slot| !endpoint.streams.contains(slot));
    let mut going = others.map(|slot| Trace::of(&streams[slot], media));
    let mut gone = endpoint.link.iter().flat_map(|link| link.sent.traces(media));
    going.any(|it| it.has(ssrc)) || gone.any(|it| it.has(ssrc) && it.may_be_in_flight(now))
}

fn fit(identities: &[Identity; 2], media: Media, ssrc: u32, now: Instant) -> Option<Fit> {
    let Identity { seen, told } = identities[media as usize];
    let goes_without = || match identities[1 - media as usize].seen {
        Seen::Nothing => false,
        Seen::Granted => true,
        Seen::Other { first, .. } => now - first >= SETTLED,
    };
    match (seen, told) {
        _ if told == Some(ssrc) => Some(Fit::Told),
        _ if seen.is(ssrc) => Some(Fit::SameAsBefore),
        (Seen::Nothing, None) if !goes_without() => Some(Fit::FirstPacket),
        (Seen::Nothing, None) => Some(Fit::AfterAPause),
        (Seen::Other { last, .. }, _) if now - last >= PAUSE => Some(Fit::AfterAPause),
        (Seen::Other { .. }, None) => Some(Fit::Abrupt),
        _ => None,
    }
}

/// Whose a packet from a link is, if no open stream was granted its SSRC.
pub(crate) fn adopt(
    endpoint: &Endpoint,
    streams: &mut Arena<Stream>,
    media: Media,
    ssrc: u32,
    now: Instant,
) -> Owner {
    // The far node's own word for a stream counts for more.
    let is_told = |&slot: &Slot| streams[slot].identities[media as usize].told == Some(ssrc);
    if !endpoint.streams.iter().any(is_told) && is_echo(endpoint, streams, media, ssrc, now) {
        return Owner::Echo;
    }
    let former_grant = || endpoint.link.as_ref()?.former_grant(media, ssrc, now);
    let fits = endpoint.streams.iter().filter_map(|&slot| {
        let stream = &streams[slot];
        let fit = fit(&stream.identities, media, ssrc, now)?;
        // A sender that is granted again has the same granted SSRC as before.
        let is_free = || former_grant().is_none_or(|it| it == stream.spec.ssrc(media));
        (fit <= Fit::SameAsBefore || is_free()).then_some((fit, slot))
    });
    // No word will settle a tie, and a wrong guess harms nobody if both go to the same receivers.
    let is_unidentified = endpoint.link.as_ref().is_some_and(|link| link.is_unidentified);
    let is_harmless = |one: Slot, other: Slot| {
        is_unidentified && streams[one].receivers == streams[other].receivers
    };
    let best = fits.fold(None, |best: Option<(Fit, Option<Slot>)>, (fit, slot)| match best {
        Some((better, _)) if better < fit => best,
        Some((equal, Some(older))) if equal == fit && is_harmless(older, slot) => best,
        Some((equal, _)) if equal == fit => Some((fit, None)),
        _ => Some((fit, Some(slot))),
    });
    match best {
        Some((_, Some(stream))) => {
            let seen = &mut streams[stream].identities[media as usize].seen;
            let first = if let Seen::Other { first, .. } = *seen { first } else { now };
            *seen = Seen::Other { ssrc, first, last: now };
            Owner::Stream(stream)
        }
        None if endpoint.streams.is_empty() || former_grant().is_some() => Owner::Nobody,
        _ => Owner::Ambiguous,
    }
}

/// Whether a node beyond a link would take a packet of the stream for one of another stream,
/// and so give it to receivers that have no right to it.
pub(crate) fn passes_for_another(
    endpoints: &Arena<Endpoint>,
    streams: &Arena<Stream>,
    slot: Slot,
    media: Media,
    ssrc: u32,
) -> bool {
    let stream = &streams[slot];
    let was_granted = |other: Slot| streams[other].spec.ssrc(media) == ssrc;
    let receivers = stream.receivers.iter().map(|&receiver| &endpoints[receiver]);
    !was_granted(slot)
        && receivers.filter(|it| it.is_link()).any(|link| link.receptions().any(was_granted))
}

/// Takes the far node's word for a stream's SSRCs, by [`Media`], over any guess of ours.
pub(crate) fn identify(
    endpoints: &Arena<Endpoint>,
    streams: &mut Arena<Stream>,
    slot: Slot,
    ssrcs: [Option<u32>; 2],
) {
    for (media, ssrc) in ssrcs.into_iter().enumerate().filter_map(|(at, it)| Some((at, it?))) {
        streams[slot].identities[media].told = Some(ssrc);
        for &other in &endpoints[streams[slot].sender].streams {
            let seen = &mut streams[other].identities[media].seen;
            if other != slot && seen.is(ssrc) {
                *seen = Seen::Nothing;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::io::BlockIndex;
    use crate::routes::Routes;
    use crate::{EndpointId, EndpointSpec, Ports};

    struct Link {
        routes: Routes,
        id: EndpointId,
        now: Instant,
    }

    impl Link {
        fn new() -> Self {
            let (mut routes, id) = (Routes::default(), EndpointId::fresh());
            let mut spec = EndpointSpec::new(0);
            spec.own_ports = Some(Ports { audio: 4, video: 6 });
            routes.add_endpoint(Box::new(Endpoint::new(id, &spec, BlockIndex::SHARED)));
            Self { routes, id, now: Instant::now() }
        }

        fn open(&mut self, granted: u32) -> Slot {
            let spec = StreamSpec { video_ssrc: granted, ..StreamSpec::new(0, self.id) };
            self.routes.open_stream(StreamId::fresh(&spec), spec, self.now).unwrap()
        }

        fn open_told(&mut self, granted: u32, told: u32) -> Slot {
            let stream = self.open(granted);
            identify(&self.routes.endpoints, &mut self.routes.streams, stream, [None, Some(told)]);
            stream
        }

        fn owner(&mut self, media: Media, ssrc: u32) -> Owner {
            let link = &self.routes.endpoints[self.routes.endpoint_slot(self.id).unwrap()];
            adopt(link, &mut self.routes.streams, media, ssrc, self.now)
        }

        fn video(&mut self, ssrc: u32) -> Owner {
            self.owner(Media::Video, ssrc)
        }
    }

    #[test]
    fn being_told_of_one_camera_undoes_a_swap_of_two() {
        let mut link = Link::new();
        let first = link.open(10);
        assert_eq!(link.video(21), Owner::Stream(first));
        let second = link.open(20);
        assert_eq!(link.video(11), Owner::Stream(second));
        identify(&link.routes.endpoints, &mut link.routes.streams, first, [None, Some(11)]);
        assert_eq!([11, 21].map(|ssrc| link.video(ssrc)), [first, second].map(Owner::Stream));
    }

    #[test]
    fn a_known_camera_is_given_another_ssrc_only_after_a_pause() {
        let mut link = Link::new();
        let camera = link.open_told(10, 11);
        assert_eq!(link.video(12), Owner::Ambiguous);
        assert_eq!(link.video(11), Owner::Stream(camera));
        assert_eq!(link.video(12), Owner::Ambiguous);
        link.now += PAUSE;
        assert_eq!(link.video(12), Owner::Stream(camera));
    }

    #[test]
    fn a_camera_that_has_long_had_no_audio_leaves_a_new_ones_alone() {
        let mut link = Link::new();
        let mute = link.open(10);
        link.video(11);
        let new = link.open(20);
        assert_eq!(link.owner(Media::Audio, 22), Owner::Ambiguous);
        link.now += SETTLED;
        assert_eq!(link.owner(Media::Audio, 22), Owner::Stream(new));
        assert_eq!(link.owner(Media::Audio, 12), Owner::Stream(mute));
    }

    #[test]
    fn a_closed_cameras_packets_go_to_no_stream_but_its_own_next_one() {
        let mut link = Link::new();
        let closed = link.open_told(10, 11);
        link.routes.remove_stream(closed);
        link.open(20);
        assert_eq!(link.video(11), Owner::Nobody);
        let again = link.open(10);
        assert_eq!(link.video(11), Owner::Stream(again));
    }

    #[test]
    fn what_a_link_sends_back_is_no_stream_of_its_own() {
        let mut link = Link::new();
        let member = EndpointId::fresh();
        let endpoint = Endpoint::new(member, &EndpointSpec::new(1), BlockIndex::SHARED);
        link.routes.add_endpoint(Box::new(endpoint));
        let spec = StreamSpec { video_ssrc: 30, ..StreamSpec::new(1, member) };
        let sent = StreamId::fresh(&spec);
        link.routes.open_stream(sent, spec, link.now);
        link.routes.add_receiver(sent, link.id);
        let fresh = link.open(10);
        assert_eq!([30, 11].map(|ssrc| link.video(ssrc)), [Owner::Echo, Owner::Stream(fresh)]);
        let namesake = link.open_told(20, 30);
        assert_eq!(link.video(30), Owner::Stream(namesake));
    }

    #[test]
    fn behind_a_server_that_tells_nothing_two_talkers_with_one_audience_are_both_heard() {
        let mut link = Link::new();
        let slot = link.routes.endpoint_slot(link.id).unwrap();
        link.routes.endpoints[slot].link.as_mut().unwrap().is_unidentified = true;
        let streams = [10, 20].map(|granted| Owner::Stream(link.open(granted)));
        for _ in 0..2 {
            assert_eq!([7, 8].map(|ssrc| link.video(ssrc)), streams);
        }
    }

    #[test]
    fn two_cameras_with_one_ssrc_are_not_mixed() {
        let mut link = Link::new();
        link.open_told(10, 7);
        link.open_told(20, 7);
        assert_eq!(link.video(7), Owner::Ambiguous);
    }
}
