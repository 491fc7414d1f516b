//! Encrypted XML elements (TS 24.379 F.1.3). xmlsec1 and OpenSSL stand for the peers.

use std::fs;
use std::path::Path;

use serde_json::{Value, json};
use tocsin_mcptt::xml::Element;
use tocsin_mcptt::{Bodies, Info, Location, body};
use tocsin_sip::Part;

use crate::group_calls::{call, emergency};
use crate::harness::*;

const XPK: &str = "000102030405060708090a0b0c0d0e0f";
const THEIR_PF: &str = "sip:participating@partner.example";
const ZOE: &str = "sip:zoe@partner.example";

/// One side's AES key, in a file.
struct Peer<'a> {
    folder: &'a Path,
    id: u8,
    file: String,
}

fn keys(id: u8) -> Value {
    json!([{"id": format!("000000{id:02x}"), "key": XPK}])
}

impl<'a> Peer<'a> {
    /// Without a subject, the key is not derived.
    fn new(stack: &'a Stack, id: u8, subject: Option<&str>) -> Self {
        let derive = |subject: &str| {
            let input = [&[0x51], subject.as_bytes(), &[0, subject.len() as u8, 0, 0, 0, id, 0, 4]].concat();
            filter(stack.folder(), &format!("openssl dgst -sha256 -binary -mac HMAC -macopt hexkey:{XPK}"), &input)
                [16..]
                .to_vec()
        };
        let file = format!("{}.key", tocsin_sip::token());
        fs::write(stack.folder().join(&file), subject.map_or(hex::decode(XPK).unwrap(), derive)).unwrap();
        Self { folder: stack.folder(), id, file }
    }

    fn name(&self) -> String {
        base64::Engine::encode(&base64::prelude::BASE64_STANDARD, [0, 0, 0, self.id])
    }

    fn xmlsec(&self, arguments: &str, document: &[u8]) -> Vec<u8> {
        fs::write(self.folder.join("document.xml"), document).unwrap();
        filter(
            self.folder,
            &format!("xmlsec1 {}", arguments.replace("KEY", &format!("--aeskey:{} {}", self.name(), self.file))),
            b"",
        )
    }

    fn encrypts(&self, part: Part, elements: &[&str]) -> Part {
        let template = format!(
            r#"<EncryptedData xmlns="http://www.w3.org/2001/04/xmlenc#" Type="http://www.w3.org/2001/04/xmlenc#Content">
               <EncryptionMethod Algorithm="http://www.w3.org/2009/xmlenc11#aes128-gcm"/>
               <KeyInfo xmlns="http://www.w3.org/2000/09/xmldsig#"><KeyName>{}</KeyName></KeyInfo>
               <CipherData><CipherValue/></CipherData></EncryptedData>"#,
            self.name()
        );
        fs::write(self.folder.join("template.xml"), template).unwrap();
        let mut text = String::from_utf8(part.content.to_vec()).unwrap();
        for name in elements {
            text = text.replace(&format!(r#"<{name} type="Normal""#), &format!(r#"<{name} type="Encrypted""#));
            let arguments =
                format!("encrypt KEY --xml-data document.xml --node-xpath //*[local-name()='{name}'] template.xml");
            text = String::from_utf8(self.xmlsec(&arguments, text.as_bytes())).unwrap();
        }
        Part::new(part.content_type, text)
    }

    fn info(&self, info: Info) -> Part {
        let text = info.to_xml();
        let all = [
            "mcptt-access-token",
            "mcptt-request-uri",
            "mcptt-calling-user-id",
            "emergency-ind",
            "alert-ind",
            "mcptt-client-id",
        ];
        self.encrypts(
            info_part(&info),
            &all.into_iter().filter(|name| text.contains(&format!("<{name} "))).collect::<Vec<_>>(),
        )
    }

    /// Each XML part must have had nothing of note in the clear.
    #[track_caller]
    fn reads(&self, parts: Vec<Part>) -> Bodies {
        let decrypt = |part: Part| {
            let mut text = String::from_utf8(part.content.to_vec()).unwrap();
            if body::has_type(&part.content_type, "application/sdp") {
                return part;
            }
            assert!(!text.contains("sip:") && !text.contains("threebytes") && text.contains("Encrypted"), "{text}");
            for _ in Element::parse(text.as_bytes()).unwrap().descendants("EncryptedData") {
                text = String::from_utf8(self.xmlsec("decrypt KEY document.xml", text.as_bytes())).unwrap();
            }
            Part::new(part.content_type, text.replace("\"Encrypted\"", "\"Normal\""))
        };
        bodies(&parts.into_iter().map(decrypt).collect::<Vec<_>>())
    }

    #[track_caller]
    fn gets(&self, scene: &Scene, party: &str, method: &str, pattern: Info) -> (Received, Bodies) {
        let received = scene.core.take(&public(party), method, &Info::new());
        let bodies = self.reads(received.request.parts().unwrap());
        assert!(fits(bodies.info.as_ref().unwrap(), &pattern), "{bodies:?}");
        (received, bodies)
    }
}

/// alice, bob, dave and the partner have keys, and carol has none.
fn keyed() -> Value {
    let mut directory = Scene::calls_directory(json!({}));
    for index in [0, 1, 3] {
        directory["users"][usize::from(index)]["keys"] = keys(index);
    }
    directory["partners"] = json!([{"domain": "partner.example", "keys": keys(9)}]);
    directory
}

fn peer<'a>(scene: &'a Scene, key: u8, name: &str) -> Peer<'a> {
    Peer::new(&scene.stack, key, Some(id(name).as_str()))
}

