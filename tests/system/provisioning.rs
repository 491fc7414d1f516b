//! The operator's own documents and spreadsheets; export, removal and dry runs.

use std::fs;

use serde_json::{Value, json};
use tocsin_mcptt::Info;

use crate::harness::*;

const EXAMPLES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../examples");
const SHEET: &str = include_str!("../../examples/users.csv");

impl Stack {
    fn exported(&self) -> Value {
        serde_json::from_str(&self.succeeds(&["directory", "export"])).unwrap()
    }

    fn entry(&self, section: &str, name: &str) -> Value {
        self.exported()[section]
            .as_array()
            .unwrap()
            .iter()
            .find(|it| it["id"] == id(name).as_str())
            .cloned()
            .unwrap_or_default()
    }

    /// What the command says, whether or not it succeeds.
    fn imports(&self, name: &str, bytes: impl AsRef<[u8]>, more: &[&str]) -> String {
        fs::write(self.folder().join(name), bytes).unwrap();
        let output = self.run(&[&["directory", "import", name], more].concat());
        String::from_utf8(if output.status.success() { output.stdout } else { output.stderr }).unwrap()
    }
}

#[test]
fn a_folder_of_3gpp_documents_is_imported_keeps_what_they_cannot_say_and_takes_effect() {
    let (scene, idms) = Scene::with_idms(directory());
    scene.stack.import(&json!({
        "users": [user("ivar", &["cancel-emergency-alert"])],
        "groups": [{"id": group("line-4"), "home": "iwf", "members": [id("ivar"), id("bob")]}],
    }));
    assert_eq!(
        scene.stack.succeeds(&["directory", "import", &format!("{EXAMPLES}/documents")]),
        "Imported 1 user, 1 group, 1 alias.\n"
    );
    let (line, train) = (group("line-4"), id("train-401"));
    let ivar = json!({
        "id": id("ivar"), "public_identity": public("ivar"), "home": "mcptt", "organization": "Jernbane Øst", "role": "driver",
        "max_affiliations": 5, "max_calls": 2, "alert_group": line, "implicit_affiliations": [line], "aliases": [train],
        "allow": ["activate-emergency-alert", "adhoc-group-call", "private-call"],
    });
    assert_eq!(scene.stack.entry("users", "ivar"), ivar);
    assert!(holds(
        &scene.stack.entry("groups", "line-4"),
        &json!({"home": "iwf", "members": [id("ivar")], "allow": ["emergency-alert"], "hang_seconds": 90})
    ));
    assert_eq!(
        scene.stack.entry("aliases", "train-401"),
        json!({"id": train, "users": [id("ivar")], "max_activations": 1, "take_over": true})
    );
    let service = json!({"adhoc_calls": true, "adhoc_max_participants": 50, "emergency_seconds": 3600, "emergency_resource_priority": "mcpttq.14"});
    assert!(holds(&scene.stack.exported()["service"], &service));

    std::thread::sleep(std::time::Duration::from_secs(1));
    scene.authorises("cab", &idms.token("ivar")).is_ok();
    until("he is affiliated implicitly", || (scene.stack.count("group_affiliations") == 1).then_some(()));

    let document = fs::read_to_string(format!("{EXAMPLES}/documents/group.xml")).unwrap();
    for (from, to, cause) in [
        ("PT1M30S", "90", "not a duration"),
        ("is-list-member", "cp:identity", "condition <identity>"),
        (">true<", ">yes<", "neither true"),
    ] {
        assert!(scene.stack.imports("group.xml", document.replace(from, to), &[]).contains(cause));
    }
    scene.stack.imports("group.xml", document.replace("</list>", "</list><gi:on-network-disabled/>"), &[]);
    until("the group is disabled", || {
        scene.send("cab", raise().request_uri(&line)).warning()?.starts_with("115").then_some(())
    });
}

