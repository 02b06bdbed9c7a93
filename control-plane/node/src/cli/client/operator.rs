//! What the client's loop needs from whoever works a handset for the user.

use std::io;
use std::os::fd::BorrowedFd;
use std::time::Instant;

use mcdist_client::{Event, Medium, Membership};
use mcdist_protocol::Service;
use mcdist_protocol::sdp::Codecs;

use super::command::Command;
use super::counts::Counts;
use super::screen::Screens;

pub(super) trait Operator {
    /// Does what was typed, or says why not.
    fn obey(&mut self, command: &Command) -> Result<(), String>;
    /// The same for a command that only its service has. `None` for any other line.
    fn obey_line(&mut self, _line: &str) -> Option<Result<(), String>> {
        None
    }
    /// The handset's next event. If that is a notice, it has been acted on.
    fn next_event(&mut self, screens: Option<&mut Screens>) -> io::Result<Option<Event<()>>>;
    fn service(&self) -> Service;
    fn codecs(&self) -> &Codecs;
    fn is_permitted(&self) -> bool;
    /// Tells whether the packet was sent.
    fn send_media(&mut self, medium: Medium, packet: &mut [u8]) -> io::Result<bool>;
    fn sockets(&self) -> impl Iterator<Item = BorrowedFd<'_>>;
    /// When the handset or a flag next needs attention.
    fn deadline(&self) -> Option<Instant>;
    fn handle_timeout(&mut self, now: Instant);
    /// Whether a request is on its way. The machines' timers bound how long that lasts.
    fn awaits_answer(&self) -> bool;
    fn is_call_over(&self) -> bool;
    /// The calls that it has joined since it was last asked, whose end is to be watched for.
    fn take_new_memberships(&mut self) -> Vec<Membership> {
        Vec::new()
    }
    /// One of its memberships has ended. Tells whether that was the last.
    fn is_out_of_all_calls(&mut self) -> bool {
        true
    }
    /// Gives up any transmission or place in the queue, and starts nothing new.
    fn wind_up(&mut self);
    /// Leaves the call, and adds what the handset dropped to `counts`.
    fn leave(self, counts: &mut Counts) -> anyhow::Result<()>;
}
