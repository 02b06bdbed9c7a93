//! What the control thread does for each message: the codecs, and arbitration.

use std::hint::black_box;
use std::net::Ipv4Addr;
use std::time::Instant;

use criterion::{BenchmarkId, Criterion};
use mcdist_protocol::mcvideo::{Fields, Kind, Message};
use mcdist_protocol::sdp::{self, Codecs, ControlParameters, Description, Direction, Local};
use mcdist_protocol::wire::{AppPacket, AppPackets};
use mcdist_protocol::{
    CallControl, CallSettings, ControlProfile, Dialect, ImplicitRequest, MemberId, MemberProfile,
    Permission, Reception, Service, Ssrc, Ssrcs, start_call,
};

fn encode(message: &Message) -> Vec<u8> {
    message.encode(Ssrc(1), Dialect::default())
}

fn packet(datagram: &[u8]) -> AppPacket<'_> {
    AppPackets::parse(datagram).unwrap().next().unwrap()
}

fn codecs(criterion: &mut Criterion) {
    let mut fields = Fields::default();
    fields.transmitting_user = Some("sip:engine-7@fire.example".to_owned());
    (fields.audio_ssrc, fields.video_ssrc) = (Some(Ssrc(2)), Some(Ssrc(3)));
    (fields.may_request, fields.reception_mode) = (Some(true), Some(Reception::Manual));
    let notification = Message::new(Kind::TransmissionNotification, fields);
    let datagram = encode(&notification);
    assert_eq!(Message::decode(packet(&datagram)).as_ref(), Ok(&notification));
    criterion.bench_function("mcvideo/encode a notification", |bencher| {
        bencher.iter(|| encode(black_box(&notification)));
    });
    criterion.bench_function("mcvideo/decode a notification", |bencher| {
        bencher.iter(|| Message::decode(packet(black_box(&datagram))));
    });

    let local = Local::new(
        Ipv4Addr::LOCALHOST.into(),
        Ssrcs { audio: Ssrc(2), video: Ssrc(3) },
        Ssrc(1),
        1,
    )
    .with_ports(40_000, 40_002, 40_004);
    let (codecs, control) =
        (Codecs::default().or_defaults(Service::McVideo), ControlParameters::default());
    let offer =
        sdp::handset(Service::McVideo, &local, &codecs, Direction::SendReceive, Some(&control));
    criterion.bench_function("sdp/read an offer", |bencher| {
        bencher.iter(|| {
            Description::parse(black_box(&offer), Service::McVideo).unwrap().terms().unwrap()
        });
    });
}

/// A call with automatic reception, whose members may queue.
struct Call {
    control: Box<dyn CallControl>,
    now: Instant,
}

impl Call {
    fn new(members: u32) -> Self {
        let (mut settings, now) = (CallSettings::new(Service::McVideo), Instant::now());
        settings.reception = Some(Reception::Automatic);
        let mut call = Self { control: start_call(now, settings), now };
        for member in 0..members {
            let ssrcs = Ssrcs { audio: Ssrc(2 * member), video: Ssrc(2 * member + 1) };
            let mut profile = MemberProfile::new(format!("sip:unit-{member}@fire.example"), ssrcs);
            profile.control.insert(ControlProfile::default()).queueing = true;
            call.control.join(now, MemberId(member), profile, ImplicitRequest::None);
        }
        call
    }

    fn take(&mut self, member: u32, packet: AppPacket<'_>) {
        self.control.handle_packet(self.now, MemberId(member), packet).unwrap();
        while black_box(self.control.poll_effect()).is_some() {}
    }

    fn permission(&self, member: u32) -> Permission {
        self.control.status().permission(MemberId(member))
    }
}

fn arbitration(criterion: &mut Criterion) {
    let [request, end] = [Kind::TransmissionRequest, Kind::TransmissionEndRequest]
        .map(|kind| encode(&Message::new(kind, Fields::default())));
    let (request, end) = (packet(&request), packet(&end));
    let mut group = criterion.benchmark_group("arbitration");
    for members in [10, 100, 5_000] {
        let mut call = Call::new(members);
        group.bench_function(BenchmarkId::new("grant and release", members), |bencher| {
            bencher.iter(|| {
                call.take(0, request);
                call.take(0, end);
            });
        });
        call.take(0, request);
        assert_eq!(call.permission(0), Permission::Granted);
        let mut holder = 0;
        group.bench_function(BenchmarkId::new("queue and hand over", members), |bencher| {
            bencher.iter(|| {
                call.take(1 - holder, request);
                call.take(holder, end);
                holder = 1 - holder;
            });
        });
        assert_eq!(call.permission(holder), Permission::Granted);
    }
}

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    codecs(&mut criterion);
    arbitration(&mut criterion);
    criterion.final_summary();
}
