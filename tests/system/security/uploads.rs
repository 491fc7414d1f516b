//! A client's key, uploaded by MIKEY-SAKKE.

use base64::prelude::{BASE64_STANDARD, Engine};
use tocsin_mcptt::xml::Element;

use super::*;

const SIGNATURE: usize = 129;
/// Where the sealed key is, counted from the end of one of our messages.
const SEALED: std::ops::Range<usize> = SIGNATURE + 2..SIGNATURE + 2 + 273;

/// An identity's UID in the present period, and its RSK, SSK and PVT.
fn secrets_of(kms: &Kms, uri: &str) -> [Vec<u8>; 4] {
    let period = kms.certificate().period_at(now());
    let document = Element::parse(kms.document_for(uri, period..period + 1).as_bytes()).unwrap();
    let key = |name| hex::decode(&document.descendants(name)[0].text).unwrap();
    [kms.certificate().uid(uri, period).into(), key("UserDecryptKey"), key("UserSigningKeySSK"), key("UserPubTokenPVT")]
}

#[test]
fn wolfssl_opens_our_uploads_and_the_server_opens_what_wolfssl_seals_and_signs() {
    let lab = Lab::start(&cast());
    let (dave, certificate) = (Holder::new("dave"), lab.kms.certificate());
    let ([server, receiver_key, ..], [uid, _, secret, token]) =
        (secrets_of(&lab.kms, SERVER), secrets_of(&lab.kms, &dave.user));
    let (ours, key) = (lab.upload_of(&dave, false), dave.key.secret().expose());
    let ((signed, signature), sealed) =
        (ours.split_at(ours.len() - SIGNATURE), ours.len() - SEALED.end..ours.len() - SEALED.start);
    let verdict = |signed| judge("verify", &[&certificate.signature_key, &uid, signed, signature]);
    assert_eq!((verdict(signed), verdict(&signed[1..])), (vec![1], vec![0]));
    assert_eq!(judge("open", &[&certificate.encryption_key, &server, &receiver_key, &ours[sealed.clone()]]), key);

    // Under the same ID, another key, which none of our code has sealed.
    let mut again = Holder::new("dave");
    again.key = Key::new(dave.key.id.bytes(), [7; 16].into(), dave.key.rand.clone());
    again.xml.sending = again.key.cipher(Derivation::Ts33180, &again.user);
    again.xml.receiving = vec![again.xml.sending.clone()];
    let mut theirs = signed.to_vec();
    theirs.splice(sealed, judge("seal", &[&certificate.encryption_key, &server, &[7; 16]]));
    theirs.extend(judge("sign", &[&certificate.signature_key, &uid, &secret, &token, &theirs]));
    lab.publishes(&again, "dave", theirs).is_ok();
    again.sends(&lab.scene, "dave", raise()).is_ok();
    again.gets(&lab.scene, "dave", receipt(true));
}

#[test]
fn a_key_comes_in_every_form_and_outlives_the_replica_that_took_it() {
    let mut lab = Lab::start(&cast());
    let [alice, bob, carol, dave] = ["alice", "bob", "carol", "dave"].map(Holder::new);
    let in_lines = |upload| BASE64_STANDARD.encode(upload).as_bytes().chunks(64).collect::<Vec<_>>().join(&b"\r\n"[..]);
    lab.publishes(&alice, "alice", in_lines(lab.upload_of(&alice, true))).is_ok();
    // A standing binding needs no token.
    let register = |name: &str, parts: &[Part]| request("REGISTER", "sip:example.org", name, parts);
    let to = |name: &str, mut request: Request| {
        request.headers.set("To", format!("<{}>", public(name)));
        request
    };
    let upload = |holder, hides| Part::new(mikey::CONTENT_TYPE, lab.upload_of(holder, hides));
    lab.scene.core.exchange(&to("bob", register("bob", &[upload(&bob, false)]))).is_ok();
    lab.scene.core.exchange(&to("carol", register("carol", &[upload(&carol, true)]))).is_ok();
    // A core's REGISTER wraps the client's.
    let own = dave.protects(to("dave", register("dave", &[lab.token_part("dave", "dave"), upload(&dave, true)])));
    let wrapped = Part::new("message/sip", lab.scene.core.write(&own, Wire::Tcp));
    lab.scene.core.exchange(&to("dave", register("dave", &[wrapped]))).is_ok();

    lab.scene.stack.kill(&["participating"]);
    lab.scene.stack.start(&["participating"]);
    dave.sends(&lab.scene, "dave", raise()).is_ok();
    dave.gets(&lab.scene, "dave", receipt(true));
    for (holder, name) in [(&alice, "alice"), (&bob, "bob"), (&carol, "carol")] {
        holder.gets(&lab.scene, name, alert_of("dave"));
    }
    lab.scene.nothing_more_for(&["alice", "bob", "carol"]);

    // A client that starts again without a key, or with another, is told anew.
    lab.scene.core.exchange(&to("bob", register("bob", &[]))).is_ok();
    lab.scene.gets("bob", alert_of("dave"));
    lab.scene.authorises("alice", &lab.idms.token("alice")).is_ok();
    lab.scene.gets("alice", alert_of("dave"));
    let later = Holder::new("alice");
    let parts = [Part::new(mikey::CONTENT_TYPE, lab.upload_of(&later, false))];
    lab.scene.core.exchange(&publish("alice", "poc-settings", FOREVER, &parts)).is_ok();
    later.gets(&lab.scene, "alice", alert_of("dave"));
    alice.sends(&lab.scene, "alice", raise()).has_warning(403, 139);
}

