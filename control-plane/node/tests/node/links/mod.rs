//! Calls linked to other nodes, and to servers that know only the standard.

mod between_nodes;

pub(crate) use self::between_nodes::{Cameras, copies_over, link, merge};
