//! A user profile (TS 24.484 8.3).

use tocsin_mcptt::xcap::OWN_NAMESPACE;
use tocsin_mcptt::xml::Element;
use tocsin_mcptt::{GroupId, McpttId, Permission, Uri};

use super::remarks::{also, only_served};
use super::{NO_LIMIT, Namespace, ruleset};
use crate::{Profile, Text};

const XML: Namespace = Namespace("urn:3gpp:mcptt:user-profile:1.0");

/// The actions of the first release of the schema. The later ones are extensions.
const FIRST_ACTIONS: [Permission; 19] = {
    use Permission::*;
    [
        PrivateCall,
        ManualCommencement,
        AutomaticCommencement,
        ForceAutoAnswer,
        FailureRestriction,
        EmergencyGroupCall,
        EmergencyPrivateCall,
        CancelGroupEmergency,
        CancelPrivateEmergency,
        ImminentPerilCall,
        CancelImminentPeril,
        ActivateAlert,
        CancelAlert,
        ImminentPerilChange,
        RequestAffiliatedGroups,
        AffiliateOthers,
        RecommendAffiliation,
        PrivateCallToAnyUser,
        PrivateCallParticipation,
    ]
};

/// `listing` has the functional aliases whose own lists name the user.
pub fn write(user: &Profile, groups: &[(GroupId, Option<Text>)], listing: &[Uri]) -> Element {
    let own_aliases = user.aliases.as_deref().unwrap_or_default();
    let further_aliases = Vec::from_iter(listing.iter().filter(|alias| !own_aliases.contains(alias)));
    let aliases = own_aliases.iter().chain(further_aliases.iter().copied()).map(|alias| XML.entry("entry", alias));
    let extensions = [
        XML.maybe("user-max-simultaneous-authorizations", user.max_authorizations),
        XML.unless_empty("FunctionalAliasList", aliases),
        parties("IncomingPrivateCallList", &user.private_callers),
    ];
    let memberships = groups.iter().map(|(id, name)| {
        XML.parent(
            "entry",
            [Some(XML.leaf("uri-entry", id)), XML.maybe("display-name", name.as_ref().map(Text::as_str))],
        )
    });
    let implied = user.implicit_affiliations.iter().flatten().map(|group| XML.entry("entry", group));
    let on_network = [
        XML.unless_empty("MCPTTGroupInfo", memberships),
        XML.maybe("MaxAffiliationsN2", user.max_affiliations.or(Some(NO_LIMIT))),
        XML.unless_empty("ImplicitAffiliations", implied),
        XML.maybe("MaxSimultaneousTransmissionsN7", Some(NO_LIMIT)),
        Some(XML.parent("PrivateEmergencyAlert", [recipient(user, &user.alert_recipient)])),
        XML.unless_empty("anyExt", extensions),
    ];
    let limits = [("max_affiliations", user.max_affiliations), ("max_calls", user.max_calls)];
    let remarks = (limits
        .into_iter()
        .filter(|(_, limit)| limit.is_none())
        .map(|(key, _)| only_served(key, NO_LIMIT.to_string())))
    .chain(further_aliases.iter().map(|alias| only_served("aliases", alias)))
    .chain(cancels_only_own(user).then(|| only_served("allow", Permission::CancelAlert)))
    .chain(also("public_identity", &user.public_identity))
    .chain(also("protection", user.protection))
    .chain(also("home", user.is_on_radio().then_some(user.home)));
    let parts = [
        Some(XML.leaf("Status", true)),
        Some(XML.empty("Pre-selected-indication")),
        Some(common(user, groups).with_attribute("index", "0")),
        Some(XML.parent("OnNetwork", on_network).with_attribute("index", "0")),
        Some(ruleset(None, actions(user))),
        XML.unless_empty("anyExt", remarks),
    ];
    XML.parent("mcptt-user-profile", parts)
        .with_attribute("XUI-URI", user.id.as_str())
        .with_attribute("user-profile-index", "0")
}

fn common(user: &Profile, groups: &[(GroupId, Option<Text>)]) -> Element {
    // The schema wants a group even where the user chooses one.
    let fallback = groups.first().map_or(user.id.as_str(), |(group, _)| group.as_str());
    let selected = XML.entry("entry", fallback).with_attribute("entry-info", "UseCurrentlySelectedGroup");
    let dedicated =
        user.alert_group.as_ref().map(|group| XML.entry("entry", group).with_attribute("entry-info", "DedicatedGroup"));
    let initiation = |name| XML.parent(name, [XML.parent("MCPTTGroupInitiation", [selected.clone()])]);
    let group_calls = [
        XML.leaf("MaxSimultaneousCallsN6", user.max_calls.unwrap_or(NO_LIMIT)),
        initiation("EmergencyCall"),
        initiation("ImminentPerilCall"),
        XML.parent("EmergencyAlert", [dedicated.unwrap_or(selected.clone())]),
        XML.leaf("Priority", 0),
    ];
    let in_emergency =
        XML.parent("EmergencyCall", [XML.parent("MCPTTPrivateRecipient", [recipient(user, &user.emergency_callee)])]);
    let text = |name, text: &Option<Text>| XML.maybe(name, text.as_ref().map(Text::as_str));
    let parts = [
        XML.unless_empty("UserAlias", [text("alias-entry", &user.name)]),
        Some(XML.entry("MCPTTUserID", &user.id)),
        Some(XML.parent("PrivateCall", [parties("PrivateCallList", &user.private_callees), Some(in_emergency)])),
        Some(XML.parent("MCPTT-group-call", group_calls)),
        text("MissionCriticalOrganization", &user.organization),
        text("ParticipantType", &user.role),
    ];
    XML.parent("Common", parts)
}

fn parties(name: &str, users: &Option<Vec<McpttId>>) -> Option<Element> {
    XML.unless_empty(name, users.iter().flatten().map(|user| XML.entry("PrivateCallURI", user)))
}

fn recipient(user: &Profile, fixed: &Option<McpttId>) -> Element {
    let choice = if fixed.is_some() { "UsePreConfigured" } else { "LocallyDetermined" };
    XML.entry("entry", fixed.as_ref().unwrap_or(&user.id)).with_attribute("entry-info", choice)
}

/// A client knows only the wider permission, and without that would send no cancellation at all.
fn cancels_only_own(user: &Profile) -> bool {
    user.may(Permission::CancelOwnAlert) && !user.may(Permission::CancelAlert)
}

fn actions(user: &Profile) -> Vec<Element> {
    let action = |permission: &Permission| {
        let namespace = if *permission == Permission::CancelOwnAlert { Namespace(OWN_NAMESPACE) } else { XML };
        let is_granted = user.may(*permission) || (*permission == Permission::CancelAlert && cancels_only_own(user));
        namespace.leaf(&format!("allow-{permission}"), is_granted)
    };
    let later = Permission::ALL.iter().filter(|it| !FIRST_ACTIONS.contains(it) && user.may(**it));
    FIRST_ACTIONS.iter().map(action).chain(XML.unless_empty("anyExt", later.map(action))).collect()
}
