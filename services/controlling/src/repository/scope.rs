//! How much of a group a procedure needs. Its decision conflicts only with changes to that much.

use tocsin_mcptt::McpttId;

/// Each has the group itself: its members, its emergency state and, for an adhoc group, its criteria.
#[derive(Debug, Clone, Copy)]
pub enum Scope<'a> {
    /// The alert of one originator, and not the call.
    AlertOf(&'a McpttId),
    /// The call, and the alerts of these originators. If any are named, an adhoc group is read whole.
    Call(&'a [McpttId]),
    /// The call, and the alerts that it may have to tell members of by MESSAGE.
    CallDeadlines,
    /// Every alert. A decision in this scope leaves no member late for one, and the call follows in a decision of its own.
    AllAlerts,
    /// An adhoc group whose alert ends: without its matches, and without its recipients if they are very many.
    AdhocEnding,
}

impl<'a> Scope<'a> {
    /// The call alone.
    pub const CALL: Self = Self::Call(&[]);

    pub fn originator(self) -> Option<&'a McpttId> {
        if let Self::AlertOf(originator) = self { Some(originator) } else { None }
    }

    /// Whether a decision may change the call.
    pub fn has_call(self) -> bool {
        matches!(self, Self::Call(_) | Self::CallDeadlines)
    }
}
