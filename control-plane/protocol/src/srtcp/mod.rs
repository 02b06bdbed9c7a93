//! SRTCP for control messages: AEAD_AES_128_GCM (RFC 7714), with an MKI and replay protection.
//!
//! A [`MasterKey`] is what signalling supplies. Adding it to a [`Keyring`] gives a [`Key`], which
//! never changes. Everything that does change, the index and the replay windows, stays in the ring.

mod cipher;
mod keyring;
mod ledger;
mod master;

pub use self::keyring::{Key, KeyId, Keyring};
pub use self::ledger::Side;
pub use self::master::MasterKey;

/// Why a datagram could not be protected, or was not believed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SrtcpError {
    /// It is too short, has another MKI, or its tag is wrong. So it is with plain RTCP.
    #[error("not SRTCP under this key")]
    NotAuthentic,
    /// It has been seen before, is older than the replay window, or is one of our own.
    #[error("a replay")]
    Replayed,
    /// The key has no index left to send with (RFC 3711 9.2).
    #[error("the key is used up")]
    Exhausted,
}
