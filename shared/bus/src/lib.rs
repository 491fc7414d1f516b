//! The events that Tocsin's services exchange, and the NATS connection that carries them.
//!
//! An event is JSON on a subject that names its version. Within a version, fields are only added, with
//! defaults. NATS stores no event: whatever must not be lost is retried from PostgreSQL, or from the [`spare`] stream.

mod alerts;
mod calls;
mod clients;
mod connection;
mod delivery;
mod determination;
mod incidents;
mod media;
mod pieces;
mod radio;
mod sip;
mod sockets;
pub mod spare;
mod ssrcs;
mod status;

use tocsin_mcptt::Fix;

pub use alerts::{AlertOfInvite, Dispatched, EmergencyNotification};
pub use calls::{
    Abandon, Acknowledged, Answer, CallFrom, Contact, Dialog, Forwarded, InviteUsers, IsRunning, MayFollowRoster,
    Outgoing, Party, Progressed, RosterChanged, SESSION_PREFIX, SendRequests, Ticketed, TriggerFloorRequest, Within,
};
pub use clients::{AffiliatedImplicitly, BindingsChanged, ChangeAffiliation, NewClient, SendRequest, Wish};
pub use connection::{Bus, BusError, Event};
pub use delivery::{
    Attempt, Bound, CheckIn, Deliver, FanOut, HeardFrom, Lease, Recipient, Released, Renewal, Report, Slot, Stage,
    Template, Ticket,
};
pub use determination::{
    Affiliated, CriteriaChanged, Determine, IsAlive, Keyed, Locate, Located, LocationReport, LocationReports, Matched,
    Moved, Preview, PreviewNearest, Previewed, Ranked, StopDetermining, Tracked, Whereabouts,
};
pub use incidents::{
    Actor, AlertElsewhere, DeliveryProgressed, EndByDispatcher, Handle, Handled, MovedDuring, SetButtonTest, Sighting,
    Talked, WriteTracks,
};
pub use media::{
    BridgeEnd, CallMedia, CloseSession, Displace, HandOver, Inactive, KeepBridge, MediaSession, Participant, Ports,
    Recorded, Recording, Relay, Reserve, Reserved, Talking, WhoTalks,
};
pub use radio::{DeliverToRadio, DetermineAsIwf, RadioNews, ToIwf};
pub use sip::{Part, SendMessage, SipRequest, SipResponse, ToControlling, ToParticipating};
pub use sockets::{FromSocket, SOCKET_HOST, SocketAddress, SocketUser, ToSocket};
pub use ssrcs::{AllotSsrcs, Ssrcs};
pub use status::IsServing;

/// Declares each event's subject and the type of its reply.
macro_rules! events {
    ($($event:ty: $subject:literal -> $reply:ty;)*) => {$(
        impl Event for $event {
            const SUBJECT: &str = concat!("tocsin.v1.", $subject);
            type Reply = $reply;
        }
    )*};
}

events! {
    ToParticipating: "participating.sip" -> SipResponse;
    Deliver: "participating.deliver" -> ();
    ToControlling: "controlling.sip" -> SipResponse;
    EmergencyNotification: "controlling.emergency" -> SipResponse;
    Report: "controlling.report" -> Option<Renewal>;
    Bound: "controlling.bound" -> ();
    HeardFrom: "controlling.heard-from" -> ();
    CheckIn: "controlling.check-in" -> Option<i64>;
    // These are addressed to one replica.
    Released: "controlling.released" -> ();
    spare::CanStore: "controlling.can-store" -> bool;
    IsAlive: "determination.alive" -> ();
    ToSocket: "socket.sip" -> SipResponse;
    // And these go to any.
    FromSocket: "edge.from-socket" -> SipResponse;
    AllotSsrcs: "controlling.ssrcs" -> Option<u32>;
    Recorded: "controlling.recorded" -> bool;
    AlertOfInvite: "participating.alert-of-invite" -> ();
    Matched: "controlling.matched" -> ();
    FanOut: "edge.fan-out" -> ();
    SendMessage: "edge.message" -> SipResponse;
    LocationReports: "participating.reports" -> Vec<SipResponse>;
    LocationReports<Keyed<LocationReport>>: "participating.reports" -> Vec<SipResponse>;
    Locate: "participating.locate" -> ();
    Located: "determination.located" -> ();
    Located<Keyed<Fix>>: "determination.located" -> ();
    Whereabouts: "determination.whereabouts" -> Option<Fix>;
    Determine: "determination.ask" -> SipResponse;
    StopDetermining: "determination.stop" -> SipResponse;
    CallFrom: "controlling.call" -> SipResponse;
    Progressed: "controlling.progressed" -> bool;
    HandOver: "controlling.hand-over" -> ();
    Inactive: "controlling.inactive" -> ();
    InviteUsers: "participating.invite" -> ();
    MayFollowRoster: "controlling.roster" -> SipResponse;
    RosterChanged: "participating.roster" -> ();
    TriggerFloorRequest: "participating.floor-request" -> SipResponse;
    Forwarded: "participating.forwarded" -> SipResponse;
    SendRequests: "edge.requests" -> ();
    Dispatched: "participating.dispatched" -> SipResponse;
    Preview: "determination.preview" -> Option<Previewed>;
    PreviewNearest: "determination.preview-nearest" -> Option<Ranked>;
    Tracked: "determination.tracked" -> bool;
    Handle: "controlling.handle" -> Handled;
    EndByDispatcher: "controlling.end" -> SipResponse;
    SetButtonTest: "controlling.button-test" -> bool;
    AlertElsewhere: "controlling.alert-elsewhere" -> bool;
    Talked: "controlling.talked" -> ();
    SendRequest: "edge.request" -> SipResponse;
    ChangeAffiliation: "controlling.affiliation" -> SipResponse;
    NewClient: "controlling.new-client" -> bool;
    AffiliatedImplicitly: "participating.affiliated" -> ();
    ToIwf: "iwf.sip" -> SipResponse;
    DeliverToRadio: "iwf.deliver" -> ();
    DetermineAsIwf: "determination.ask-as-iwf" -> SipResponse;
    // Any replica takes the first of these for a call, and the rest are addressed to it.
    Reserve: "media.reserve" -> Option<Reserved>;
    Displace: "media.displace" -> Option<Reserved>;
    MediaSession: "media.session" -> bool;
    CallMedia: "media.session" -> bool;
    BridgeEnd: "media.bridge" -> Option<Reserved>;
    KeepBridge: "media.keep-bridge" -> bool;
    CloseSession: "media.close" -> ();
    WhoTalks: "media.talker" -> Option<u32>;
    // Every replica gets these.
    spare::SpareNews: "spare.all.news" -> ();
    spare::Accepted: "controlling.all.accepted" -> ();
    IsRunning: "edge.all.running" -> Option<bool>;
    Abandon: "edge.all.abandon" -> ();
    Answer: "edge.all.answer" -> ();
    Acknowledged: "edge.all.acknowledged" -> ();
    RadioNews: "iwf.all.news" -> ();
    BindingsChanged: "determination.all.bindings" -> ();
    Moved: "determination.all.moved" -> ();
    Moved<Keyed<Fix>>: "determination.all.moved" -> ();
    CriteriaChanged: "determination.all.changed" -> ();
    Affiliated: "determination.all.affiliated" -> ();
    WriteTracks: "determination.all.write-tracks" -> Option<bool>;
    DeliveryProgressed: "api.all.progressed" -> ();
    MovedDuring: "api.all.moved" -> ();
    IsServing: "status.all.serving" -> Option<bool>;
}
