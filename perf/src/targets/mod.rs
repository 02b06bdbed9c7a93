//! What mcdist aims for, and whether this run shows it.

mod isolation;
mod overload;
mod restart;
mod scale;
mod speed;

use anyhow::Result;
use clap::ValueEnum;

use crate::lab::Lab;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum Target {
    /// Video on io_uring against a fixed rate and the sendmmsg loop
    Yardstick,
    /// Video on io_uring against the fastest peer
    Video,
    /// Voice on io_uring against the fastest peer
    Voice,
    /// Voice and spaced video with AF_XDP against the fastest peer
    Xdp,
    /// Delay against the fastest peer's
    Delay,
    /// Request to Granted beside media
    Grant,
    /// 10,000 calls of 10 members
    ManyCalls,
    /// One call of 5,000 members
    LargeCall,
    /// Twice the capacity
    Overload,
    /// Dead neighbours and slow viewers beside healthy members
    Isolation,
    /// kill -9 and an upgrade under 1,000 calls
    Restart,
    /// CPU time without traffic
    Idle,
}

/// One line of the table of targets.
#[derive(Debug)]
pub(crate) struct Verdict {
    pub aim: String,
    pub measured: String,
    /// `None` if the measurement failed.
    pub is_met: Option<bool>,
}

impl Verdict {
    fn new(aim: impl Into<String>, measured: String, is_met: bool) -> Self {
        Self { aim: aim.into(), measured, is_met: Some(is_met) }
    }
}

impl Target {
    pub(crate) fn judge(self, lab: &mut Lab<'_>) -> Vec<Verdict> {
        let name = self.to_possible_value().expect("no variant is skipped");
        eprintln!("Target: {}", name.get_name());
        self.measure(lab).unwrap_or_else(|error| {
            let aim = name.get_help().map(ToString::to_string).unwrap_or_default();
            vec![Verdict { aim, measured: format!("{error:#}"), is_met: None }]
        })
    }

    fn measure(self, lab: &mut Lab<'_>) -> Result<Vec<Verdict>> {
        use crate::lab::Load::{SpacedVideo, Video, Voice};
        use crate::relay::Relay::{Sockets, Uring, UringNoGso, Xdp};
        Ok(match self {
            Self::Yardstick => vec![speed::yardstick(lab)?],
            Self::Video => vec![speed::lead(lab, Video, Uring, 2.5)?],
            Self::Voice => vec![
                speed::lead(lab, Voice, Uring, 1.0)?,
                speed::lead(lab, Voice, UringNoGso, 1.0)?,
            ],
            Self::Xdp => {
                vec![speed::lead(lab, Voice, Xdp, 2.3)?, speed::lead(lab, SpacedVideo, Xdp, 2.3)?]
            }
            Self::Delay => {
                let loads = [Video, SpacedVideo, Voice].into_iter();
                loads.map(|load| speed::delay(lab, load)).collect::<Result<_>>()?
            }
            Self::Grant => vec![speed::grant(lab)?],
            Self::ManyCalls => scale::many_calls(lab)?,
            Self::LargeCall => scale::large_call(lab)?,
            Self::Overload => {
                let (video, voice) = (overload::twice(lab, Video)?, overload::twice(lab, Voice)?);
                video.into_iter().chain(voice).chain([overload::shedding(lab)?]).collect()
            }
            Self::Isolation => {
                let relays = [Uring, Sockets, Xdp].into_iter();
                relays.map(|relay| isolation::trouble(lab, relay)).collect::<Result<_>>()?
            }
            Self::Restart => {
                let trials = [(Uring, 2), (Sockets, 2), (Xdp, 2), (Uring, 3)].into_iter();
                let verdicts =
                    trials.map(|(relay, members)| restart::lossless(lab, relay, members));
                verdicts.collect::<Result<Vec<_>>>()?.into_iter().flatten().collect()
            }
            Self::Idle => scale::idle(lab)?,
        })
    }
}
