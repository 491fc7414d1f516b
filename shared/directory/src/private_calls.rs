//! Who may call whom privately (TS 24.379 11.1.1.3.1.1, 11.1.1.3.2, 11.1.6.3).

use tocsin_mcptt::{AnswerMode, CallKind, Info, McpttId, Permission, Warning};

use crate::Profile;

impl Profile {
    fn needs(&self, permission: Permission, refusal: Warning) -> Result<(), Warning> {
        if self.may(permission) { Ok(()) } else { Err(refusal) }
    }

    /// An empty list forbids nothing.
    fn admits(&self, list: &Option<Vec<McpttId>>, anyone: Permission, user: &McpttId) -> bool {
        list.as_ref().is_none_or(|list| list.is_empty() || list.contains(user)) || self.may(anyone)
    }

    /// Checks that the user may make a private call of the kind that `info` names.
    pub fn check_private_call(&self, info: &Info, mode: Option<AnswerMode>) -> Result<(), Warning> {
        self.needs(Permission::PrivateCall, Warning::MayNotCallPrivately)?;
        match (CallKind::named_in(info), mode) {
            (CallKind::FirstToAnswer, _) => self.needs(Permission::FirstToAnswerCall, Warning::MayNotCallFirstToAnswer),
            (CallKind::AmbientListening, _) if info.is_caller_heard() => {
                self.needs(Permission::LetOthersListen, Warning::MayNotListen)
            }
            (CallKind::AmbientListening, _) => self.needs(Permission::ListenToOthers, Warning::MayNotListen),
            (_, Some(AnswerMode::Auto)) => {
                self.needs(Permission::AutomaticCommencement, Warning::MayNotCallAutomatically)
            }
            (_, Some(AnswerMode::ForcedAuto)) => self.needs(Permission::ForceAutoAnswer, Warning::MayNotForceAnswer),
            (_, Some(_)) => self.needs(Permission::ManualCommencement, Warning::MayNotCallManually),
            (_, None) => Ok(()),
        }
    }

    /// Whether the user's list of callees lets them call another.
    pub fn may_call(&self, callee: &McpttId) -> bool {
        self.admits(&self.private_callees, Permission::PrivateCallToAnyUser, callee)
    }

    /// Checks that the user may be called by another.
    pub fn check_called_by(&self, caller: Option<&McpttId>, kind: CallKind) -> Result<(), Warning> {
        self.needs(Permission::PrivateCallParticipation, Warning::MayNotBeCalledPrivately)?;
        // Nothing can open a radio's microphone.
        if kind == CallKind::AmbientListening && self.is_on_radio() {
            return Err(Warning::MayNotBeCalledPrivately);
        }
        let is_admitted = kind == CallKind::AmbientListening
            || caller
                .is_some_and(|caller| self.admits(&self.private_callers, Permission::PrivateCallFromAnyUser, caller));
        if is_admitted { Ok(()) } else { Err(Warning::MayNotBeCalledByThatUser) }
    }
}

#[test]
fn a_list_binds_only_if_it_has_entries_and_the_user_may_not_call_anyone() {
    let may_call_bob = |list: &[&str], allow: &[&str]| {
        let entry = serde_json::json!({"id": "sip:alice@example.org", "private_callees": list, "allow": allow});
        serde_json::from_value::<Profile>(entry).unwrap().may_call(&"sip:bob@example.org".parse().unwrap())
    };
    assert!(may_call_bob(&[], &[]) && may_call_bob(&["sip:bob@example.org"], &[]));
    assert!(!may_call_bob(&["sip:eve@example.org"], &[]));
    assert!(may_call_bob(&["sip:eve@example.org"], &["private-call-to-any-user"]));
}
