//! What crosses between the engine and the rest: requests, replies, errors, views, events and records.

mod batch;
mod capture;
mod cluster;
mod error;
mod event;
mod id;
mod member;
mod nat;
mod node;
mod quality;
pub(crate) mod record;
mod request;
mod session;
mod views;

pub(crate) use self::batch::{Batch, Edits, News, Records, Run, StoreTraits, Write};
pub(crate) use self::capture::CaptureSettings;
pub(crate) use self::cluster::{ClusterView, NodeRole, PeerView};
pub(crate) use self::error::{Absence, Error, ErrorKind};
pub(crate) use self::event::{EventRecord, api_name};
pub(crate) use self::id::{Id, Subject};
pub(crate) use self::member::{Family, MemberOptions, MemberRequest};
pub(crate) use self::nat::{Channel, Learned, Ranges};
pub(crate) use self::node::{Load, NodeState, NodeView, ShardView};
pub(crate) use self::quality::{QualityView, ReportView};
pub(crate) use self::request::{
    CallAction, ClientBehind, Handed, MemberAction, NodeAction, NodeStatus, Reply, Request,
    SessionAction,
};
pub(crate) use self::session::{SessionRequest, SessionView, invitation};
pub(crate) use self::views::*;
