//! SRTCP. A fuzzer cannot forge a tag, so the input also serves as plain text, and as an order in
//! which authentic packets arrive.

use std::collections::BTreeSet;

use mcdist_protocol::srtcp::{Key, Keyring, Side, SrtcpError};

pub fn seeds() -> Vec<Vec<u8>> {
    let request = b"\x80\xcc\0\x02\0\0\0\x01MCV0";
    vec![request.to_vec(), [&request[..], &[7; 16], b"\x80\0\0\0\x20\0\0\x01"].concat()]
}

fn ring(side: Side) -> (Keyring, Key) {
    let master = "51347d6b7ad6c6417991967bc7a571f0 615770888a6f4e7af08a037a 20000001";
    let mut ring = Keyring::default();
    let key = ring.add(&master.parse().unwrap(), side);
    (ring, key)
}

pub fn check(input: &[u8]) {
    let ((mut client, client_key), (mut server, key)) = (ring(Side::Client), ring(Side::Server));
    let mut open = |srtcp: &[u8]| server.unprotect(&key, &mut srtcp.to_vec()).map(<[u8]>::to_vec);
    assert_eq!(open(input), Err(SrtcpError::NotAuthentic));

    let Some(order) = input.first_chunk::<8>() else { return };
    let mut sent = Vec::new();
    for _ in 0..4 {
        let mut datagram = input.to_vec();
        client.protect(&client_key, &mut datagram).unwrap();
        sent.push(datagram);
    }
    let mut damaged = sent[0].clone();
    damaged[usize::from(order[0]) % sent[0].len()] ^= order[1] | 1;
    assert_eq!(open(&damaged), Err(SrtcpError::NotAuthentic));
    let mut taken = BTreeSet::new();
    for index in order.map(|octet| usize::from(octet) % sent.len()) {
        let expected =
            if taken.insert(index) { Ok(input.to_vec()) } else { Err(SrtcpError::Replayed) };
        assert_eq!(open(&sent[index]), expected);
    }
}
