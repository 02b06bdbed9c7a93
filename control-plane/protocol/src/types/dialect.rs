//! What implementations of one standard disagree on.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// How to write what implementations disagree on. Reading accepts every form.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Dialect {
    /// The id of the Video SSRC field: 23 or 24.
    #[schema(value_type = u8, minimum = 23, maximum = 24)]
    pub video_ssrc_id: VideoSsrcId,
    /// Which octet of the Result field carries "granted".
    pub result_octet: ResultOctet,
    /// PoC: the code that stands in for Alert-Margin. Without one, the item is not used.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<u8>, minimum = 104, examples(190))]
    pub alert_margin_item: Option<ItemCode>,
    /// PoC: the code that stands in for Media Lifetime. Without one, the item is not used.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<u8>, minimum = 104, examples(191))]
    pub media_lifetime_item: Option<ItemCode>,
    /// MCVideo: while it transmits, send it a Media Reception Notification for each member that
    /// asks for its stream and gets it.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub reception_notifications: bool,
    /// MCPTT: send only the messages and fields of Release 13, for a handset that drops the rest.
    /// Every cause comes with a phrase.
    pub release_13: bool,
    /// MCVideo: name a stream by User ID and one SSRC, for a handset from before Release 18.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub release_16: bool,
    /// The far end of this link is not mcdist: only the standard's procedures are used.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub standard_link: bool,
    /// The server below this standard link copies its clients' media to each other itself. Otherwise
    /// they hear each other only by what is sent back down the link (TS 24.581 6.5.4.12, 6.5.4.13).
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub copies_locally: bool,
}

impl Dialect {
    /// Whether a downstream link is sent its own clients' streams.
    #[must_use]
    pub fn wants_media_back(self) -> bool {
        self.standard_link && !self.copies_locally
    }
}

/// The id of the Video SSRC field. The standard's table prints two that differ.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "u8", into = "u8")]
#[non_exhaustive]
pub enum VideoSsrcId {
    /// As its binary column has it.
    #[default]
    Binary = 23,
    /// As its decimal column has it.
    Decimal = 24,
}

impl From<VideoSsrcId> for u8 {
    fn from(id: VideoSsrcId) -> Self {
        id as Self
    }
}

impl TryFrom<u8> for VideoSsrcId {
    type Error = &'static str;

    fn try_from(id: u8) -> Result<Self, Self::Error> {
        let known = [Self::Binary, Self::Decimal].into_iter().find(|&known| known as u8 == id);
        known.ok_or("expected 23 or 24")
    }
}

/// Which octet of the Result field carries "granted".
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ResultOctet {
    /// `01 00`.
    First,
    /// `00 01`.
    #[default]
    Second,
}

/// The code that stands in for a version 2 item, whose real code we do not know. It is above those
/// of version 1.0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "u8", into = "u8")]
pub struct ItemCode(u8);

impl ItemCode {
    const LOWEST: u8 = 104;
    /// Our own choice for Alert-Margin.
    pub const ALERT_MARGIN: Self = Self(190);
    /// Our own choice for Media Lifetime.
    pub const MEDIA_LIFETIME: Self = Self(191);
}

impl TryFrom<u8> for ItemCode {
    type Error = &'static str;

    fn try_from(code: u8) -> Result<Self, Self::Error> {
        if code >= Self::LOWEST {
            Ok(Self(code))
        } else {
            Err("expected an item code from 104 to 255")
        }
    }
}

impl From<ItemCode> for u8 {
    fn from(code: ItemCode) -> Self {
        code.0
    }
}
