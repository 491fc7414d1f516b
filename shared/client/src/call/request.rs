//! What a user asks for when they make a call (TS 24.379 10.1.1.2.1.1, 10.1.2.2.1.1, 11.1.1.2.1.1, 11.1.6.2.1.1, 17.2.2.1.1).

use tocsin_mcptt::{
    AnswerMode, CallKind, ClientId, GroupId, Info, McpttId, Position, ResourceList, Urgency, Uri, info, resource_list,
};
use tocsin_sip::Part;

/// Whom to call.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Callee {
    /// A group of the directory. If it is in a call, that is joined.
    Group(GroupId),
    /// An adhoc group of these users.
    Users(Vec<McpttId>),
    /// An adhoc group of whoever meets these criteria.
    Criteria(String),
    /// The adhoc group of an alert. If it is in a call, that is joined.
    AlertGroup(GroupId),
    /// A group that is known to be a chat group.
    Chat(GroupId),
    /// A prearranged group, in whose call only the caller talks.
    Broadcast(GroupId),
    /// One user.
    Private(McpttId),
    /// Whichever of these users answers first.
    FirstToAnswer(Vec<McpttId>),
    /// A user who is to be heard, without their device showing it.
    ListenTo(McpttId),
}

/// How to call.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct CallOptions {
    /// How urgently.
    pub urgency: Urgency,
    /// Where the user is, if they have moved.
    pub position: Option<Position>,
    /// Whether an emergency call raises an alert too.
    pub alerts: bool,
    /// How the callee of a private call is to answer. By default, as they have set.
    pub answer_mode: Option<AnswerMode>,
    /// Whether both can talk at once in a private call.
    pub without_floor_control: bool,
    /// Whether only the callee of a private call can hear its speech. It needs [keys](crate::Config::keys).
    pub end_to_end: bool,
}

impl Callee {
    pub(crate) fn kind(&self) -> CallKind {
        match self {
            Self::Group(_) | Self::Broadcast(_) => CallKind::Prearranged,
            Self::Users(_) | Self::Criteria(_) | Self::AlertGroup(_) => CallKind::Adhoc,
            Self::Chat(_) => CallKind::Chat,
            Self::Private(_) => CallKind::Private,
            Self::FirstToAnswer(_) => CallKind::FirstToAnswer,
            Self::ListenTo(_) => CallKind::AmbientListening,
        }
    }

    pub(crate) fn group(&self) -> Option<&GroupId> {
        match self {
            Self::Group(group) | Self::AlertGroup(group) | Self::Chat(group) | Self::Broadcast(group) => Some(group),
            _ => None,
        }
    }

    pub(crate) fn users(&self) -> &[McpttId] {
        match self {
            Self::Users(users) | Self::FirstToAnswer(users) => users,
            Self::Private(user) | Self::ListenTo(user) => std::slice::from_ref(user),
            _ => &[],
        }
    }

    /// The INVITE's XML bodies. `alias` is the one that a private call has been redirected from.
    pub(crate) fn parts(&self, client: &ClientId, options: &CallOptions, alias: Option<Uri>) -> Vec<Part> {
        let mut info = Info::new().client_id(client);
        info.called_functional_alias = alias;
        (info.session_type, info.request_uri) =
            (self.kind().session_type().map(Into::into), self.group().map(Into::into));
        match self {
            Self::Criteria(criteria) => info.criteria = Some(criteria.clone()),
            Self::AlertGroup(_) => info.adhoc_alert_group_ind = Some(true),
            Self::Broadcast(_) => info.broadcast_ind = Some(true),
            Self::ListenTo(_) => info.ambient_listening_type = Some("remote-init".into()),
            _ => {}
        }
        let mut info = indicating(info, options.urgency, true, self.kind());
        info.alert_ind = info.alert_ind.map(|_| options.alerts);
        let list = (!self.users().is_empty()).then(|| list_of(self.users()));
        [Part::new(info::CONTENT_TYPE, info.to_xml())].into_iter().chain(list).collect()
    }
}

pub(crate) fn list_of(users: &[McpttId]) -> Part {
    Part::new(resource_list::CONTENT_TYPE, ResourceList::of(users).to_xml())
}

/// A body that begins or ends an urgency, and leaves alerts as they are (6.2.8.1.1, 6.2.8.1.3).
pub(crate) fn indicating(info: Info, urgency: Urgency, is_on: bool, kind: CallKind) -> Info {
    let mut info = urgency.indicate(info, is_on, kind == CallKind::Adhoc);
    info.alert_ind = info.emergency_ind.filter(|is_on| *is_on).map(|_| false);
    info
}
