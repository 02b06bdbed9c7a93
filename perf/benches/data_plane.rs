//! What a shard does for each packet, and for each change of route.

use std::hint::black_box;
use std::net::{Ipv4Addr, SocketAddr};

use criterion::{BenchmarkId, Criterion};
use dist_core::bench::{Table, parse_rtp};
use dist_core::{EndpointId, EndpointSpec, Path, StreamId, StreamSpec};

/// A call whose first member transmits to the others.
struct Call {
    source: SocketAddr,
    ssrc: u32,
    members: Vec<EndpointId>,
    stream: StreamId,
}

fn address(member: u32) -> SocketAddr {
    (Ipv4Addr::from_bits(0x7f00_0001 + member), 40_000).into()
}

fn open(table: &mut Table, members: &[EndpointId], ssrc: u32) -> StreamId {
    let mut spec = StreamSpec::new(ssrc.into(), members[0]);
    spec.audio_ssrc = ssrc;
    let stream = table.open_stream(spec);
    members[1..].iter().for_each(|&receiver| table.add_receiver(stream, receiver));
    stream
}

fn shard(calls: u32, size: u32) -> (Table, Vec<Call>) {
    let mut table = Table::default();
    let add_call = |call| {
        let first = call * size;
        let add_member = |member: u32| {
            let (mut spec, mut path) =
                (EndpointSpec::new(member.into()), Path::new(address(member)));
            path.ssrc = member;
            spec.audio = Some(path);
            table.add_endpoint(spec)
        };
        let members: Vec<_> = (first..first + size).map(add_member).collect();
        let stream = open(&mut table, &members, first);
        Call { source: address(first), ssrc: first, members, stream }
    };
    let calls = (0..calls).map(add_call).collect();
    (table, calls)
}

fn rtp(criterion: &mut Criterion) {
    let plain = [&[0x80, 97, 0, 1, 0, 0, 0, 2, 0, 0, 0, 3][..], &[0x55; 1188]].concat();
    // One CSRC, a header extension of one word, and four octets of padding.
    let mut elaborate = plain.clone();
    elaborate[0] = 0xb1;
    elaborate[16..20].copy_from_slice(&[0xbe, 0xde, 0, 1]);
    elaborate[1199] = 4;
    for (name, packet) in [("rtp/parse plain", plain), ("rtp/parse with options", elaborate)] {
        assert_eq!(parse_rtp(&packet), Ok(3));
        criterion.bench_function(name, |bencher| bencher.iter(|| parse_rtp(black_box(&packet))));
    }
}

/// Goes through all the calls, so that a large table pays for its cache misses.
fn look_up(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("route/look up among calls");
    for count in [10, 10_000] {
        let (mut table, calls) = shard(count, 10);
        let keys: Vec<_> = calls.iter().map(|call| (call.source, call.ssrc)).collect();
        assert!(keys.iter().all(|&(source, ssrc)| table.look_up(source, ssrc) == Some(9)));
        let mut keys = keys.iter().cycle();
        group.bench_function(BenchmarkId::from_parameter(count), |bencher| {
            bencher.iter(|| keys.next().and_then(|&(source, ssrc)| table.look_up(source, ssrc)));
        });
    }
}

fn update(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("route");
    for (count, size) in [(10, 10), (10_000, 10), (1, 5_000)] {
        let (mut table, mut calls) = shard(count, size);
        let shape = format!("{count} calls of {size}");
        let mut turns = (0..calls.len()).cycle();
        group.bench_function(BenchmarkId::new("remove and add a receiver", &shape), |bencher| {
            let mut positions = (1..size as usize).cycle();
            bencher.iter(|| {
                let call = &calls[turns.next().unwrap()];
                let receiver = call.members[positions.next().unwrap()];
                table.remove_receiver(call.stream, receiver);
                table.add_receiver(call.stream, receiver);
            });
        });
        group.bench_function(BenchmarkId::new("close and open a stream", &shape), |bencher| {
            bencher.iter(|| {
                let call = &mut calls[turns.next().unwrap()];
                table.close_stream(call.stream);
                call.stream = open(&mut table, &call.members, call.ssrc);
            });
        });
    }
}

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    rtp(&mut criterion);
    look_up(&mut criterion);
    update(&mut criterion);
    criterion.final_summary();
}
