//! What a member's RTCP says of the media that it receives.

use serde::Serialize;
use utoipa::ToSchema;

/// A member's latest receiver reports. SRTCP gives none.
#[derive(Debug, Default, Serialize, ToSchema)]
pub(crate) struct QualityView {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub audio: Option<ReportView>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub video: Option<ReportView>,
}

/// Of a report on several streams, the one with the most loss.
#[derive(Debug, Serialize, ToSchema)]
pub(crate) struct ReportView {
    /// Since the report before, from 0 to 1.
    fraction_lost: f64,
    /// Since the stream began.
    packets_lost: i32,
    /// Interarrival jitter (RFC 3550 6.4.1).
    jitter_ms: f64,
}

impl ReportView {
    pub(crate) fn new(quality: dist_core::Quality, clock_rate: u32) -> Self {
        Self {
            fraction_lost: quality.fraction_lost(),
            packets_lost: quality.packets_lost(),
            jitter_ms: f64::from(quality.jitter()) * 1000.0 / f64::from(clock_rate.max(1)),
        }
    }
}
