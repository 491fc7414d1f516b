//! A NATS server that admits users by JWT, and the `.creds` file of one.

use std::fs;

use nkeys::KeyPair;
use serde_json::{Value, json};
use tocsin::local::Nats;

use crate::harness::*;

fn jwt(issuer: &KeyPair, subject: &KeyPair, nats: Value) -> String {
    let claims = json!({"iat": 1, "iss": issuer.public_key(), "sub": subject.public_key(), "nats": nats});
    let signed = [json!({"typ": "JWT", "alg": "ed25519-nkey"}), claims].map(|it| base64url(it.to_string())).join(".");
    format!("{signed}.{}", base64url(issuer.sign(signed.as_bytes()).unwrap()))
}

fn credentials(account: &KeyPair, user: &KeyPair) -> String {
    let token = jwt(account, user, json!({"type": "user", "version": 2, "subs": -1, "data": -1, "payload": -1}));
    let block = |name: &str, text: &str| format!("-----BEGIN {name}-----\n{text}\n------END {name}------\n\n");
    block("NATS USER JWT", &token) + &block("USER NKEY SEED", &user.seed().unwrap())
}

#[test]
fn an_alert_goes_through_a_server_that_takes_only_its_own_accounts_credentials() {
    let (mut scene, port) = (Scene::start(), free_port());
    let (operator, account, user) = (KeyPair::new_operator(), KeyPair::new_account(), KeyPair::new_user());
    let limits = json!({"subs": -1, "conn": -1, "data": -1, "payload": -1, "wildcards": true});
    let settings = format!(
        "operator: {}\nresolver: MEMORY\nresolver_preload: {{{}: {}}}\n",
        jwt(&operator, &operator, json!({"type": "operator", "version": 2})),
        account.public_key(),
        jwt(&operator, &account, json!({"type": "account", "version": 2, "limits": limits})),
    );
    let folder = &scene.stack.folder().to_owned();
    fs::write(folder.join("accounts.conf"), settings).unwrap();
    fs::write(folder.join("own.creds"), credentials(&account, &user)).unwrap();
    fs::write(folder.join("foreign.creds"), credentials(&KeyPair::new_account(), &user)).unwrap();
    scene.stack.kill(&["edge", "participating", "controlling", "nats"]);
    let nats = Nats::start_with(folder, Some(port), &["-c", folder.join("accounts.conf").to_str().unwrap()]).unwrap();
    scene.stack.set("TOCSIN_NATS_URL", &nats.url());

    scene.stack.set("TOCSIN_NATS_CREDENTIALS", "foreign.creds");
    scene.stack.launch("media");
    until("it says why", || scene.stack.log("media").to_lowercase().contains("authorization").then_some(()));
    scene.stack.kill(&["media"]);

    scene.stack.set("TOCSIN_NATS_CREDENTIALS", "own.creds");
    scene.stack.start(&["edge", "participating", "controlling"]);
    scene.alerts_go_out_again();
    assert!(["media", "edge"].iter().all(|name| !scene.stack.log(name).contains(&user.seed().unwrap())));
}
