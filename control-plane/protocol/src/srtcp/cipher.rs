//! The packet transform (RFC 7714 9). It keeps no state: the caller chooses and checks the index.
//!
//! ```text
//! | header and SSRC, 8 | ciphertext | tag, 16 | E and index, 4 | MKI |
//! ```

use aes::Aes128;
use aes::cipher::BlockCipherEncrypt;
use aes_gcm::{AeadInOut, Aes128Gcm, KeyInit};

use super::MasterKey;
use crate::Ssrc;

const CLEAR_OCTETS: usize = 8;
const ENCRYPTED_FLAG: u32 = 1 << 31;

/// The labels of RFC 3711 4.3.2.
const SRTCP_KEY: u8 = 3;
const SRTCP_SALT: u8 = 5;
/// A label that no standard uses.
const FINGERPRINT: u8 = 0xff;

/// Tells a master key and salt from all others, and gives nothing of them away.
pub(super) type Fingerprint = u128;

pub(super) struct Cipher {
    aead: Aes128Gcm,
    salt: [u8; 16],
    mki: Vec<u8>,
}

/// The first block of the AES-CM key derivation at rate 0 (RFC 3711 4.3; RFC 7714 11).
fn derive(master: &MasterKey, label: u8) -> [u8; 16] {
    let mut block = [0; 16];
    block[..master.salt.len()].copy_from_slice(&master.salt);
    block[7] ^= label;
    Aes128::new(&master.key.into()).encrypt_block((&mut block).into());
    block
}

pub(super) fn fingerprint(master: &MasterKey) -> Fingerprint {
    u128::from_be_bytes(derive(master, FINGERPRINT))
}

impl Cipher {
    pub(super) fn new(master: &MasterKey) -> Self {
        let aead = Aes128Gcm::new(&derive(master, SRTCP_KEY).into());
        Self { aead, salt: derive(master, SRTCP_SALT), mki: master.mki.clone() }
    }

    /// RFC 7714 9.1.
    fn nonce(&self, ssrc: Ssrc, index: u32) -> [u8; 12] {
        let unique = (u128::from(ssrc.0) << 80 | u128::from(index) << 32).to_be_bytes();
        std::array::from_fn(|at| self.salt[at] ^ unique[at])
    }

    /// `None` if the datagram is too short to be RTCP.
    pub(super) fn seal(&self, datagram: &mut Vec<u8>, index: u32) -> Option<()> {
        let nonce = self.nonce(Ssrc::of_rtcp(datagram)?, index);
        let trailer = (ENCRYPTED_FLAG | index).to_be_bytes();
        let (clear, secret) = datagram.split_at_mut(CLEAR_OCTETS);
        let associated = [&*clear, &trailer].concat();
        let tag =
            self.aead.encrypt_inout_detached(&nonce.into(), &associated, secret.into()).ok()?;
        datagram.extend(tag.iter().chain(&trailer).chain(&self.mki));
        Some(())
    }

    /// The SSRC, index and RTCP of a datagram that is authentic.
    pub(super) fn open<'a>(&self, datagram: &'a mut [u8]) -> Option<(Ssrc, u32, &'a [u8])> {
        let without_mki = datagram.strip_suffix(&self.mki[..])?.len();
        let (rest, &mut trailer) = datagram[..without_mki].split_last_chunk_mut()?;
        let (rtcp, &mut tag) = rest.split_last_chunk_mut::<16>()?;
        let (ssrc, word) = (Ssrc::of_rtcp(rtcp)?, u32::from_be_bytes(trailer));
        let index = word & !ENCRYPTED_FLAG;
        // A sender may authenticate a packet without encrypting it (RFC 7714 9.3).
        let clear_octets = if word & ENCRYPTED_FLAG == 0 { rtcp.len() } else { CLEAR_OCTETS };
        let (clear, secret) = rtcp.split_at_mut(clear_octets);
        let (nonce, associated) = (self.nonce(ssrc, index), [&*clear, &trailer].concat());
        self.aead
            .decrypt_inout_detached(&nonce.into(), &associated, secret.into(), &tag.into())
            .ok()?;
        Some((ssrc, index, rtcp))
    }
}
