//! A worker that is turned by hand, for what a free-running one would make a matter of timing.

use std::cell::RefCell;
use std::net::UdpSocket;
use std::rc::Rc;

use nix::errno::Errno;

use super::*;
use crate::io::{Backend, BlockIndex, Outbox, Refusal};

use crate::routes::Endpoint;
use crate::types::spec::Media;
use crate::{
    DropReason, EndpointId, EndpointSpec, Io, Monitor, Path, Snapshot, StreamId, StreamSpec,
};

/// A real back end that never sleeps, notes its batches, and can refuse GSO as a kernel would.
struct Watched {
    backend: Box<dyn Backend>,
    /// The number of packets in each message.
    batches: Rc<RefCell<Vec<usize>>>,
    refuses_gso: bool,
}

impl Backend for Watched {
    fn is_uring(&self) -> bool {
        self.backend.is_uring()
    }

    fn receive(&mut self, pool: &mut Pool, inbox: &mut Vec<Datagram>, _: Option<Duration>) {
        self.backend.receive(pool, inbox, Some(Duration::ZERO));
    }

    fn listen(&mut self, port: &PrivatePort, endpoint: EndpointId) {
        self.backend.listen(port, endpoint);
    }

    fn forget(&mut self, port: &PrivatePort) {
        self.backend.forget(port);
    }

    fn send(&mut self, outbox: &Outbox<'_>, refusals: &mut Vec<Refusal>) {
        let lengths = || outbox.messages.iter().map(|message| message.run.packets);
        self.batches.borrow_mut().extend(lengths());
        if self.refuses_gso && lengths().all(|length| length > 1) {
            let refuse = |message| Refusal { message, errno: Errno::EIO };
            refusals.extend((0..outbox.messages.len()).map(refuse));
        } else {
            self.backend.send(outbox, refusals);
        }
    }
}

struct Bench {
    worker: Worker,
    inbox: Vec<Datagram>,
    batches: Rc<RefCell<Vec<usize>>>,
    /// Every receiver's address, so that the order across streams shows.
    sink: UdpSocket,
}

fn on_each_backend(mut config: Config, refuses_gso: bool, test: impl Fn(Bench)) {
    for io in [Io::Sockets, Io::Uring] {
        if io == Io::Uring && !mcdist_testkit::need("io_uring", io_uring::IoUring::new(1).is_ok()) {
            continue;
        }
        config.io = io;
        let binder = io::Binder { config: config.clone(), keeper: None };
        let parts = Parts {
            config: config.clone(),
            sockets: Arc::new(Sockets::new(io::Block::bind_anywhere(&binder).unwrap())),
            mailbox: Arc::new(Mailbox::new().unwrap()),
            counters: Arc::default(),
            xdp: None,
            wake: Arc::new(|| {}),
            is_kept: false,
        };
        let (mut worker, batches) = (Worker::new(parts).unwrap().0, Rc::default());
        let backend = worker.forwarder.common.backend;
        worker.forwarder.common.backend =
            Box::new(Watched { backend, batches: Rc::clone(&batches), refuses_gso });
        test(Bench { worker, inbox: Vec::new(), batches, sink: socket() });
    }
}

fn socket() -> UdpSocket {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_nonblocking(true).unwrap();
    socket2::SockRef::from(&socket).set_recv_buffer_size(1 << 20).unwrap();
    socket
}

impl Bench {
    fn endpoint(&mut self, address: std::net::SocketAddr) -> EndpointId {
        let (id, mut spec) = (EndpointId::fresh(), EndpointSpec::new(0));
        (spec.audio, spec.video) = (Some(Path::new(address)), Some(Path::new(address)));
        self.worker.forwarder.common.routes.add_endpoint(Box::new(Endpoint::new(
            id,
            &spec,
            BlockIndex::SHARED,
        )));
        id
    }

