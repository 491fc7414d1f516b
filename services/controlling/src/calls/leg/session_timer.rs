//! Session timers (RFC 4028), which end the dialog of a client that has vanished.

use serde::{Deserialize, Serialize};
use tocsin_bus::SipResponse;
use tocsin_timing::SECOND;

use crate::decision::Refusal;

/// The session interval, unless the peer wants another.
pub const SESSION_SECONDS: u32 = 1800;
const MIN_SECONDS: u32 = 90;
const MAX_SECONDS: u32 = 24 * 3600;

/// One that runs.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct SessionTimer {
    pub seconds: u32,
    pub we_refresh: bool,
    /// When we refresh or, if that is up to the peer, hang up.
    pub due_at: i64,
}

/// What a request or a response says about the timer.
#[derive(Debug, Clone, Default)]
pub struct TimerHeaders {
    pub is_supported: bool,
    pub seconds: Option<u32>,
    /// Whether the refresher is the UAC, if it says.
    pub uac_refreshes: Option<bool>,
    pub min_seconds: Option<u32>,
}

impl TimerHeaders {
    pub fn read(headers: &[(String, String)]) -> Self {
        let all = |wanted: &'static str| {
            headers
                .iter()
                .filter(move |(name, _)| name.eq_ignore_ascii_case(wanted))
                .map(|(_, value)| value.to_ascii_lowercase())
        };
        let seconds = |name| {
            all(name)
                .next()?
                .split(';')
                .next()?
                .trim()
                .parse::<u64>()
                .ok()
                .map(|seconds| seconds.min(MAX_SECONDS.into()) as u32)
        };
        let refresher =
            all("Session-Expires").next().and_then(|value| Some(value.split_once("refresher")?.1.contains("uac")));
        Self {
            is_supported: all("Supported")
                .chain(all("Require"))
                .any(|tags| tags.split(',').any(|tag| tag.trim() == "timer")),
            seconds: seconds("Session-Expires"),
            uac_refreshes: refresher,
            min_seconds: seconds("Min-SE"),
        }
    }
}

impl SessionTimer {
    /// Section 10: a refresh at half the interval, and a BYE shortly before its end.
    pub fn start(seconds: u32, we_refresh: bool, now: i64) -> Self {
        let wait = if we_refresh { seconds / 2 } else { seconds - (seconds / 3).min(32) };
        Self { seconds, we_refresh, due_at: now + i64::from(wait) * SECOND }
    }
}

/// As the UAS (section 9).
pub fn negotiate(request: &TimerHeaders, now: i64) -> Result<SessionTimer, Refusal> {
    if request.is_supported && request.seconds.is_some_and(|seconds| seconds < MIN_SECONDS) {
        return Err(Refusal::Other(Box::new(SipResponse::new(422).with_header("Min-SE", MIN_SECONDS.to_string()))));
    }
    let seconds =
        request.seconds.unwrap_or(SESSION_SECONDS).max(request.min_seconds.unwrap_or_default()).max(MIN_SECONDS);
    Ok(SessionTimer::start(seconds, !request.is_supported || request.uac_refreshes == Some(false), now))
}

/// As the UAC (section 7.2). If the peer has no timer, we refresh anyway, to learn whether it is still there.
pub fn adopt(response: &TimerHeaders, now: i64) -> SessionTimer {
    SessionTimer::start(
        response.seconds.unwrap_or(SESSION_SECONDS).max(MIN_SECONDS),
        response.uac_refreshes != Some(false),
        now,
    )
}