#[test]
fn we_read_what_xmlsec1_encrypts_and_it_reads_what_we_encrypt_for_each_client() {
    let (scene, _) = Scene::with_idms(keyed());
    let (alice, bob) = (peer(&scene, 0, "alice"), peer(&scene, 1, "bob"));
    let place = |peer: &Peer| peer.encrypts(location_part(north(0.0)), &["latitude", "longitude"]);
    scene.core.exchange(&message("alice", &[alice.info(raise()), place(&alice)])).is_ok();
    let (_, read) = bob.gets(&scene, "bob", "MESSAGE", alert_of("alice").request_uri(&id("bob")));
    assert_eq!(read.location.as_ref().and_then(Location::position), Some(north(0.0)));
    assert_eq!(scene.gets("carol", alert_of("alice")).position(), Some(north(0.0)));
    alice.gets(&scene, "alice", "MESSAGE", receipt(true));

    scene.core.exchange(&message("bob", &[place(&bob)])).is_ok();
    until("his position is stored", || (scene.stack.count("positions") == 2).then_some(()));
    let refusal = scene.core.exchange(&message("bob", &[bob.info(raise().request_uri(&group("quiet")))]));
    assert_eq!((refusal.status, bob.reads(refusal.parts().unwrap()).info), (403, Some(Info::new().alert_ind(false))));

    // Another's key, and no key at all.
    for sender in ["bob", "carol"] {
        scene.core.exchange(&message(sender, &[alice.info(raise())])).has_warning(403, 140);
        scene.core.exchange(&message(sender, &[place(&alice)])).has_warning(403, 140);
    }
    assert!(["edge", "participating", "controlling"].iter().all(|name| !scene.stack.log(name).contains(XPK)));
}

#[test]
fn an_encrypted_token_is_opened_by_its_keys_id_and_must_be_that_users() {
    let mut directory = keyed();
    directory["users"][3]["keys"] = json!([{"id": "00000003", "key": XPK, "client": "urn:uuid:a"}, {"id": "AAAABA==", "key": XPK, "client": "urn:uuid:b"}]);
    let (scene, idms) = Scene::with_idms(directory);
    let (first, second) = (peer(&scene, 3, "dave"), peer(&scene, 4, "dave"));
    let shows = |device, part| scene.core.exchange(&publish(device, "poc-settings", FOREVER, &[part]));
    let asking = |user, device| Info::new().access_token(idms.token(user)).client_id(client_of(device).as_str());
    shows("a", first.info(asking("carol", "a"))).has_warning(403, 140);
    shows("a", first.encrypts(info_part(&asking("dave", "a")), &["mcptt-access-token"])).has_warning(403, 140);
    shows("a", first.info(asking("dave", "a"))).is_ok();
    shows("b", second.info(asking("dave", "b"))).is_ok();
    scene.core.exchange(&message("a", &[first.info(raise())])).is_ok();
    first.gets(&scene, "a", "MESSAGE", receipt(true));
    second.gets(&scene, "b", "MESSAGE", receipt(true));
}

#[test]
fn a_partners_key_is_derived_for_whichever_function_sends() {
    let mut directory = keyed();
    directory["groups"][0] = group_entry("crew", &["carol", "eve", ZOE], &["carol", "eve", ZOE]);
    let (scene, _) = Scene::with_idms(directory);
    let [theirs, controlling, participating] =
        [THEIR_PF, CONTROLLING, PARTICIPATING].map(|sender| peer(&scene, 9, sender));
    scene
        .core
        .exchange(&request("MESSAGE", CONTROLLING, THEIR_PF, &[theirs.info(raise().calling_user_id(id(ZOE)))]))
        .is_ok();
    scene.gets("carol", alert_of(ZOE));
    controlling.gets(&scene, THEIR_PF, "MESSAGE", receipt(true).request_uri(&id(ZOE)));
    scene.send("eve", raise().request_uri(&group("sip:crew@partner.example"))).is_ok();
    participating.gets(&scene, "sip:controlling@partner.example", "MESSAGE", alert_of("eve"));
}

#[test]
fn a_call_is_encrypted_throughout_and_the_derivation_can_be_turned_off() {
    let mut scene = Scene::with(";transport=tcp", &keyed(), &[("TOCSIN_XML_KEY_DERIVATION", "none")]);
    scene.stack.start(&["media"]);
    let ([alice, bob], key) = (scene.phones(["alice", "bob"]), [0, 1].map(|id| Peer::new(&scene.stack, id, None)));
    let offer = Part::new("application/sdp", alice.own.to_sdp(1, 1));
    let invite = alice.send(alice.invite(call(), &[]).with_parts(&[offer.clone(), key[0].info(call())]));
    bob.accepts(&key[1].gets(&scene, "bob", "INVITE", Info::new().calling_user_id(id("alice"))).0);
    let answer = alice.outcome(&invite);
    assert_eq!(key[0].reads(answer.parts().unwrap()).info.unwrap().calling_group_id, Some(group("crew")));
    alice.outcome(&alice.send(alice.request("INVITE").with_parts(&[offer, key[0].info(emergency(true))]))).is_ok();
    key[1].gets(&scene, "bob", "INVITE", alert_of("alice").emergency_ind(true));
}
