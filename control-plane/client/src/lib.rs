//! A handset's side of a mission-critical call, on real sockets.
