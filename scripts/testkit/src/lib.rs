//! What the tests of several packages share.

mod namespace;
mod need;

pub use namespace::{Namespace, need_namespaces};
pub use need::{need, need_root, need_tools};
