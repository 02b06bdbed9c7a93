//! What the tests of several packages share.

mod need;

pub use need::{need, need_root, need_tools};
