//! The `m=application` line of each service, and its `a=fmtp` parameters (TS 24.581 12.1.2).

use std::str::FromStr;

use crate::types::priority;
use crate::{ImplicitRequest, Service, Ssrc};

/// What a service calls things in SDP.
pub(super) struct Vocabulary {
    /// The format on its `m=application` line.
    pub(super) format: &'static str,
    /// The `i=` line of its audio.
    pub(super) audio_title: &'static str,
    /// The `i=` line of its video, if it has video.
    pub(super) video_title: Option<&'static str>,
    /// An answer names its header SSRC even if the offer did not.
    pub(super) volunteers_header_ssrc: bool,
    parameters: &'static [(&'static str, Parameter)],
}

impl Vocabulary {
    pub(super) fn of(service: Service) -> &'static Self {
        match service {
            Service::McVideo => &Self {
                format: "MCVideo",
                audio_title: "audio component of MCVideo",
                video_title: Some("video component of MCVideo"),
                volunteers_header_ssrc: true,
                parameters: &[
                    ("mc_queueing", Parameter::Queueing),
                    ("mc_priority", Parameter::Priority),
                    ("mc_reception_priority", Parameter::ReceptionPriority),
                    ("mc_implicit_request", Parameter::ImplicitRequest),
                    ("mc_granted", Parameter::Granted),
                    ("mc_audio_ssrc", Parameter::AudioSsrc),
                    ("mc_video_ssrc", Parameter::VideoSsrc),
                    ("mc_transmission_ssrc", Parameter::HeaderSsrc),
                ],
            },
            // TS 24.380 12.1.2, 14.
            Service::McPtt => &Self {
                format: "MCPTT",
                audio_title: "speech",
                video_title: None,
                volunteers_header_ssrc: false,
                parameters: &[
                    ("mc_queueing", Parameter::Queueing),
                    ("mc_priority", Parameter::Priority),
                    ("mc_implicit_request", Parameter::ImplicitRequest),
                    ("mc_granted", Parameter::Granted),
                    ("mc_ssrc", Parameter::AudioSsrc),
                    ("mc_floor_ssrc", Parameter::HeaderSsrc),
                ],
            },
            Service::Poc => &Self {
                format: "TBCP",
                audio_title: "speech",
                video_title: None,
                volunteers_header_ssrc: false,
                parameters: &[
                    ("queuing", Parameter::Queueing),
                    ("tb_priority", Parameter::Priority),
                    ("timestamp", Parameter::Timestamps),
                    ("tb_granted", Parameter::Granted),
                    ("poc_sess_priority", Parameter::Primary),
                    ("poc_lock", Parameter::Locked),
                    ("mb_seg_preload", Parameter::Preload),
                    // Only between nodes, whose links speak MCPTT and share one address.
                    ("mc_floor_ssrc", Parameter::HeaderSsrc),
                ],
            },
        }
    }
}

#[derive(Clone, Copy)]
enum Parameter {
    Queueing,
    Priority,
    ReceptionPriority,
    ImplicitRequest,
    Granted,
    AudioSsrc,
    VideoSsrc,
    HeaderSsrc,
    Timestamps,
    Primary,
    Locked,
    Preload,
}

/// The parameters of an `m=application` line. The names in brackets are MCVideo's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ControlParameters {
    /// Requests may wait in the queue (`mc_queueing`).
    pub queueing: bool,
    /// The highest transmission priority, or 0 for none (`mc_priority`).
    pub priority: u8,
    /// The highest reception priority, or 0 for none (`mc_reception_priority`).
    pub reception_priority: u8,
    /// The offer is also a request to transmit, or was taken as one (`mc_implicit_request`).
    pub implicit_request: bool,
    /// In an offer: the answer may be the grant. In an answer: it is (`mc_granted`).
    pub granted: bool,
    /// In an answer: the SSRC to send audio with (`mc_audio_ssrc`).
    pub audio_ssrc: Option<Ssrc>,
    /// In an answer: the SSRC to send video with (`mc_video_ssrc`).
    pub video_ssrc: Option<Ssrc>,
    /// The SSRC that the writer wants in the header of messages to it (`mc_transmission_ssrc`).
    pub header_ssrc: Option<Ssrc>,
    /// PoC: the times in requests order the queue (`timestamp`).
    pub timestamps: bool,
    /// PoC: this is the user's primary session (`poc_sess_priority`).
    pub primary: bool,
    /// PoC: the user is locked in to this session (`poc_lock`).
    pub locked: bool,
    /// PoC: how many RTP packets may precede the grant (`mb_seg_preload`).
    pub preload: u16,
    /// PoC: the names begin with version 2's `mb_`, and not with `tb_`.
    pub says_media_burst: bool,
}

impl ControlParameters {
    /// What a line without parameters means.
    pub(super) fn unspoken(service: Service) -> Self {
        let priority = if service == Service::Poc { priority::NORMAL } else { 0 };
        Self { priority, ..Self::default() }
    }

