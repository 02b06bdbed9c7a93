//! The server machines of MCVideo (TS 24.581 6.3) and, in `floor`, of push-to-talk, through
//! [`mcdist_protocol::CallControl`].

mod acknowledgements;
mod call_types;
mod floor;
mod granting;
mod harness;
mod implicit_requests;
mod lifecycle;
mod links;
mod plain_endpoints;
mod preemption;
mod queueing;
mod reception;
mod restoring;
mod revocation;
mod settings;
mod standard_links;
mod variants;
