//! An XML body, read as each kind, and its encrypted elements.

use std::sync::LazyLock;

use tocsin_mcptt::conference::Roster;
use tocsin_mcptt::presence::{ClientSettings, Presence};
use tocsin_mcptt::protection::{Derivation, Key, Protection, encrypted_elements};
use tocsin_mcptt::xml::Element;
use tocsin_mcptt::{Bodies, CallKind, Exchange, Info, Location, ResourceList, info, location, xcap};

use crate::survives;

static PROTECTION: LazyLock<Protection> = LazyLock::new(|| {
    let key = serde_json::json!({"id": "00000001", "key": "00".repeat(16)});
    let cipher = serde_json::from_value::<Key>(key).expect("a key").cipher(Derivation::None, "");
    Protection { receiving: vec![cipher.clone()], sending: cipher }
});

pub fn any(input: &[u8]) -> bool {
    let _ = Bodies::read([(format!("{};charset=iso-8859-1", location::CONTENT_TYPE).as_str(), input)]);
    if !survives(Element::parse(input), |root| Element::parse(root.to_document().as_bytes())) {
        return false;
    }
    // These two are stored as XML, and have to open again.
    survives(Info::parse(input), |info| {
        let _ = (Exchange::of(info), info.to_template(), CallKind::named_in(info), info.users(info::ALERTED));
        Info::parse(info.to_xml().as_bytes())
    });
    let bodies = Bodies::read([(location::CONTENT_TYPE, input)]);
    if let Ok(Some(location)) = bodies.and_then(|bodies| bodies.location_to_copy()) {
        let again = Location::parse(location.to_xml().as_bytes()).expect("a location that is copied can be read");
        assert_eq!((again.position(), again.purpose()), (location.position(), location.purpose()));
    }
    survives(ResourceList::parse(input), |list| ResourceList::parse(list.to_xml().as_bytes()));
    survives(Roster::parse(input), |roster| Roster::parse(roster.to_xml(1).as_bytes()));
    let _ = xcap::listed(input).map(|paths| xcap::list(&paths));
    let _ = (Presence::parse(input).map(|it| it.to_xml(true)), ClientSettings::parse(input).map(|it| it.to_xml()));

    let mut content = input.to_vec();
    encrypted_elements(info::CONTENT_TYPE, &content);
    PROTECTION.encrypt(info::CONTENT_TYPE, &mut content);
    PROTECTION.decrypt(&mut info::CONTENT_TYPE.into(), &mut content);
    true
}
