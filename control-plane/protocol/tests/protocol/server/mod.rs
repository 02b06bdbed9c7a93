//! The MCVideo server machines (TS 24.581 6.3), through [`mcdist_protocol::CallControl`].

mod acknowledgements;
mod call_types;
mod granting;
mod harness;
mod implicit_requests;
mod lifecycle;
mod plain_endpoints;
mod preemption;
mod queueing;
mod reception;
mod revocation;
mod settings;
