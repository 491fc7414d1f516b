use proptest::prelude::*;
use tocsin_mcptt::{Bodies, Location, Position, location};

fn report(current: &str) -> String {
    format!(
        r#"<location-info><Report ReportType="Emergency"><CurrentLocation>{current}</CurrentLocation></Report></location-info>"#
    )
}

#[test]
fn coordinates_are_coded_as_in_ts_23_032() {
    let codes = |latitude, longitude| Position::from_degrees(latitude, longitude).unwrap().codes();
    assert_eq!(codes(48.0, 2.0), (4_473_924, 93_206));
    assert_eq!(codes(-33.5, -70.25), (11_511_034, 13_503_328));
    assert_eq!(codes(90.0, 180.0), (8_388_607, 8_388_608));
    assert_eq!(Position::from_degrees(90.1, 0.0), None);
    assert_eq!(Position::from_degrees(f64::NAN, 0.0), None);
}

#[test]
fn a_release_13_report_is_rewritten_in_the_newest_form() {
    let old = report(
        "<CurrentCoordinate>\r\n\r\n<latitude> 4473924 </latitude><longitude>93206</longitude></CurrentCoordinate>",
    );
    let bodies = Bodies::read([(location::RELEASE_13_CONTENT_TYPE, old.as_bytes())]).unwrap();
    let newest = Location::emergency_report("48,2".parse().unwrap());
    assert_eq!(bodies.location.unwrap().to_xml(), newest.to_xml());
}

#[test]
fn a_report_with_only_a_cell_is_kept() {
    let location = Location::parse(report("<CurrentServingEcgi>242010</CurrentServingEcgi>").as_bytes()).unwrap();
    assert_eq!(location.position(), None);
    assert!(location.to_xml().contains("<CurrentServingEcgi>242010</CurrentServingEcgi>"));
}

#[test]
fn an_unreadable_location_is_set_aside_with_its_cause() {
    let too_far =
        report("<CurrentCoordinate><latitude>16777216</latitude><longitude>1</longitude></CurrentCoordinate>");
    let bodies = Bodies::read([(location::CONTENT_TYPE, too_far.as_bytes())]).unwrap();
    assert_eq!(bodies.location, None);
    assert!(bodies.location_error.unwrap().to_string().contains("<latitude>"));
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn a_position_survives_the_wire_in_every_hemisphere(latitude in -90.0..90.0, longitude in -180.0..180.0) {
        let xml = Location::emergency_report(Position::from_degrees(latitude, longitude).unwrap()).to_xml();
        let position = Location::parse(xml.as_bytes()).unwrap().position().unwrap();
        prop_assert!((position.latitude() - latitude).abs() < 0.000_006);
        prop_assert!((position.longitude() - longitude).abs() < 0.000_011);
    }
}
