//! What the tests of several packages share.

mod layout;
mod namespace;
mod need;
mod store;

pub use layout::assert_import_order;
pub use namespace::{Namespace, need_namespaces};
pub use need::{need, need_root, need_tools};
pub use store::DescriptorStore;