    /// A talker with one receiver.
    fn talker(&mut self, urgent: bool) -> (UdpSocket, StreamId) {
        let talker = socket();
        let spec = StreamSpec::new(0, self.endpoint(talker.local_addr().unwrap()));
        let (stream, receiver) =
            (StreamId::fresh(&spec), self.endpoint(self.sink.local_addr().unwrap()));
        self.command(Command::OpenStream(stream, StreamSpec { urgent, ..spec }));
        self.command(Command::AddReceiver(stream, receiver));
        (talker, stream)
    }

    fn command(&mut self, command: Command) {
        self.worker.apply(command, Instant::now());
    }

    fn send(&self, talker: &UdpSocket, media: Media, label: u8, bytes: usize, marker: bool) {
        let mut packet = vec![label; bytes];
        packet[..2].copy_from_slice(&[0x80, if marker { 224 } else { 96 }]);
        let port = self.worker.sockets.ports().of(media);
        talker.send_to(&packet, ("127.0.0.1", port)).unwrap();
    }

    fn turn(&mut self) {
        self.worker.turn(&mut self.inbox);
    }

    /// Turns until nothing is ready, and returns the labels of what was sent.
    fn labels(&mut self) -> Vec<u8> {
        while self.worker.forwarder.scheduler.has_work() {
            self.turn();
        }
        self.labels_now()
    }

    /// Loopback delivers within the send, so these are all that were sent.
    fn labels_now(&self) -> Vec<u8> {
        let mut packet = [0; 13];
        std::iter::from_fn(|| self.sink.recv(&mut packet).ok().map(|_| packet[12])).collect()
    }

    fn snapshot(&self) -> Snapshot {
        let counters = Arc::clone(&self.worker.forwarder.common.counters);
        Monitor { cpu: 0, backend: "", counters, sockets: Default::default() }.snapshot()
    }
}

#[test]
fn a_batch_refused_with_eio_is_resent_in_order_and_gso_goes_off_for_its_receiver_alone() {
    on_each_backend(Config::default(), true, |mut bench| {
        let (talker, _) = bench.talker(false);
        for _ in 0..2 {
            (0..4).for_each(|label| bench.send(&talker, Media::Video, label, 1200, false));
            bench.turn();
            assert_eq!(bench.labels(), [0, 1, 2, 3]);
        }
        assert_eq!(bench.batches.take(), [4], "no second batch is offered");
        let (other, _) = bench.talker(false);
        (0..4).for_each(|label| bench.send(&other, Media::Video, label, 1200, false));
        bench.turn();
        assert_eq!((bench.batches.take(), bench.labels()), (vec![4], vec![0, 1, 2, 3]));
        assert_eq!((bench.snapshot().gso, bench.snapshot().copies_sent), (true, 12));
        let events = std::iter::from_fn(|| bench.worker.mailbox.events.pop());
        assert_eq!(events.filter(|event| matches!(event, Event::BatchRefused(_))).count(), 1);
    });
}

#[test]
fn a_run_ends_at_a_change_of_size_and_at_the_limits() {
    on_each_backend(Config::default(), false, |mut bench| {
        let (talker, _) = bench.talker(false);
        let cases: [(&[usize], &[usize]); 3] =
            [(&[90, 90, 50, 50, 90], &[3, 1, 1]), (&[1400; 50], &[46, 4]), (&[20; 70], &[64, 6])];
        for (sizes, runs) in cases {
            sizes.iter().for_each(|&bytes| bench.send(&talker, Media::Video, 0, bytes, false));
            bench.turn();
            assert_eq!(bench.labels().len(), sizes.len());
            assert_eq!(bench.batches.take(), runs);
        }
    });
}