#[test]
fn a_sheet_gives_the_same_users_however_it_was_saved_or_else_names_the_cause() {
    let stack = Stack::prepare(&directory());
    assert_eq!(stack.imports("users.csv", SHEET, &[]), "Imported 3 users.\n");
    assert!(holds(
        &stack.entry("users", "frida"),
        &json!({"organization": "Fire & Rescue, Ørsta", "max_affiliations": 8})
    ));
    let loose = SHEET.replace(',', ";").replace("Rescue;", "Rescue,").replace('\n', ";;\r\n").replace(";8;", "; 8,0 ;");
    let loose = format!(
        "sep=;\r\nStaff;\r\n\r\n{}\r\n;;;\r\n",
        loose.replacen("id;public_identity;organization", "MCPTT ID;Public Identity;Organisation", 1)
    );
    let legacy: Vec<u8> = SHEET.chars().map(|character| character as u8).collect();
    let tabs = format!("\u{FEFF}{}", SHEET.replace(',', "\t").replace("Rescue\t", "Rescue,"));
    for bytes in [loose.into_bytes(), legacy.clone(), tabs.encode_utf16().flat_map(u16::to_le_bytes).collect()] {
        let said = stack.imports("users.txt", bytes, &["--dry-run", "--encoding", "windows-1252"]);
        assert_eq!(said, "Would import 3 users. New users: 0. Changed users: 0.\n");
    }
    for (bytes, cause) in [
        (legacy, "line 2 is not valid UTF-8; save the file as UTF-8, or name its encoding"),
        (SHEET.replace("role", "rol").into(), "\"rol\" is not a column; is role meant?"),
        (
            SHEET.replace("City Ambulance", "City, Ambulance").into(),
            "line 3: \"activate-emergency-alert\" lies in a column without",
        ),
        (SHEET.replace("City Ambulance", "\"City").into(), "line 3: column 3: a quotation mark is not closed"),
        (SHEET.replace(",4,", ",four,").into(), "line 3: max_affiliations"),
        (SHEET.replace("sip:hana", "sip:gus").into(), "line 4: sip:gus@example.org appears earlier"),
        (SHEET.replace("gus@ims", "bob@ims").into(), "line 3 (\"sip:gus@example.org\"): public_identity"),
    ] {
        let said = stack.imports("users.csv", bytes, &[]);
        assert!(said.contains(cause), "{said}");
    }
    // A column that is left out stays as it is.
    stack.imports("roles.csv", "id,role\nsip:gus@example.org,driver", &[]);
    assert!(holds(
        &stack.entry("users", "gus"),
        &json!({"role": "driver", "max_affiliations": 4, "allow": ["activate-emergency-alert"]})
    ));
}

#[test]
fn an_export_opens_whole_in_another_database_and_its_sheet_holds_no_formula() {
    let mut directory = directory();
    directory["users"][0]["keys"] = json!([{"id": "00000001", "key": "0".repeat(32)}]);
    directory["users"][1]["role"] = "=1+1".into();
    directory["users"][2]["role"] = "'@A1".into();
    directory["partners"] = json!([{"domain": "partner.example", "addresses": ["192.0.2.0/24"], "next_hop": "sips:a.example, sips:b.example"}]);
    directory["aliases"] = json!([{"id": id("train"), "users": [id("bob")]}]);
    directory["areas"] = json!([{"id": "Date line", "geometry": {"type": "Polygon", "coordinates": [[[179, 0], [-179, 0], [-179, 1], [179, 0]]]}}]);
    let stack = Stack::prepare(&directory);
    let (before, copy) = (stack.exported(), Stack::prepare(&stack.exported()));
    assert_eq!(
        (copy.exported(), copy.sql("SELECT area::text FROM areas")),
        (before.clone(), stack.sql("SELECT area::text FROM areas"))
    );

    stack.succeeds(&["directory", "export", "users.csv"]);
    let sheet = fs::read_to_string(stack.folder().join("users.csv")).unwrap();
    assert!(sheet.contains(",'=1+1,") && !sheet.contains("00000001"));
    assert!(!stack.run(&["directory", "export", "users.csv"]).status.success());
    stack.succeeds(&["directory", "import", "users.csv"]);
    assert_eq!(stack.exported(), before);
}

#[test]
fn a_removal_or_its_dry_run_loses_nothing_that_is_in_use_and_services_follow_it() {
    let scene = Scene::adhoc(&directory(), &[]);
    let before = scene.stack.exported();
    let removes = |arguments: &[&str]| {
        let output = scene.stack.run(&[&["directory", "remove"], arguments].concat());
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
    };
    scene.alice_alerts();
    let adhoc_group = scene.alice_alerts_for("medic, member:sip:quiet@example.org");
    scene.gets("carol", adhoc(&adhoc_group, true));
    assert!(removes(&["sip:eve@example.org", "sip:evi@example.org"]).contains("sip:evi@example.org is not"));
    assert!(removes(&["sip:crew@example.org"]).contains("an alert stands"));
    assert!(removes(&["sip:quiet@example.org"]).contains("criteria"));
    assert_eq!(removes(&["sip:carol@example.org", "--dry-run"]), "Would remove 1 user.\n");
    assert!(scene.stack.imports("users.csv", SHEET, &["--dry-run"]).contains("New users: 3"));
    assert_eq!(scene.stack.exported(), before);

    assert_eq!(removes(&["sip:carol@Example.org", "sip:other@example.org"]), "Removed 1 user, 1 group.\n");
    until("she is no member", || {
        (scene.stack.count("alerts WHERE 'sip:carol@example.org' = ANY(recipients)") == 0).then_some(())
    });
    let refusal = || Some(scene.send("carol", Info::new().alert_ind(true))).filter(|it| it.status == 404);
    until("she is unknown", refusal).has_warning(404, 141);
}
