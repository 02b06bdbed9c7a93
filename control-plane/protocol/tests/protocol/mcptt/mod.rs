//! MCPTT (TS 24.380).

mod client;
mod codec;
mod off_network;
