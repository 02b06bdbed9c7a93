//! The node as a service: its manager, and whether that keeps its sockets through a restart.

use std::net::IpAddr;
use std::sync::Arc;

use clap::ValueEnum;

use super::Options;
use crate::runtime::{Keeper, Legacy, ServiceManager};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub(super) enum KeepSockets {
    /// If calls outlive the process too, or the service manager says that it has a store
    #[default]
    Auto,
    /// Whenever there is a service manager
    On,
    /// Never
    Off,
}

/// The default is for a node inside another program, which has the manager to itself.
#[derive(Default)]
pub(super) struct Service {
    pub manager: Option<Arc<ServiceManager>>,
    pub legacy: Legacy,
}

impl Service {
    pub(super) fn connect(legacy: Legacy) -> Self {
        let manager = ServiceManager::from_environment().unwrap_or_else(|error| {
            tracing::warn!(%error, "cannot reach the service manager at NOTIFY_SOCKET");
            None
        });
        Self { manager: manager.map(Arc::new), legacy }
    }

    pub(super) fn into_keeper(self, options: &Options, bound: &[IpAddr]) -> Keeper {
        let Some(manager) = self.manager else { return Keeper::default() };
        // systemd names the size of the store from version 254 on.
        let has_store = std::env::var_os("FDSTORE").map(|size| size != "0");
        let has_lasting_calls =
            options.state_dir.is_some() || options.calls.is_some() || options.cluster.is_wanted();
        let keeps = match options.keep_sockets {
            KeepSockets::Auto => !self.legacy.is_empty() || has_store.unwrap_or(has_lasting_calls),
            choice => choice == KeepSockets::On,
        };
        if keeps {
            Keeper::new(manager, self.legacy, bound, options.api)
        } else {
            Keeper::renouncing(&manager, self.legacy)
        }
    }
}
