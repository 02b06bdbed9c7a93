//! Calls linked to other nodes, and to servers that know only the standard.

/// Makes two tests of each of these functions of a `Service`.
macro_rules! in_both_services {
    ($($scene:ident),+ $(,)?) => {
        $(mod $scene {
            use crate::links::standard::Service;

            #[test]
            fn mcvideo() {
                super::$scene(Service::McVideo);
            }

            #[test]
            fn mcptt() {
                super::$scene(Service::Mcptt);
            }
        })+
    };
}

mod above_a_server;
mod below_a_server;
mod between_nodes;
mod echo;
mod speech;
mod standard;
mod wireshark;

pub(crate) use self::between_nodes::{Cameras, copies_over, link, merge};
