//! The flags that make a node one of a cluster.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use axum::http::Uri;
use clap::Args;
use clap::builder::BoolishValueParser;
use rustls::{ClientConfig, RootCertStore};

use super::Http;
use super::etcd::{Etcd, Servers};
use crate::tls;

#[derive(Debug, Args)]
#[command(next_help_heading = "Cluster")]
pub(crate) struct ClusterOptions {
    /// Keep calls in this etcd, and share them with the other nodes on it
    #[arg(long, env = "MCDIST_ETCD", value_name = "URLS", value_delimiter = ',')]
    #[arg(value_parser = parse_url, conflicts_with_all = ["state_dir", "calls"])]
    etcd: Vec<String>,

    /// What the cluster's keys start with
    #[arg(long, env = "MCDIST_ETCD_PREFIX", value_name = "TEXT", default_value = "/mcdist/")]
    etcd_prefix: String,

    /// Trust only these certificates for etcd [default: the system's]
    #[arg(long, env = "MCDIST_ETCD_CA", value_name = "FILE.pem", requires = "etcd")]
    etcd_ca: Option<PathBuf>,

    /// Show etcd this certificate chain
    #[arg(long, env = "MCDIST_ETCD_CERT", value_name = "FILE.pem")]
    #[arg(requires_all = ["etcd", "etcd_key"])]
    etcd_cert: Option<PathBuf>,

    /// The private key of --etcd-cert
    #[arg(long, env = "MCDIST_ETCD_KEY", value_name = "FILE.pem", requires = "etcd_cert")]
    etcd_key: Option<PathBuf>,

    /// Log in to etcd as this user, if its authentication is on
    #[arg(long, env = "MCDIST_ETCD_USER", value_name = "NAME")]
    #[arg(requires_all = ["etcd", "etcd_password_file"])]
    etcd_user: Option<String>,

    /// A file with the password of --etcd-user
    #[arg(long, env = "MCDIST_ETCD_PASSWORD_FILE", value_name = "FILE", requires = "etcd_user")]
    etcd_password_file: Option<PathBuf>,

    /// Where the other nodes reach this one's API, which also names it [default: from --api]
    #[arg(long, env = "MCDIST_NODE_URL", value_name = "URL", requires = "etcd")]
    #[arg(value_parser = parse_url)]
    node_url: Option<String>,

    /// Trust only these certificates for the other nodes' APIs [default: the system's]
    #[arg(long, env = "MCDIST_NODE_CA", value_name = "FILE.pem", requires = "etcd")]
    node_ca: Option<PathBuf>,

    /// How long after its last word to etcd this node counts as dead
    #[arg(long, env = "MCDIST_LEASE", value_name = "TIME", default_value = "3s")]
    #[arg(value_parser = parse_lease)]
    lease: Duration,

    /// The --advertise address moves between hosts: carry calls while this one has it, else stand by
    #[arg(long, env = "MCDIST_FLOATING", value_parser = BoolishValueParser::new())]
    #[arg(requires_ifs = [("true", "etcd"), ("true", "advertise")])]
    pub floating: bool,
}

impl ClusterOptions {
    pub(crate) fn is_wanted(&self) -> bool {
        !self.etcd.is_empty()
    }

    /// The node's name, if its API listens at `api`.
    pub(crate) fn node_url(&self, api: SocketAddr, api_url: &str) -> anyhow::Result<Arc<str>> {
        ensure!(
            self.node_url.is_some() || !api.ip().is_unspecified(),
            "the other nodes cannot reach --api {api} by that address; give --node-url"
        );
        Ok(self.node_url.as_deref().unwrap_or(api_url).into())
    }

    pub(super) fn lease(&self) -> Duration {
        self.lease
    }

    /// A client for each of two threads.
    pub(super) fn etcd(&self) -> anyhow::Result<[Etcd; 2]> {
        let is_plain = self.etcd.iter().any(|url| url.starts_with("http:"));
        ensure!(
            !is_plain || (self.etcd_ca.is_none() && self.etcd_cert.is_none()),
            "--etcd-ca and --etcd-cert need https URLs in --etcd"
        );
        let config = trusting("--etcd-ca", self.etcd_ca.as_deref())?;
        let config = match self.etcd_cert.as_deref().zip(self.etcd_key.as_deref()) {
            None => config.with_no_client_auth(),
            Some((chain, key)) => config
                .with_client_auth_cert(
                    tls::read_chain("--etcd-cert", chain)?,
                    tls::read_key("--etcd-key", key)?,
                )
                .context("cannot use --etcd-key with --etcd-cert")?,
        };
        let password = self.etcd_password_file.as_deref().map(|path| {
            let text = std::fs::read_to_string(path)
                .with_context(|| format!("cannot read --etcd-password-file {}", path.display()))?;
            anyhow::Ok(
                text.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']).to_owned(),
            )
        });
        let user = self.etcd_user.clone().zip(password.transpose()?);
        // Without the slash, one cluster's prefix could be the start of another's keys.
        let prefix = format!("{}/", self.etcd_prefix.trim_end_matches('/'));
        let servers = Arc::new(Servers::new(self.etcd.clone(), user));
        Ok([(); 2].map(|()| Etcd::new(Http::new(config.clone()), servers.clone(), prefix.clone())))
    }

    /// Likewise, for the other nodes' APIs.
    pub(super) fn peers(&self) -> anyhow::Result<[Http; 2]> {
        let config = trusting("--node-ca", self.node_ca.as_deref())?.with_no_client_auth();
        Ok([config.clone(), config].map(Http::new))
    }
}

fn trusting(
    flag: &str,
    file: Option<&Path>,
) -> anyhow::Result<rustls::ConfigBuilder<ClientConfig, rustls::client::WantsClientCert>> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(match file {
        Some(file) => tls::read_chain(flag, file)?,
        None => rustls_native_certs::load_native_certs().certs,
    });
    let config = ClientConfig::builder_with_provider(tls::provider());
    Ok(config.with_safe_default_protocol_versions()?.with_root_certificates(roots))
}

fn parse_url(text: &str) -> Result<String, &'static str> {
    let is_bare = |uri: Uri| {
        matches!(uri.scheme_str(), Some("http" | "https"))
            && uri.path_and_query().is_none_or(|rest| rest == "/")
            && !text.contains('@')
    };
    let url = text.parse().is_ok_and(is_bare).then(|| text.trim_end_matches('/').to_owned());
    url.ok_or("expected http://HOST:PORT or https://HOST:PORT")
}

fn parse_lease(text: &str) -> Result<Duration, &'static str> {
    let fits =
        |length: &Duration| length.subsec_nanos() == 0 && (2..=3600).contains(&length.as_secs());
    humantime::parse_duration(text).ok().filter(fits).ok_or("expected whole seconds, from 2s to 1h")
}
