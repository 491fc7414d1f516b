//! A new alert, readiness and the directory, also in the dark and on a tablet.

use super::*;

fn on_a_tablet_at_night(scene: &Scene) -> Browser {
    let mut page = console(scene, "eve");
    page.chromium.resize(768, 1024).unwrap();
    page.ask("Emulation.setEmulatedMedia", json!({"features": [{"name": "prefers-color-scheme", "value": "dark"}]}));
    page.finds("document.documentElement.dataset.mantineColorScheme === 'dark'");
    page
}

#[test]
fn an_order_goes_to_those_whom_its_circle_or_area_has_shown() {
    let mut directory = cast();
    let [latitude, longitude] = [north(0.0).latitude(), north(0.0).longitude()];
    let point = json!({"type": "Point", "coordinates": [longitude, latitude]});
    directory["areas"] = json!([{"name": "Dock and quay", "geometry": point, "buffer": 500}]);
    let scene = start_with(&directory, &[]);
    for (name, metres) in [("bob", 800.0), ("carol", 200.0), ("dave", 3000.0)] {
        scene.moves(name, north(metres));
    }
    let (mut page, preview) = (on_a_tablet_at_night(&scene), panel("Who would get it"));
    page.clicks("nav a", "New alert");
    page.clicks("label", "An area");
    page.picks("Area", "Dock");
    page.shows(&preview, "1 person just now");
    page.sees(".dot .label", "Carol Cruz");

    // The map now has the area's middle in its own.
    page.clicks("label", "A circle");
    page.clicks(".map", "");
    page.shows(&format!("{preview} li:nth-child(1)"), "Carol Cruz");
    page.shows(&format!("{preview} li:nth-child(2)"), "Bob Berg");
    page.fills("Radius", "4000");
    page.shows(&preview, "3 people just now");
    page.is_accessible("new-alert");
    page.fills("Only those", "medic");
    page.fills("Text", MARKUP);
    page.clicks("button", "Send to 1 person");
    page.shows(SUMMARY, "Order: Eve Eide");
    page.shows(".summary blockquote", MARKUP);
    page.shows(SUMMARY, "Taken by Eve EideAll reached (1)");
    page.sees(".dot.centre .label", "Centre of the order");
    scene.gets("carol", Info::new().adhoc_alert_ind(true));
    assert_eq!(page.evaluate("sirens"), 0);
    scene.send("bob", raise()).is_ok();
    page.sees(".alarm", "Bob Berg");
    page.is_accessible("tablet");
}

#[test]
fn a_button_is_tested_and_a_lost_phone_suspended() {
    let scene = start();
    let mut page = on_a_tablet_at_night(&scene);
    page.clicks("nav a", "Readiness");
    page.shows(&format!("{} tr", panel("Groups")), "other@example.org211✕ May reach nobody");
    page.shows("tr", "Carol");
    page.fills("Find a person", "berg");
    page.lacks("tr", "Carol");
    page.clicks("button", "Test button");
    page.clicks("button", "Begin the test");
    page.shows("tr", "The next alert is a test");
    page.is_accessible("readiness");
    for info in [raise(), cancel()] {
        scene.send("bob", info).is_ok();
    }
    scene.sees("/v1/alerts", json!({"kind": "test"}));

    page.lacks("tr", "The next alert is a test");
    page.clicks("button", "Suspend…");
    page.fills("Reason", "lost on Tuesday");
    page.clicks("[role=dialog] button", "Suspend");
    page.shows("tr", "by Eve Eide. lost on Tuesday");
    page.lacks(DIALOG, "");
    assert_eq!(scene.send("bob", raise()).status, 403);
    page.sees(".alarm", "Refused call for help: Bob Berg");
    page.clicks("button", "Lift suspension");
    page.clicks("button", "Lift it");
    page.shows("tr", "✓ Has a phone");
}

#[test]
fn an_upload_shows_its_changes_before_it_makes_them() {
    let scene = start();
    let mut page = on_a_tablet_at_night(&scene);
    let file = page.folder.path().join("staff.csv");
    page.clicks("nav a", "Directory");
    fs::write(&file, "id,nmae\nsip:zoe@example.org,Zoe Zahl\n").unwrap();
    page.uploads("Sheets", std::slice::from_ref(&file));
    page.clicks("button", "Show the changes");
    page.shows(".failure", "staff.csv");

    let staying = ["alice", "bob", "carol", "eve"].map(|name| format!("{},{name}\n", id(name))).concat();
    let file = file.with_file_name("mended.csv");
    fs::write(&file, format!("id,name\n{staying}sip:zoe@example.org,Zoe Zahl\n")).unwrap();
    page.uploads("Sheets", &[file]);
    page.clicks("label", "Remove the users");
    page.clicks("button", "Show the changes");
    page.shows("tr", "AdduserZoe Zahl");
    page.shows("tr", "RemoveuserDave Dahl");
    page.is_accessible("directory");
    assert_eq!(scene.stack.count("users"), 6);
    page.clicks("label", "The files are whole");
    page.clicks("button", "Make these changes");
    page.shows("[role=status]", "The directory has been changed");
    page.shows(&panel("Entries"), "Zoe Zahl");
    page.lacks(&panel("Entries"), "Dave");

    page.chooses("Section", "groups");
    page.clicks("[aria-label='Details of Station 1']", "");
    page.shows("[role=dialog] tr", "membersalice, bob, carol, eve");
}
