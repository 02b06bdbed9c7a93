//! Which messages there are, who sends them, and their fields: TS 24.581 9.2 and TS 24.380 8.2.

use self::field::*;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Service {
    McVideo,
    Mcptt,
}

/// What the services have in common goes by one name.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Kind {
    Request,
    Granted,
    Deny,
    Release,
    Revoke,
    Idle,
    /// Floor Taken, or Transmission Arbitration Taken.
    Taken,
    PositionRequest,
    PositionInfo,
    Ack,
    /// Floor Release Multi Talker, or Transmission End Notify.
    Ended,
    Notification,
    EndRequest,
    EndResponse,
    CancelNotify,
    ReceiveRequest,
    ReceiveResponse,
    ReceptionEndRequest,
    ReceptionEndResponse,
}

pub(crate) mod field {
    pub(crate) const PRIORITY: u8 = 0;
    pub(crate) const DURATION: u8 = 1;
    pub(crate) const CAUSE: u8 = 2;
    pub(crate) const QUEUE_INFO: u8 = 3;
    pub(crate) const TALKER: u8 = 4;
    pub(crate) const MAY_ASK: u8 = 5;
    pub(crate) const USER: u8 = 6;
    pub(crate) const SEQUENCE: u8 = 8;
    pub(crate) const SOURCE: u8 = 10;
    pub(crate) const TRACK: u8 = 11;
    pub(crate) const MESSAGE_TYPE: u8 = 12;
    pub(crate) const INDICATOR: u8 = 13;
    pub(crate) const AUDIO_SSRC: u8 = 14;

    // MCVideo's own.
    pub(crate) const RESULT: u8 = 15;
    pub(crate) const MESSAGE_NAME: u8 = 16;
    pub(crate) const RECEPTION_PRIORITY: u8 = 19;
    pub(crate) const VIDEO_ALIAS: u8 = 21;
    pub(crate) const RECEPTION_MODE: u8 = 22;
    pub(crate) const VIDEO_SSRC: u8 = 23;

    // MCPTT's own.
    pub(crate) const TALKERS: u8 = 15;
    pub(crate) const SSRCS: u8 = 16;
    pub(crate) const ALIAS: u8 = 17;
    pub(crate) const ALIASES: u8 = 18;
    pub(crate) const LOCATION: u8 = 19;
    pub(crate) const LOCATIONS: u8 = 20;
}

pub(crate) mod indicator {
    pub(crate) const NORMAL: u16 = 0x8000;
    pub(crate) const SYSTEM: u16 = 0x2000;
    pub(crate) const EMERGENCY: u16 = 0x1000;
    pub(crate) const DUAL_FLOOR: u16 = 0x0200;
    pub(crate) const MULTI_TALKER: u16 = 0x0080;
}

/// Who sends an Ack.
pub(crate) mod source {
    pub(crate) const PARTICIPANT: u16 = 0;
    pub(crate) const CONTROLLING: u16 = 2;
    pub(crate) const NON_CONTROLLING: u16 = 3;
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Way {
    /// Towards the controlling function.
    Up,
    Down,
    Both,
}

pub(super) struct Format {
    pub kind: Kind,
    pub name: &'static [u8; 4],
    pub subtype: u8,
    pub way: Way,
    pub may_want_ack: bool,
    pub required: &'static [u8],
    /// On the network. Fields that serve only off it are left out.
    pub optional: &'static [u8],
}

impl Format {
    const fn new(kind: Kind, name: &'static [u8; 4], subtype: u8, way: Way) -> Self {
        Self { kind, name, subtype, way, may_want_ack: true, required: &[], optional: &[] }
    }

    const fn fields(self, required: &'static [u8], optional: &'static [u8]) -> Self {
        Self { required, optional, ..self }
    }

