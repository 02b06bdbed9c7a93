//! MCPTT (TS 24.380).

mod codec;
mod off_network;
