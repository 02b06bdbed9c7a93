//! The wire format that the services share: RTCP APP packets made of id-length-value fields.

mod fields;
mod framing;
mod message;
mod relaying;
mod values;

pub(crate) use self::fields::{FieldReader, FieldValue, field_table, write_field};
pub use self::framing::{AppPacket, AppPackets};
pub(crate) use self::framing::{message_table, write_app};
pub(crate) use self::message::{ACK_BIT, message_type};
pub(crate) use self::relaying::{Quote, keep_unknown_fields};
pub use self::values::{Indicator, QueueInfo, RejectCause, Source, TrackInfo};
