//! Certificates and keys from files, for the API's server and for the cluster's clients.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, anyhow};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

#[expect(deprecated, reason = "ring lacks post-quantum key exchange, but is simple to build")]
pub(crate) fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

pub(crate) fn read_chain(flag: &str, file: &Path) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    CertificateDer::pem_slice_iter(&read(flag, file)?)
        .collect::<Result<Vec<_>, _>>()
        .ok()
        .filter(|chain| !chain.is_empty())
        .ok_or_else(|| anyhow!("{flag} {} holds no PEM certificate", file.display()))
}

/// The parser's own errors are left out, because they can quote a line of the key.
pub(crate) fn read_key(flag: &str, file: &Path) -> anyhow::Result<PrivateKeyDer<'static>> {
    PrivateKeyDer::from_pem_slice(&read(flag, file)?)
        .map_err(|_| anyhow!("{flag} {} holds no unencrypted PEM key", file.display()))
}

fn read(flag: &str, file: &Path) -> anyhow::Result<Vec<u8>> {
    std::fs::read(file).with_context(|| format!("cannot read {flag} {}", file.display()))
}