#[test]
fn a_second_client_without_a_key_does_not_take_the_first_ones_away() {
    let lab = Lab::start(&cast());
    let dave = lab.logs_on("dave");
    let token = info_part(&Info::new().access_token(lab.idms.token("dave")).client_id(client_of("spare").as_str()));
    lab.scene.core.exchange(&publish("dave", "poc-settings", FOREVER, &[token])).is_ok();
    dave.sends(&lab.scene, "dave", raise()).is_ok();
}

#[test]
fn every_bad_upload_gets_the_same_refusal_and_is_counted() {
    let (lab, dave) = (Lab::start(&cast()), Holder::new("dave"));
    let good = lab.upload_of(&dave, false);
    let changed = |from_end: usize| {
        let mut upload = good.clone();
        upload[good.len() - from_end] ^= 1;
        upload
    };
    let made = |kms: &Kms, to: &str, key: &Key, time: Time| {
        let period = kms.certificate().period_at(time);
        let keys = kms.keys_for(&dave.user, period..period + 1);
        Addressee::new(to, kms.certificate(), time).unwrap().message(key, &dave.user, &keys).unwrap()
    };
    let bad = [
        changed(SIGNATURE),
        changed(SEALED.end - 5),
        good[..200].to_vec(),
        b"nonsense".to_vec(),
        made(&new_kms(), SERVER, &dave.key, now()),
        made(&lab.kms, "another.example.org", &dave.key, now()),
        made(&lab.kms, SERVER, &Purpose::PrivateCall.generate(), now()),
        made(&lab.kms, SERVER, &dave.key, Time(now().0 - 2 * PERIOD)),
        lab.upload_of(&Holder::new("stranger"), true),
    ];
    let refusals = bad.map(|upload| lab.publishes(&dave, "dave", upload));
    for refusal in &refusals {
        refusal.has_warning(403, 140);
        assert_eq!((&refusal.reason, refusal.body.len()), (&refusals[0].reason, 0));
    }
    assert_eq!(metric(&lab.scene.stack, "participating", "tocsin_key_uploads", "refused"), 9.0);

    // bob's own key does not make him dave.
    let bob = Holder::new("bob");
    let parts = [lab.token_part("dave", "dave"), Part::new(mikey::CONTENT_TYPE, lab.upload_of(&bob, false))];
    lab.scene.core.exchange(&bob.protects(publish("dave", "poc-settings", FOREVER, &parts))).has_warning(403, 140);
    lab.scene.core.exchange(&publish("alice", "poc-settings", FOREVER, &parts[1..])).has_warning(403, 140);
    assert_eq!(lab.scene.stack.count("bindings"), 0);

    // One from the period before is taken.
    let earlier =
        Time(lab.kms.certificate().start_of(periods(&lab.kms).start + 1).0 - 1).max(Time(now().0 - PERIOD + 60));
    lab.publishes(&dave, "dave", made(&lab.kms, SERVER, &dave.key, earlier)).is_ok();
    assert!(!lab.scene.stack.log("participating").contains(&hex::encode(dave.key.secret().expose())));
}

#[test]
fn a_hidden_user_who_is_new_to_the_directory_is_found() {
    let lab = Lab::start(&cast());
    let [dave, gina] = ["dave", "gina"].map(Holder::new);
    lab.publishes(&dave, "dave", lab.upload_of(&dave, true)).is_ok();
    lab.scene.stack.import(&json!({"users": [{"id": id("gina")}]}));
    lab.publishes(&gina, "gina", lab.upload_of(&gina, true)).is_ok();
}

#[test]
fn a_late_copy_of_an_upload_does_not_bring_its_key_back() {
    let (lab, earlier) = (Lab::start(&cast()), Holder::new("bob"));
    let parts = [lab.token_part(&earlier.user, "bob"), Part::new(mikey::CONTENT_TYPE, lab.upload_of(&earlier, false))];
    let first = earlier.protects(publish("bob", "poc-settings", FOREVER, &parts));
    lab.scene.core.exchange(&first).is_ok();
    let bob = lab.logs_on("bob");
    lab.scene.core.exchange(&first).is_ok();
    lab.scene.send("alice", raise()).is_ok();
    bob.gets(&lab.scene, "bob", alert_of("alice"));
}

#[test]
fn an_alert_under_a_key_that_was_never_uploaded_is_shown_to_the_control_room() {
    let lab = Lab::start(&cast());
    Holder::new("bob").sends(&lab.scene, "bob", raise()).has_warning(403, 140);
    let refused = format!("other_incidents WHERE kind = 'refused' AND originator = '{}'", id("bob"));
    until("it is an incident", || (lab.scene.stack.count(&refused) == 1).then_some(()));
}
