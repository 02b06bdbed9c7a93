//! MCPTT on the network (TS 24.380).

mod codec;
