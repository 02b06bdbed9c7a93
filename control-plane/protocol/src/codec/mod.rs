//! The messages of each service, as values and as octets.

mod causes;
pub mod mcpc;
pub(crate) mod mcptt;
pub(crate) mod mcvideo;
pub(crate) mod poc;
