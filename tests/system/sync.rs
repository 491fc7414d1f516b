//! The directory follows a service's own sheets and maps, from one export to the next.

use std::fs;

use serde_json::{Value, json};
use tocsin_mcptt::Info;

use crate::harness::*;
use crate::operator_api::with_api;

const EXAMPLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../examples/service");
const FILES: [&str; 5] = ["service.json", "staff.csv", "talk-groups.csv", "districts.kml", "railway.geojson"];
const STAFF: &str = include_str!("../../examples/service/staff.csv");
const MEMBERS: &str = "SELECT group_id || ' ' || user_id FROM group_members ORDER BY 1";

impl Stack {
    /// It has been synced with the example, whose files are in its folder.
    fn of_example() -> Self {
        let stack = Self::bare();
        stack.succeeds(&["migrate"]);
        for name in FILES.iter().chain(&["mapping.toml"]) {
            fs::copy(format!("{EXAMPLE}/{name}"), stack.folder().join(name)).unwrap();
        }
        let (is_done, said) = stack.syncs_staff(STAFF, &[]);
        assert!(is_done && said.contains("Users: 6 added. Groups: 3 added. Memberships: 10 added. Areas: 3"), "{said}");
        assert!(said.contains("Note: staff.csv: these columns are left aside: \"Start date\""), "{said}");
        stack
    }

    fn syncs_staff(&self, staff: &str, more: &[&str]) -> (bool, String) {
        fs::write(self.folder().join("staff.csv"), staff).unwrap();
        self.syncs(&[&["--mapping", "mapping.toml"], more, &FILES].concat())
    }