    const fn never_acknowledged(self) -> Self {
        Self { may_want_ack: false, ..self }
    }
}

const MCPTT: &[Format] = &[
    Format::new(Kind::Request, b"MCPT", 0, Way::Up)
        .fields(&[], &[PRIORITY, TRACK, INDICATOR, ALIAS, LOCATION])
        .never_acknowledged(),
    Format::new(Kind::Granted, b"MCPT", 1, Way::Down)
        .fields(&[DURATION, AUDIO_SSRC, PRIORITY], &[TRACK, INDICATOR]),
    Format::new(Kind::Taken, b"MCPT", 2, Way::Down).fields(
        &[SEQUENCE],
        &[
            TALKER, MAY_ASK, TRACK, INDICATOR, AUDIO_SSRC, TALKERS, SSRCS, ALIAS, ALIASES,
            LOCATION, LOCATIONS,
        ],
    ),
    Format::new(Kind::Deny, b"MCPT", 3, Way::Down).fields(&[CAUSE], &[TRACK, INDICATOR]),
    Format::new(Kind::Release, b"MCPT", 4, Way::Up).fields(&[], &[TRACK, INDICATOR]),
    Format::new(Kind::Idle, b"MCPT", 5, Way::Down).fields(&[SEQUENCE], &[TRACK, INDICATOR]),
    Format::new(Kind::Revoke, b"MCPT", 6, Way::Down)
        .fields(&[CAUSE], &[TRACK, INDICATOR])
        .never_acknowledged(),
    Format::new(Kind::PositionRequest, b"MCPT", 8, Way::Up)
        .fields(&[], &[TRACK])
        .never_acknowledged(),
    Format::new(Kind::PositionInfo, b"MCPT", 9, Way::Down)
        .fields(&[QUEUE_INFO], &[TRACK, INDICATOR]),
    Format::new(Kind::Ack, b"MCPT", 10, Way::Both)
        .fields(&[SOURCE, MESSAGE_TYPE], &[TRACK, LOCATION])
        .never_acknowledged(),
    Format::new(Kind::Ended, b"MCPT", 15, Way::Down)
        .fields(&[], &[USER, AUDIO_SSRC, INDICATOR])
        .never_acknowledged(),
];

/// The User ID is that of 9.2.20 and 9.2.21.
const ABOUT_A_STREAM: &[u8] = &[TALKER, USER, AUDIO_SSRC, VIDEO_SSRC, INDICATOR, TRACK];

/// Where a procedure asks for a field that its message's table lacks, the field is allowed: Track
/// Info in Idle and Taken (6.5.4.8, 6.5.4.9), and a Notification's sequence number (6.3.4.4.2).
const MCVIDEO: &[Format] = &[
    Format::new(Kind::Request, b"MCV0", 0, Way::Up)
        .fields(&[], &[PRIORITY, INDICATOR, VIDEO_ALIAS, TRACK]),
    Format::new(Kind::Release, b"MCV0", 2, Way::Up).fields(&[], &[INDICATOR, TRACK]),
    Format::new(Kind::PositionRequest, b"MCV0", 3, Way::Up).fields(&[], &[TRACK]),
    Format::new(Kind::ReceiveRequest, b"MCV0", 4, Way::Up).fields(
        &[AUDIO_SSRC, VIDEO_SSRC],
        &[TALKER, USER, RECEPTION_PRIORITY, INDICATOR, VIDEO_ALIAS, TRACK],
    ),
    Format::new(Kind::Granted, b"MCV1", 0, Way::Down)
        .fields(&[PRIORITY, AUDIO_SSRC, VIDEO_SSRC], &[DURATION, INDICATOR, TRACK]),
    Format::new(Kind::Deny, b"MCV1", 1, Way::Down).fields(&[CAUSE], &[INDICATOR, TRACK]),
    Format::new(Kind::Taken, b"MCV1", 2, Way::Down)
        .fields(&[], &[TALKER, AUDIO_SSRC, VIDEO_SSRC, MAY_ASK, USER, SEQUENCE, INDICATOR, TRACK]),
    Format::new(Kind::Revoke, b"MCV1", 4, Way::Down).fields(&[CAUSE], &[INDICATOR, TRACK]),
    Format::new(Kind::PositionInfo, b"MCV1", 5, Way::Down)
        .fields(&[QUEUE_INFO], &[INDICATOR, TRACK]),
    Format::new(Kind::Notification, b"MCV1", 6, Way::Down).fields(
        &[AUDIO_SSRC, VIDEO_SSRC, RECEPTION_MODE],
        &[TALKER, MAY_ASK, SEQUENCE, VIDEO_ALIAS, INDICATOR, TRACK],
    ),
    Format::new(Kind::ReceiveResponse, b"MCV1", 7, Way::Down)
        .fields(&[RESULT, AUDIO_SSRC, VIDEO_SSRC], &[CAUSE, TALKER, INDICATOR, TRACK]),
    Format::new(Kind::CancelNotify, b"MCV1", 10, Way::Down).fields(&[], &[TRACK]),
    Format::new(Kind::Ended, b"MCV1", 14, Way::Down).fields(&[AUDIO_SSRC, VIDEO_SSRC], &[TALKER]),
    Format::new(Kind::Idle, b"MCV1", 15, Way::Down).fields(&[SEQUENCE], &[INDICATOR, TRACK]),
    Format::new(Kind::EndRequest, b"MCV2", 0, Way::Both)
        .fields(&[], &[TALKER, USER, AUDIO_SSRC, VIDEO_SSRC, CAUSE, INDICATOR, TRACK]),
    Format::new(Kind::EndResponse, b"MCV2", 1, Way::Both).fields(&[], ABOUT_A_STREAM),
    Format::new(Kind::ReceptionEndRequest, b"MCV2", 2, Way::Both)
        .fields(&[AUDIO_SSRC, VIDEO_SSRC], &[TALKER, INDICATOR, TRACK]),
    Format::new(Kind::ReceptionEndResponse, b"MCV2", 3, Way::Both)
        .fields(&[], &[TALKER, AUDIO_SSRC, VIDEO_SSRC, INDICATOR, TRACK]),
    Format::new(Kind::Ack, b"MCV2", 4, Way::Both)
        .fields(&[SOURCE, MESSAGE_TYPE], &[MESSAGE_NAME, TRACK])
        .never_acknowledged(),
];

impl Service {
    pub(super) fn formats(self) -> &'static [Format] {
        self.either(MCVIDEO, MCPTT)
    }