#[test]
fn urgent_goes_before_normal_and_voice_before_video() {
    on_each_backend(Config::default(), false, |mut bench| {
        let [(normal, _), (urgent, _), (upgraded, stream)] =
            [false, true, false].map(|urgent| bench.talker(urgent));
        bench.send(&normal, Media::Video, 5, 100, false);
        bench.send(&normal, Media::Audio, 4, 100, false);
        bench.send(&upgraded, Media::Video, 3, 100, false);
        bench.send(&urgent, Media::Video, 2, 100, false);
        bench.send(&urgent, Media::Audio, 1, 100, false);
        bench.turn();
        bench.command(Command::SetUrgent(stream, true));
        assert_eq!(bench.labels(), [1, 2, 3, 4, 5]);
    });
}

#[test]
fn overload_sheds_the_least_important_and_ends_with_its_cause() {
    let shed_after = Duration::from_secs(100);
    let config = Config { buffers: 64, gso: false, shed_after, ..Config::default() };
    on_each_backend(config, false, |mut bench| {
        let [(normal, _), (urgent, _)] = [false, true].map(|urgent| bench.talker(urgent));
        // A turn sends one packet, and three are offered.
        for _ in 0..100 {
            bench.send(&urgent, Media::Video, 1, 100, false);
            bench.send(&normal, Media::Audio, 2, 100, false);
            bench.send(&normal, Media::Video, 3, 100, false);
            bench.worker.forwarder.scheduler.add_work(shed_after / 20);
            bench.turn();
            assert_eq!(bench.labels_now(), [1], "the urgent stream loses nothing");
        }
        // What is left is the latest voice, less any that has grown too old.
        let left = 200 - bench.snapshot().drops(DropReason::Overload);
        assert_eq!(left, 48);
        bench.worker.forwarder.scheduler.add_work(shed_after / 2);
        let sent = bench.labels();
        assert!(sent.len() >= 9 && sent.iter().all(|label| *label == 2), "{sent:?}");
        assert_eq!(bench.snapshot().drops(DropReason::Overload), 200 - sent.len() as u64);

        bench.send(&normal, Media::Video, 3, 100, false);
        bench.turn();
        assert_eq!(bench.labels_now(), [3]);
    });
}

#[test]
fn only_a_pressed_shard_gathers_and_only_until_the_frame_ends() {
    let gather = Duration::from_secs(1000);
    on_each_backend(Config { gather, ..Config::default() }, false, |mut bench| {
        let (talker, stream) = bench.talker(false);
        let spaced_frame = |bench: &mut Bench, packets: u8| {
            for label in 0..packets {
                bench.send(&talker, Media::Video, label, 1200, label == 3);
                bench.turn();
            }
            bench.batches.take()
        };
        bench.worker.forwarder.scheduler.hold_gather_wait_at(0);
        assert_eq!(spaced_frame(&mut bench, 4), [1, 1, 1, 1]);
        bench.worker.forwarder.scheduler.hold_gather_wait_at(1);
        assert_eq!(spaced_frame(&mut bench, 4), [4]);

        assert_eq!(spaced_frame(&mut bench, 2), [0; 0]);
        let now = Instant::now();
        assert!(bench.worker.timeout(now).is_some_and(|timeout| timeout <= gather));
        bench
            .worker
            .forwarder
            .scheduler
            .end_gathering(&mut bench.worker.forwarder.common.routes.streams, now + gather);
        bench.turn();
        assert_eq!(bench.batches.take(), [2]);

        assert_eq!(spaced_frame(&mut bench, 3), [0; 0]);
        bench.command(Command::CloseStream(stream));
        bench.turn();
        assert_eq!(bench.batches.take(), [3]);
    });
}

#[test]
fn an_idle_shard_sleeps_for_good_unless_it_is_to_poll() {
    let busy_poll = Duration::from_secs(1000);
    on_each_backend(Config { busy_poll, ..Config::default() }, false, |mut bench| {
        bench.talker(false);
        bench.turn();
        assert_eq!(bench.worker.timeout(Instant::now()), Some(Duration::ZERO));
        assert_eq!(bench.worker.timeout(Instant::now() + busy_poll), None);
        assert_eq!(bench.snapshot().busy, Duration::ZERO);
    });
}