    /// Whether it succeeds, and all that it says.
    fn syncs(&self, arguments: &[&str]) -> (bool, String) {
        let output = self.run(&[&["directory", "sync"], arguments].concat());
        (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
    }

    /// With the users of the usual directory, but for one.
    fn syncs_without(&self, name: &str) -> String {
        let mut users = directory()["users"].as_array().unwrap().clone();
        users.retain(|user| user["id"] != id(name).as_str());
        fs::write(self.folder().join("users.json"), json!({"users": users}).to_string()).unwrap();
        let (is_done, said) = self.syncs(&["users.json"]);
        assert!(is_done, "{said}");
        said
    }

    fn has_user(&self, name: &str) -> bool {
        self.count(&format!("users WHERE id = '{}'", id(name))) == 1
    }
}

fn without(staff: &str, numbers: &[&str]) -> String {
    staff.split_inclusive('\n').filter(|row| !numbers.iter().any(|number| row.starts_with(number))).collect()
}

#[test]
fn a_dry_run_names_each_joiner_leaver_and_change_and_the_sync_then_makes_just_those() {
    let stack = Stack::of_example();
    let (before, version) = (stack.sql(MEMBERS), "SELECT version::text FROM users WHERE id = 'sip:1001@example.org'");
    let untouched = stack.sql(version);
    assert!(stack.syncs_staff(STAFF, &[]).1.contains("Nothing differs."));

    let next = without(STAFF, &["1002"]).replace("Vik;Firefighter", "Vik;Crew leader")
        + "1007;Liv;Ness;Firefighter;Ørsta;+47 555 01 007;Station 1;2026-01-05\n";
    let (is_done, trial) = stack.syncs_staff(&next, &["--dry-run"]);
    for line in [
        "Add user Liv Ness <sip:1007@example.org>\n",
        "Change user Jon Vik <sip:1005@example.org>: allow +cancel-emergency-alert -cancel-own-emergency-alert; \
         role from \"Firefighter\" to \"Crew leader\"\n",
        "Remove user Gus Lien <sip:1002@example.org>\n",
        "Add member Liv Ness <sip:1007@example.org> of Station 1 <sip:st1@example.org>\n",
    ] {
        assert!(is_done && trial.contains(line), "{trial}");
    }
    assert_eq!(stack.sql(MEMBERS), before);

    let (_, said) = stack.syncs_staff(&next, &[]);
    assert_eq!(said, trial.replace(" This was a dry run, and has changed nothing.", ""));
    assert_eq!((stack.has_user("1002"), stack.has_user("1007"), stack.count("group_members")), (false, true, 9));
    assert_eq!(stack.sql(version), untouched);
    assert_eq!(stack.count("audit WHERE action = 'directory_removed' AND subject = 'sip:1002@example.org'"), 1);
}

#[test]
fn an_export_that_is_cut_short_needs_force_and_a_bad_row_changes_nothing() {
    let stack = Stack::of_example();
    let short = without(STAFF, &["1005", "1006"]);
    for more in [&[][..], &["--dry-run"]] {
        let (is_done, said) = stack.syncs_staff(&short, more);
        assert!(!is_done && said.contains("more than a fifth of the users (2 of 6)") && said.contains("--force"));
    }
    let (is_done, said) = stack.syncs_staff(&short.replace("Station 2, Fireground", "Station 3"), &["--force"]);
    assert!(!is_done && said.contains("staff.csv: line 4") && said.contains("\"Station 3\""), "{said}");
    assert!(stack.syncs_staff(&STAFF[..STAFF.find("Aas").unwrap()], &[]).1.contains("is the file cut off?"));
    assert_eq!(stack.count("users"), 6);
    assert!(stack.syncs_staff(&short, &["--force"]).0);
    assert_eq!((stack.count("users"), stack.count("groups"), stack.count("areas")), (4, 3, 3));
}

#[test]
fn a_sync_removes_only_the_kinds_that_its_files_hold() {
    let stack = Stack::of_example();
    let (_, said) = stack.syncs(&["railway.geojson"]);
    assert!(said.contains("Remove area Fuel depot\n") && said.ends_with("Areas: 2 removed.\n"), "{said}");
    fs::write(stack.folder().join("members.csv"), "group,user\nFireground,sip:1006@example.org\n").unwrap();
    assert_eq!(stack.succeeds(&["directory", "import", "members.csv"]), "Imported 1 membership.\n");
    assert_eq!(stack.count("group_members"), 11);
    assert!(stack.syncs(&["members.csv"]).0);
    assert_eq!(stack.sql(MEMBERS), ["sip:fg@example.org sip:1006@example.org"]);
    assert_eq!((stack.count("users"), stack.count("groups"), stack.count("areas")), (6, 3, 1));
}

#[test]
fn a_column_of_crosses_in_a_staff_export_speaks_only_for_its_own_group() {
    let stack = Stack::of_example();
    let rows = (1001..=1006).map(|number| format!("sip:{number}@example.org,driver,{}\n", number == 1006));
    fs::write(stack.folder().join("users.csv"), format!("id,role,Station 1\n{}", String::from_iter(rows))).unwrap();
    fs::write(stack.folder().join("groups.csv"), "group\nsip:st1@example.org\nsip:st2@example.org\nsip:fg@example.org")
        .unwrap();
    let (_, said) = stack.syncs(&["users.csv", "groups.csv"]);
    assert!(said.contains("Users: 6 changed. Memberships: 1 added, 3 removed."), "{said}");
}

/// It was written by openpyxl.
#[test]
fn a_workbook_gives_users_groups_and_a_grid_of_crosses() {
    let stack = Stack::prepare(&json!({"service": {"domain": "example.org"}}));
    let (is_done, said) =
        stack.syncs(&[concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/fuzz/inputs/directory/seed-workbook.xlsx")]);
    assert!(is_done && said.contains("sheet \"Notes\" is left aside"), "{said}");
    let members = ["fg frida", "fg gus", "st1 frida"].map(|pair| pair.split_once(' ').unwrap());
    assert_eq!(stack.sql(MEMBERS), members.map(|(of, user)| format!("{} {}", group(of), id(user))));
    assert_eq!(stack.count("users WHERE profile->'max_calls' = '2' AND profile->>'name' = 'Frida Berg'"), 1);
}

#[test]
fn a_leaver_in_a_standing_incident_is_told_of_its_end_and_then_removed_unless_listed_again() {
    let scene = Scene::start();
    scene.alice_alerts();
    assert!(scene.stack.syncs_without("bob").contains("Later, remove user sip:bob@example.org: an incident stands"));
    assert!(scene.stack.syncs_without("carol").contains("Later, remove user sip:carol@example.org"));
    assert!(scene.stack.has_user("bob") && scene.stack.has_user("carol"));
    scene.stack.shows("controlling", "tocsin_removals_waiting", scene.stack.count("pending_removals") as u32);

    scene.send("alice", cancel()).is_ok();
    scene.gets("carol", cancelled_by("alice"));
    until("carol is removed", || (!scene.stack.has_user("carol")).then_some(()));
    assert_eq!((scene.stack.has_user("bob"), scene.stack.count("pending_removals")), (true, 0));
}

#[test]
fn a_suspension_outlasts_a_sync_even_one_that_removes_the_user_for_a_week() {
    let scene = with_api(&[]);
    let reason = json!({"reason": "lost"}).to_string();
    scene.stack.call("api", "PUT", "/v1/users/sip:bob@example.org/suspension", reason.as_bytes());
    for leaver in ["eve", "bob", "eve"] {
        scene.stack.syncs_without(leaver);
        assert_eq!(scene.stack.count("suspensions"), 1, "without {leaver}");
    }
    scene.stack.shows("controlling", "tocsin_suspended_users", 1);
}

#[test]
fn an_alert_along_a_railway_reaches_those_within_its_width() {
    let scene = Scene::adhoc(&directory(), &[]);
    let corner = |metres| json!([north(metres).longitude(), north(metres).latitude()]);
    let line = json!({"type": "LineString", "coordinates": [corner(1000.0), corner(5000.0)]});
    let railway = json!({"type": "Feature", "properties": {"LINE": "Rauma", "buffer": 200}, "geometry": line});
    fs::write(scene.stack.folder().join("lines.geojsonl"), format!("{railway}\n")).unwrap();
    assert!(scene.stack.syncs(&["lines.geojsonl", "--name-property", "line"]).0);
    scene.moves("bob", north(5150.0));
    scene.moves("carol", north(5250.0));
    let raise = || Info::new().adhoc_alert_ind(true).criteria("area:Rauma");
    until("the area is known", || (scene.send_from("alice", raise(), north(0.0)).status == 200).then_some(()));
    scene.gets("bob", Info::new().adhoc_alert_ind(true));
    scene.nothing_more_for(&["carol"]);
}

#[test]
fn the_api_takes_the_same_files_and_shows_their_changes_first() {
    let mut stack = Stack::of_example();
    stack.start(&["api"]);
    let upload = |route: &str, staff: &str| {
        let part = |field: &str, name: &str, text: &str| {
            format!("--cut\r\nContent-Disposition: form-data; name=\"{field}\"; filename=\"{name}\"\r\n\r\n{text}\r\n")
        };
        let mapping = part("mapping", "mapping.toml", include_str!("../../examples/service/mapping.toml"));
        let body = format!("{}{mapping}--cut--\r\n", part("file", "staff.csv", staff));
        let headers = format!("Authorization: Bearer {TOKEN}\r\nContent-Type: multipart/form-data; boundary=cut\r\n");
        stack.exchange("api", "POST", &format!("/v1/directory/{route}"), &headers, body.as_bytes())
    };
    let short = without(STAFF, &["1005", "1006"]);
    let trial = upload("sync?dry_run=true", &short);
    assert!(trial.body["needs_force"].as_str().unwrap().contains("2 of 6"), "{trial:?}");
    let names = Vec::from_iter(trial.body["differences"].as_array().unwrap().iter().map(|it| it["name"].clone()));
    assert_eq!(Value::from(names), json!(["Jon Vik", "Kari Aas"]));
    upload("sync", &short).names(409, "more than a fifth");
    upload("sync", &STAFF.replace("1003;", ";")).names(400, "staff.csv: line 4");
    upload("import", &short).has(200, json!({"differences": []}));
    assert_eq!(stack.count("users"), 6);
    upload("sync?force=true", &short).has(200, json!({"needs_force": null}));
    assert_eq!(stack.count("users"), 4);
}

#[test]
fn a_file_over_the_limit_is_refused_by_its_size_alone() {
    let stack = Stack::prepare(&directory());
    fs::File::create(stack.folder().join("huge.csv")).unwrap().set_len(600 << 20).unwrap();
    assert!(stack.syncs(&["huge.csv"]).1.contains("512 MiB"));
}

#[test]
fn the_help_of_a_command_shows_its_own_settings_and_it_accepts_the_others() {
    let stack = Stack::prepare(&directory());
    let help = stack.succeeds(&["directory", "import", "--help"]);
    assert!(help.contains("--database-url") && help.contains("--mapping") && !help.contains("--sip-listen"), "{help}");
    assert!(stack.succeeds(&["serve", "--help"]).contains("--sip-listen"));
    stack.succeeds(&["directory", "export", "--sip-listen", "127.0.0.1:5060"]);
}

#[test]
fn a_sync_stops_at_two_areas_of_one_name_and_at_a_leaver_who_is_anothers_emergency_callee() {
    let mut directory = directory();
    directory["users"][0]["emergency_callee"] = json!(id("bob"));
    let stack = Stack::prepare(&directory);
    let refusal = stack.run(&["directory", "remove", id("bob").as_str()]);
    assert!(String::from_utf8_lossy(&refusal.stderr).contains("may call or alert in an emergency"));

    for (file, metres) in [("district.geojson", 9000), ("station.geojson", 200)] {
        let (properties, point) =
            (json!({"name": "Volda", "buffer": metres}), json!({"type": "Point", "coordinates": [6, 62]}));
        let feature = json!({"type": "Feature", "properties": properties, "geometry": point});
        std::fs::write(stack.folder().join(file), feature.to_string()).unwrap();
    }
    let (is_done, said) = stack.syncs(&["district.geojson", "station.geojson"]);
    assert!(
        !is_done && said.contains("station.geojson") && said.contains("of that name in district.geojson"),
        "{said}"
    );
}