    /// Adds the parameters of one `a=fmtp` line. Unknown ones are skipped.
    pub(super) fn read(&mut self, text: &str, service: Service) -> Result<(), String> {
        // Peers separate them with `;`, the ABNF with `:`.
        for item in text.split([';', ':']) {
            let (name, value) = item.split_once('=').unwrap_or((item, ""));
            let (name, value) = (name.trim(), value.trim());
            let name = &*if service == Service::Poc { self.respell(name) } else { name.into() };
            let mut known = Vocabulary::of(service).parameters.iter();
            if let Some((name, parameter)) = known.find(|(it, _)| it.eq_ignore_ascii_case(name)) {
                self.set(*parameter, value).map_err(|highest| {
                    format!("{name} must be a number from 0 to {highest}, not {value:?}")
                })?;
            }
        }
        if service == Service::Poc {
            self.priority = self.priority.min(priority::PREEMPTIVE);
            self.timestamps &= self.queueing;
            // Both are about the request that an originating INVITE is.
            self.implicit_request = self.granted || self.preload > 0;
        }
        Ok(())
    }

    /// A PoC parameter's name as the vocabulary has it.
    fn respell(&mut self, name: &str) -> String {
        let name = name.to_ascii_lowercase();
        self.says_media_burst |= matches!(&*name, "mb_priority" | "mb_granted");
        match &*name {
            "mb_priority" | "priority" => "tb_priority".into(),
            "mb_granted" => "tb_granted".into(),
            "tb_seg_preload" => "mb_seg_preload".into(),
            _ => name,
        }
    }

    /// Fails with the highest value allowed.
    fn set(&mut self, parameter: Parameter, value: &str) -> Result<(), u32> {
        let flag = value != "0";
        let priority = || u8::from_str(value).map_err(|_| u32::from(u8::MAX));
        // The ABNF gives `mc_transmission_ssrc` no value.
        let ssrc = || match value {
            "" => Ok(None),
            _ => value.parse().map(|number| Some(Ssrc(number))).map_err(|_| u32::MAX),
        };
        match parameter {
            Parameter::Queueing => self.queueing = flag,
            Parameter::Priority => self.priority = priority()?,
            Parameter::ReceptionPriority => self.reception_priority = priority()?,
            Parameter::ImplicitRequest => self.implicit_request = flag,
            Parameter::Granted => self.granted = flag,
            Parameter::AudioSsrc => self.audio_ssrc = ssrc()?,
            Parameter::VideoSsrc => self.video_ssrc = ssrc()?,
            Parameter::HeaderSsrc => self.header_ssrc = ssrc()?,
            Parameter::Timestamps => self.timestamps = flag,
            Parameter::Primary => self.primary = flag,
            Parameter::Locked => self.locked = flag,
            Parameter::Preload => {
                let count: u32 = value.parse().map_err(|_| u32::MAX)?;
                self.preload = count.try_into().unwrap_or(u16::MAX);
            }
        }
        Ok(())
    }

    /// The value of an `a=fmtp` line, which may be empty.
    pub(super) fn write(&self, service: Service) -> String {
        let is_poc = service == Service::Poc;
        let written = Vocabulary::of(service).parameters.iter().filter_map(|(name, parameter)| {
            let flag = |set: bool| set.then(|| format!("{name}{}", if is_poc { "=1" } else { "" }));
            let priority = |level: u8| (level > 0).then(|| format!("{name}={level}"));
            let ssrc = |ssrc: Option<Ssrc>| ssrc.map(|ssrc| format!("{name}={ssrc}"));
            match parameter {
                Parameter::Queueing => flag(self.queueing),
                Parameter::Priority if is_poc => {
                    Some(format!("{name}={}", self.priority.min(priority::PREEMPTIVE)))
                }
                Parameter::Priority => priority(self.priority),
                Parameter::ReceptionPriority => priority(self.reception_priority),
                Parameter::ImplicitRequest => flag(self.implicit_request),
                Parameter::Granted => flag(self.granted),
                Parameter::AudioSsrc => ssrc(self.audio_ssrc),
                Parameter::VideoSsrc => ssrc(self.video_ssrc),
                Parameter::HeaderSsrc => ssrc(self.header_ssrc),
                Parameter::Timestamps => flag(self.timestamps),
                Parameter::Primary => flag(self.primary),
                Parameter::Locked => flag(self.locked),
                Parameter::Preload => {
                    (self.preload > 0).then(|| format!("{name}={}", self.preload))
                }
            }
        });
        let text = written.collect::<Vec<_>>().join(";");
        if self.says_media_burst { text.replace("tb_", "mb_") } else { text }
    }

    /// What they ask for, read as an offer (TS 24.581 14.2.4, 14.2.5).
    pub(super) fn implicit(&self) -> ImplicitRequest {
        match (self.implicit_request, self.granted) {
            (false, _) => ImplicitRequest::None,
            (true, false) => ImplicitRequest::AnswerByMessage,
            (true, true) => ImplicitRequest::GrantInAnswer,
        }
    }
}
