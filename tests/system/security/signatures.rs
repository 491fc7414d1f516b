//! XML signatures, encrypted URIs, and protection that is required.

use base64::prelude::{BASE64_STANDARD, Engine};
use tocsin_mcptt::presence::Presence;
use tocsin_mcptt::protection::SIGNATURES_CONTENT_TYPE;

use super::*;

const THEIR_PF: &str = "sip:participating@partner.example";
const ZOE: &str = "sip:zoe@partner.example";
const XMLSEC: &str = "--hmackey integrity.key --url-map:cid:part0@tocsin body.xml signatures.xml";

/// Leaves the files that [`XMLSEC`] names. OpenSSL derives the key.
fn prepare(folder: &Path, key: &Key, subject: &str, body: &[u8], signatures: &[u8]) {
    let input = [&[0x52], subject.as_bytes(), &[0, subject.len() as u8], &key.id.bytes(), &[0, 4]].concat();
    let command =
        format!("openssl dgst -sha256 -binary -mac HMAC -macopt hexkey:{}", hex::encode(key.secret().expose()));
    let derived = filter(folder, &command, &input);
    for (name, content) in [("integrity.key", &derived[16..]), ("body.xml", body), ("signatures.xml", signatures)] {
        fs::write(folder.join(name), content).unwrap();
    }
}

fn signed_by_xmlsec(folder: &Path, key: &Key, subject: &str, info: Info, canonical: &str) -> [Part; 2] {
    let template = format!(
        r#"<signatures xmlns="urn:3gpp:ns:mcpttSignedDoc:1.0" xmlns:ds="http://www.w3.org/2000/09/xmldsig#">
          <ds:Signature><ds:SignedInfo>
            <ds:CanonicalizationMethod Algorithm="{canonical}"/>
            <ds:SignatureMethod Algorithm="http://www.w3.org/2001/04/xmldsig-more#hmac-sha256"/>
            <ds:Reference URI="cid:part0@tocsin">
              <ds:DigestMethod Algorithm="http://www.w3.org/2001/04/xmlenc#sha256"/><ds:DigestValue/></ds:Reference>
          </ds:SignedInfo><ds:SignatureValue/><ds:KeyInfo><ds:KeyName>{}</ds:KeyName></ds:KeyInfo></ds:Signature></signatures>"#,
        BASE64_STANDARD.encode(key.id.bytes())
    );
    let body = info_part(&info);
    prepare(folder, key, subject, &body.content, template.as_bytes());
    [body, Part::new(SIGNATURES_CONTENT_TYPE, filter(folder, &format!("xmlsec1 sign {XMLSEC}"), b""))]
}

#[track_caller]
fn xmlsec_verifies(folder: &Path, key: &Key, subject: &str, received: &Received) {
    let parts = received.request.parts().unwrap();
    assert!(
        String::from_utf8_lossy(&received.raw)
            .contains("Content-ID: <part0@tocsin>\r\nContent-Type: application/vnd.3gpp.mcptt-info")
    );
    prepare(folder, key, subject, &parts[0].content, &parts.last().unwrap().content);
    filter(folder, &format!("xmlsec1 verify {XMLSEC}"), b"");
}

#[test]
fn we_check_what_xmlsec1_signs_and_it_checks_what_we_sign() {
    let lab = Lab::start(&cast());
    let (alice, bob, scene, folder) = (lab.logs_on("alice"), lab.logs_on("bob"), &lab.scene, lab.scene.stack.folder());
    for (info, canonical) in [
        (raise(), "http://www.w3.org/TR/2001/REC-xml-c14n-20010315"),
        (cancel(), "http://www.w3.org/2006/12/xml-c14n11"),
        (raise(), "http://www.w3.org/2001/10/xml-exc-c14n#"),
    ] {
        let [body, signatures] = signed_by_xmlsec(folder, &alice.key, &alice.user, info.clone(), canonical);
        let other = info_part(&info.request_uri(&group("other")));
        scene.core.exchange(&message("alice", &[other, signatures.clone()])).has_warning(403, 139);
        scene
            .core
            .exchange(&message("alice", &[body.clone(), location_part(north(0.0)), signatures.clone()]))
            .has_warning(403, 139);
        scene.core.exchange(&message("bob", &[body.clone(), signatures.clone()])).has_warning(403, 139);
        scene.core.exchange(&message("alice", &[body, signatures])).is_ok();
        xmlsec_verifies(folder, &bob.key, &bob.user, &scene.gets("bob", Info::new()));
    }
    assert_eq!(metric(&scene.stack, "edge", "tocsin_sip_refus", "warning=\"139\""), 9.0);
}

