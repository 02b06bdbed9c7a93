//! The threads, sockets and clock around the engine.

mod addresses;
mod control;
mod control_thread;
pub(crate) mod events;
mod host;
mod keeping;
mod manager;
mod member_ports;
mod metrics;
pub(crate) mod msrp;
mod port;

pub(crate) use self::addresses::{Addresses, is_assigned};
pub(crate) use self::control::{Control, connect};
pub(crate) use self::control_thread::ControlThread;
pub(crate) use self::host::{Host, Parts};
pub(crate) use self::keeping::{CLOSING_TIME, Keeper, Legacy, Place};
pub(crate) use self::manager::ServiceManager;
pub(crate) use self::member_ports::MemberPorts;
pub(crate) use self::metrics::{Exporter, new_registry};
pub(crate) use self::port::ControlSockets;
