use tocsin_mcptt::floor::cause;
use tocsin_mcptt::{Info, Permission};
use tocsin_sip::Failure;

/// Why a request came to nothing.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The local address cannot be used.
    #[error("cannot listen for SIP: {0}")]
    Bind(std::io::Error),
    /// There was no final response.
    #[error("cannot reach the server: {0}")]
    Unreachable(Failure),
    /// The final response was not a 2xx.
    #[error("the server refused: {status} {explanation}")]
    #[non_exhaustive]
    Refused {
        /// The status code.
        status: u16,
        /// The reason phrase, and the warning or what the body says.
        explanation: String,
        /// The mcptt-info body.
        info: Option<Box<Info>>,
    },
    /// The user's profile does not cover the request, so it was not sent.
    #[error("the user lacks the permission {0}")]
    NotAllowed(Permission),
    /// A configuration document cannot be had, for this cause.
    #[error("cannot fetch the configuration: {0}")]
    Configuration(String),
    /// The identity server has given no token, for this cause.
    #[error("cannot log in: {0}")]
    Login(String),
    /// The user's keys are missing or cannot be used, for this cause.
    #[error("cannot protect it: {0}")]
    Keys(String),
    /// A socket for speech or floor control cannot be used.
    #[error("cannot use a media socket: {0}")]
    Media(std::io::Error),
    /// The call was accepted without a group or without AMR-WB, and has been left.
    #[error("the server's answer names no group, or has no usable SDP")]
    UnusableAnswer,
    /// The call ended first.
    #[error("the call has ended")]
    CallEnded,
    /// No answer came to a Floor Request.
    #[error("the floor control server does not answer")]
    NoFloorControl,
    /// A Floor Deny came, with this Reject Cause.
    #[error("the floor was denied: {}", match *.0 {
        cause::TAKEN => "someone else has it".into(),
        cause::ONLY_ONE_PARTICIPANT => "nobody else is in the call".into(),
        cause::RECEIVE_ONLY => "the user may only listen".into(),
        cause::QUEUE_FULL => "the queue is full".into(),
        other => format!("cause {other}"),
    })]
    FloorDenied(u16),
    /// A Floor Revoke came, with this Reject Cause.
    #[error("the floor was revoked: {}", match *.0 {
        cause::LEFT_ALONE => "everyone else has left".into(),
        cause::TOO_LONG => "the burst is too long".into(),
        cause::PRE_EMPTED => "a more urgent user wants it".into(),
        other => format!("cause {other}"),
    })]
    FloorRevoked(u16),
}