    pub(super) fn format(self, kind: Kind) -> &'static Format {
        let format = self.formats().iter().find(|format| format.kind == kind);
        format.unwrap_or_else(|| panic!("{self:?} has no {kind:?}"))
    }

    /// The length of a field that has only one.
    pub(super) fn length_of(self, id: u8) -> Option<usize> {
        match (self, id) {
            (_, PRIORITY | DURATION | QUEUE_INFO | MAY_ASK | SEQUENCE) => Some(2),
            (_, SOURCE | MESSAGE_TYPE | INDICATOR) => Some(2),
            (Self::McVideo, RESULT | RECEPTION_PRIORITY | RECEPTION_MODE) => Some(2),
            (_, AUDIO_SSRC) | (Self::McVideo, MESSAGE_NAME | VIDEO_SSRC) => Some(6),
            _ => None,
        }
    }

    pub(crate) fn either<T>(self, mcvideo: T, mcptt: T) -> T {
        match self {
            Self::McVideo => mcvideo,
            Self::Mcptt => mcptt,
        }
    }

    /// Its name in the node's API.
    pub(crate) fn name(self) -> &'static str {
        self.either("mcvideo", "mcptt")
    }

    /// How a client gives up its permission, or its place in the queue.
    pub(crate) fn release(self) -> Kind {
        self.either(Kind::EndRequest, Kind::Release)
    }

    /// How the others hear of a grant.
    pub(crate) fn announcement(self) -> Kind {
        self.either(Kind::Notification, Kind::Taken)
    }
}
