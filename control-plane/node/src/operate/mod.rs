//! The operator's commands.

pub(crate) mod calls;
pub(crate) mod doctor;
pub(crate) mod manual;
mod output;
mod table;
pub(crate) mod top;
mod views;
