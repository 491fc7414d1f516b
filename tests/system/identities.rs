//! The other names under which a SIP core or an identity server presents a user.

use serde_json::json;
use tocsin_mcptt::Info;
use tocsin_mcptt::presence::{ClientSettings, SETTINGS_CONTENT_TYPE};
use tocsin_sip::Part;

use crate::authorisation::third_party;
use crate::harness::*;

const IMSI: &str = "sip:001010000000106@ims.example.org";

#[test]
fn a_telephone_number_is_the_same_as_a_tel_uri_and_as_a_sip_uri_unless_a_partner_writes_it() {
    let mut directory = directory();
    directory["users"][0]["public_identity"] = "tel:+15550101;ext=1-2".into();
    directory["users"][3]["public_identity"] = "sip:+1-555-0104@ims.example.org;user=phone".into();
    directory["partners"] = json!([{"domain": "partner.example"}]);
    let scene = Scene::with(";transport=tcp", &directory, &[]);
    for stranger in ["tel:+15550101", "sip:+15550104@ims.example.org", "sip:+15550104@partner.example;user=phone"] {
        scene.send(stranger, raise()).has_warning(404, 141);
    }
    for (asserted, user) in [("sip:+15550101;ext=12@ims.example.org;user=phone", "alice"), ("tel:+1(555)0104", "dave")]
    {
        scene.send(asserted, raise()).is_ok();
        scene.gets("bob", alert_of(user));
    }
}

#[test]
fn a_client_alerts_under_any_identity_that_was_registered_with_its_own_until_that_ends() {
    let (scene, idms) = Scene::with_idms(directory());
    let token = info_part(&Info::new().access_token(idms.token("dave")).client_id("d"));
    let associated = format!("<{}>, <tel:+15550106>, <{}>", public("dave"), public("alice"));
    scene.core.exchange(&third_party(IMSI, "600", &[token]).with_header("P-Associated-URI", associated)).is_ok();
    for asserted in ["dave", "sip:+15550106@ims.example.org;user=phone"] {
        scene.send(asserted, raise()).is_ok();
        scene.gets("bob", alert_of("dave"));
        scene.gets(IMSI, receipt(true));
    }
    // An identity that is bound itself keeps its user.
    scene.send("alice", raise()).is_ok();
    scene.gets("bob", alert_of("alice"));

    // One that another phone has too is nobody's, for as long as it has.
    for (associated, status) in [("<tel:+15550106>", 404), ("<sip:other@ims.example.org>", 200)] {
        scene.core.exchange(&third_party("other", "600", &[]).with_header("P-Associated-URI", associated)).is_ok();
        assert_eq!(scene.send("tel:+15550106", raise()).status, status);
    }

    scene.core.exchange(&third_party(IMSI, "0", &[])).is_ok();
    scene.send("dave", raise()).has_warning(404, 141);
    assert_eq!(scene.stack.count(&format!("associated_identities WHERE registered = '{IMSI}'")), 0);
}

#[test]
fn associated_identities_count_in_the_cores_own_response_but_not_in_the_clients_request() {
    let scene = Scene::start();
    let registers = |start_line: &str| {
        let wrapped = format!("{start_line}\r\nP-Associated-URI: <{}>,\r\n <tel:+15550101>\r\n\r\n", public("alice"));
        scene.core.exchange(&third_party(IMSI, "600", &[Part::new("message/sip", wrapped)]))
    };
    registers("REGISTER sip:ims.example.org SIP/2.0").is_ok();
    scene.send(IMSI, raise()).has_warning(404, 141);
    registers("SIP/2.0 200 OK").is_ok();
    scene.core.about_location("alice");
    scene.send("tel:+15550101", raise()).is_ok();
    scene.gets("bob", alert_of("alice"));
}

#[test]
fn a_token_may_have_its_scopes_in_scp_its_roles_as_keycloak_writes_them_and_if_allowed_no_issuer() {
    let (mut scene, idms) = Scene::with_idms(directory());
    scene.authorises("dave", &idms.token_with("dave", json!({"scope": null, "scp": ["3gpp:mc:ptt_service"]}))).is_ok();
    let anonymous = idms.token_with("dave", json!({"iss": null}));
    scene.authorises("dave", &anonymous).says(403, "no issuer");
    scene.stack.set("TOCSIN_IDMS_ISSUER_OPTIONAL", "true");
    scene.stack.kill(&["participating"]);
    scene.stack.start(&["participating"]);
    scene.authorises("dave", &anonymous).is_ok();
    scene.authorises("dave", &idms.token_with("dave", json!({"iss": "https://other.example"}))).says(403, "issuer");

    scene.stack.set("TOCSIN_IDMS_AUDIENCE", "tocsin");
    scene.stack.start(&["api"]);
    let roles = json!({"roles": ["offline_access", "tocsin:read"]});
    for (claims, status) in [
        (json!({"realm_access": roles}), 200),
        (json!({"resource_access": {"tocsin": roles}}), 200),
        (json!({"resource_access": {"another": roles}, "realm_access": "tocsin:read"}), 403),
    ] {
        let token = idms.token_with("dave", merged(claims, json!({"aud": "tocsin"})));
        let reply =
            scene.stack.exchange("api", "GET", "/v1/alerts", &format!("Authorization: Bearer {token}\r\n"), b"");
        assert_eq!(reply.status, status, "{reply:?}");
    }
}

#[test]
fn a_user_follows_their_own_service_settings_and_nobody_elses() {
    let (scene, idms) = Scene::with_idms(directory());
    scene.authorises("dave", &idms.token("dave")).is_ok();
    let subscribes = |sender| {
        let mut request = scene.subscription(PARTICIPATING, sender, Info::new().request_uri(&id("dave")), FOREVER);
        request.headers.set("Event", "poc-settings");
        scene.core.exchange(&request)
    };
    let is_told = |is_manual| {
        let notify = scene.core.take(&public("dave"), "NOTIFY", &Info::new());
        assert_eq!([notify.header("Event"), notify.header("Content-Type")], ["poc-settings", SETTINGS_CONTENT_TYPE]);
        let settings = ClientSettings::parse(&notify.request.body).unwrap();
        assert_eq!(settings, ClientSettings::new(&client_of("dave"), is_manual));
    };
    subscribes("alice").says(403, "another user");
    subscribes("dave").is_ok();
    is_told(false);
    let manual = Part::new(SETTINGS_CONTENT_TYPE, ClientSettings::new(&client_of("dave"), true).to_xml());
    scene.core.exchange(&publish("dave", "poc-settings", FOREVER, &[manual])).is_ok();
    is_told(true);
}