#[test]
fn a_user_whose_protection_is_required_can_neither_send_nor_be_sent_xml_in_the_clear() {
    let mut directory = cast();
    directory["users"][1]["protection"] = "required".into();
    let mut lab = Lab::start(&directory);
    lab.scene.stack.start(&["determination"]);
    let (scene, report) = (&lab.scene, || message("bob", &[location_part(north(0.0))]));
    scene.authorises("bob", &lab.idms.token("bob")).has_warning(403, 139);
    scene.send("alice", raise()).is_ok();
    scene.gets("carol", alert_of("alice"));
    scene.nothing_more_for(&["bob"]);

    let bob = lab.logs_on("bob");
    bob.gets(scene, "bob", alert_of("alice"));
    scene.send("bob", cancel()).has_warning(403, 139);
    scene.send("bob", raise()).has_warning(403, 139);
    let refused = "other_incidents WHERE kind = 'refused' AND presses = 1 AND detail LIKE '%signature%'";
    until("the control room is shown it", || (scene.stack.count(refused) == 1).then_some(()));
    scene.core.exchange(&report()).has_warning(403, 139);
    scene.affiliates("bob", "bob", &["crew"]).has_warning(403, 139);
    scene.core.exchange(&bob.protects(report())).is_ok();
    assert_eq!(scene.stack.count("alerts"), 1);
}

#[test]
fn a_partner_whose_protection_is_required_signs_and_is_sent_signatures() {
    let (mut directory, key) = (cast(), Key::new([0x30, 0, 0, 9], [9; 16].into(), None));
    directory["partners"] = json!([{"domain": "partner.example", "keys": [key], "protection": "required"}]);
    directory["groups"][0] = group_entry("crew", &["carol", ZOE], &["carol", ZOE]);
    let lab = Lab::start(&directory);
    let (scene, alert) = (&lab.scene, raise().calling_user_id(id(ZOE)));
    let sends = |parts: &[Part]| scene.core.exchange(&request("MESSAGE", CONTROLLING, THEIR_PF, parts));
    sends(&[info_part(&alert)]).has_warning(403, 139);
    sends(&signed_by_xmlsec(scene.stack.folder(), &key, THEIR_PF, alert, "http://www.w3.org/2001/10/xml-exc-c14n#"))
        .is_ok();
    scene.gets("carol", alert_of(ZOE));
    xmlsec_verifies(scene.stack.folder(), &key, CONTROLLING, &scene.gets(THEIR_PF, Info::new()));
}

#[test]
fn the_uris_in_affiliations_are_encrypted_in_both_directions() {
    let lab = Lab::start(&cast());
    let (dave, scene) = (lab.logs_on("dave"), &lab.scene);
    let parts = [pidf("dave", &client_of("dave"), &format!(r#"<m:affiliation group="{}"/>"#, group("crew")))];
    let publication = dave.protects(publish("dave", "presence", FOREVER, &parts));
    assert!(!String::from_utf8_lossy(&publication.body).contains("crew@"));
    scene.core.exchange(&publish("carol", "presence", FOREVER, &publication.parts().unwrap())).has_warning(403, 140);
    scene.core.exchange(&publication).is_ok();

    scene.core.exchange(&dave.protects(scene.subscription(PARTICIPATING, "dave", Info::new(), FOREVER))).is_ok();
    let notified = dave.reads(scene.core.take(&public("dave"), "NOTIFY", &Info::new()).request.parts().unwrap());
    let (client, entries) = Presence::parse(&notified[0].content).unwrap().tuples.remove(0);
    assert_eq!((client, entries[0].id.as_str()), (client_of("dave"), group("crew").as_str()));
}
