//! Emergency alert areas: TS 24.379 6.3.2.4.

use super::*;

/// From 1,000 m south of `north(0.0)` to 1,000 m north of it.
fn tunnel() -> Value {
    let [south, north] = [-1000.0, 1000.0].map(|metres| -33.0 + metres / 110_900.0);
    let ring = [[-70.1, south], [-69.9, south], [-69.9, north], [-70.1, north], [-70.1, south]];
    json!({"type": "Feature", "properties": {"name": "Tunnel, north"}, "geometry": {"type": "Polygon", "coordinates": [ring]}})
}

#[test]
fn a_user_is_told_on_entering_and_on_leaving_the_margin_until_their_client_answers() {
    let directory =
        merged(Scene::calls_directory(json!({"alert_areas": ["Tunnel, north"]})), json!({"areas": [tunnel()]}));
    let (mut scene, inside) = (Scene::adhoc(&directory, &[]), |is| Info::new().emergency_alert_area_ind(is));
    scene.moves("alice", north(5000.0));
    scene.core.behave("bob", Behaviour::Answers(480));
    scene.moves("bob", north(900.0));
    scene.core.missed("bob", 1);
    replace(&mut scene.stack, &["controlling", "determination"]);
    scene.core.behave("bob", Behaviour::Answers(200));
    scene.moves("bob", north(1010.0));
    assert_eq!(scene.gets("bob", inside(true)).header("P-Asserted-Identity"), format!("<{PARTICIPATING}>"));
    scene.nothing_more_for(&["alice", "bob"]);
    scene.moves("bob", north(3000.0));
    scene.gets("bob", inside(false));

    scene.moves("alice", north(0.0));
    scene.gets("alice", inside(true));
    scene.stack.import(&json!({"service": {"alert_areas": []}}));
    scene.gets("alice", inside(false));
    nothing_is_malformed(&scene);
}

#[test]
fn an_alert_area_must_be_in_the_directory() {
    let stack = Stack::prepare(&merged(
        Scene::calls_directory(json!({"alert_areas": ["Tunnel, north"]})),
        json!({"areas": [tunnel()]}),
    ));
    std::fs::write(stack.folder().join("more.json"), json!({"service": {"alert_areas": ["Bridge"]}}).to_string())
        .unwrap();
    let output = stack.run(&["directory", "import", "more.json"]);
    assert!(
        !output.status.success() && String::from_utf8_lossy(&output.stderr).contains("alert_areas: area:bridge is not"),
        "{output:?}"
    );
}
