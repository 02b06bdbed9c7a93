//! What the server's two roles have in common.

use super::judge::Judge;
use super::{Message, Packet, Service};

/// A client, on the node or of the server.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Who(pub &'static str);

impl Who {
    pub(crate) fn user(self) -> String {
        format!("sip:{}@fire.example", self.0)
    }

    pub(crate) fn path(self) -> String {
        format!("{}/members/{}", super::CALL, self.0)
    }
}

pub(crate) enum Output {
    ToNode(Message),
    ToClient(Who, Message),
    MediaToNode(Packet),
    MediaToClient(Who, Packet),
}

/// The server in one of its roles. Its own clients are in memory.
pub(crate) trait Server {
    /// Judges the node in the other role.
    type Judge: Judge;

    fn new(service: Service) -> Self;
    fn add_client(&mut self, who: Who, queueing: bool);
    fn handle_node(&mut self, message: &Message);
    fn handle_client(&mut self, who: Who, message: &Message);
    fn handle_node_media(&mut self, packet: &Packet);
    fn handle_client_media(&mut self, who: Who, packet: &Packet);
    fn take_output(&mut self) -> Vec<Output>;
}
