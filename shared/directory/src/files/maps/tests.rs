use geographiclib_rs::{DirectGeodesic, Geodesic};

use super::*;
use crate::files::tests::{is_refused, zipped};

fn feature(name: &str, kind: &str, coordinates: Value) -> Value {
    json!({"type": "Feature", "properties": {"name": name}, "geometry": {"type": kind, "coordinates": coordinates}})
}

fn square(name: &str, west: f64) -> Value {
    feature(name, "Polygon", json!([[[west, 0], [west + 1.0, 0], [west + 1.0, 1], [west, 1]]]))
}

fn read(text: impl ToString, options: &ReadOptions) -> DirectoryFile {
    DirectoryFile::parse_with("file", text.to_string().as_bytes(), options).unwrap().remove(0)
}

fn holds(area: &Area, [x, y]: [f64; 2]) -> bool {
    let crossings = |ring: &crate::Ring, x: f64| {
        ring.array_windows()
            .filter(|[[x1, y1], [x2, y2]]| (*y1 > y) != (*y2 > y) && x < x1 + (y - y1) / (y2 - y1) * (x2 - x1))
            .count()
    };
    let is_in = |rings: &Vec<crate::Ring>, x| rings.iter().map(|ring| crossings(ring, x)).sum::<usize>() % 2 == 1;
    area.polygons.iter().any(|rings| [x - 360.0, x, x + 360.0].into_iter().any(|x| is_in(rings, x)))
}

/// The area, and what an export of it gives.
fn both(feature: &Value) -> [Area; 2] {
    let area = Area::from_feature(feature).unwrap();
    [Area::from_feature(&area.to_feature()).unwrap(), area]
}

#[test]
fn a_corridor_has_its_width_beside_the_line_and_beyond_its_ends_anywhere_on_earth() {
    let away = |[x, y]: [f64; 2], bearing: f64, metres: f64| {
        let (y, x) = Geodesic::wgs84().direct(y, x, bearing, metres);
        [x, y]
    };
    for ([x, y], metres) in
        [([10.0, 60.0], 200.0), ([179.0, -17.0], 20.0), ([-70.0, 78.0], 5000.0), ([0.0, 0.0], 100_000.0)]
    {
        // Far to the east, and then to the north.
        let east = |degrees: f64| [(x + degrees + 180.0) % 360.0 - 180.0, y];
        let [start, bend, end] = [east(0.0), east(6.0), [east(6.0)[0], y + 3.0]];
        let mut probes = Vec::from_iter((0..120).map(|step| (east(f64::from(step) / 20.0), 180.0)));
        probes.extend([(east(1.0), 0.0), (start, 270.0), (start, 320.0), (bend, 135.0), (end, 0.0), (end, 90.0)]);
        let mut line = feature("Line", "LineString", json!([start, start, bend, end]));
        let mut point = feature("Spot", "Point", json!(bend));
        (line["properties"]["buffer"], point["properties"]["Buffer"]) = (json!(metres), json!(format!("{metres} m")));
        for (feature, probes) in [(line, probes), (point, Vec::from_iter((0..360).map(|it| (bend, f64::from(it)))))] {
            for area in both(&feature) {
                for (from, bearing) in &probes {
                    let found = [0.0, 0.99, 1.01].map(|share| holds(&area, away(*from, *bearing, share * metres)));
                    assert_eq!(found, [true, true, false], "{metres} m at {bearing} from {from:?}");
                }
            }
        }
    }
}

#[test]
fn a_ring_line_leaves_out_its_middle_and_a_line_needs_a_width() {
    let line =
        feature("Ring", "MultiLineString", json!([[[10, 60], [10.1, 60], [10.1, 60.05], [10, 60.05], [10, 60]]]));
    let with = |metres| ReadOptions { buffer: Some(metres), ..ReadOptions::default() };
    let area = &read(&line, &with(100.0)).areas[0];
    assert_eq!([[10.05, 60.0], [10.0, 60.0], [10.05, 60.025]].map(|at| holds(area, at)), [true, true, false]);
    is_refused(
        line.to_string(),
        r#"features[0]: "Ring": its geometry is not a polygon; give a line or a point a "buffer""#,
    );
    let file = read(json!([line, square("A", 0.0)]), &with(0.0));
    assert_eq!((file.areas.len(), file.shapeless), (1, vec!["ring".to_owned()]));
    for (buffer, cause) in
        [(json!(-5), "-5 is not from 1 to 500000 metres"), (json!("wide"), r#""wide" is not a number of metres"#)]
    {
        is_refused(
            json!({"type": "Feature", "properties": {"name": "A", "buffer": buffer}, "geometry": line["geometry"]})
                .to_string(),
            cause,
        );
    }
}

#[test]
fn a_ring_spans_the_map_crosses_the_antimeridian_or_goes_round_a_pole_as_its_shape_shows() {
    for (ring, inside, outside, is_doubtful) in [
        (json!([[179, 0], [-179, 0], [-179, 1], [179, 1]]), [180.0, 0.5], [0.0, 0.5], false),
        (json!([[179, 1], [-179, 1], [-179, 0], [179, 0]]), [180.0, 0.5], [0.0, 0.5], true),
        (json!([[120, -40], [-100, -40], [-100, 40], [120, 40]]), [180.0, 0.0], [0.0, 0.0], true),
        (json!([[120, 40], [260, 40], [260, -40], [120, -40]]), [180.0, 0.0], [0.0, 0.0], false),
        (json!([[-180, -90], [180, -90], [180, 0], [-180, 0]]), [0.0, -1.0], [0.0, 1.0], false),
        (json!([[-179.9, 85], [179.9, 85], [179.9, -85], [-179.9, -85]]), [0.0, 0.0], [180.0, 0.0], true),
        (json!([[-100, 0], [100, 0], [100, 30], [-100, 30]]), [0.0, 1.0], [180.0, 1.0], true),
        (json!([[-170, 60], [0, 60], [170, 60], [170, 70], [-170, 70]]), [0.0, 65.0], [0.0, 80.0], true),
        (json!([[-179.99, -84], [0, -70], [180, -84], [180, -90], [-179.99, -90]]), [0.0, -89.0], [0.0, -60.0], true),
        (json!([[0, 80], [120, 80], [-120, 80]]), [179.0, 85.0], [179.0, 75.0], true),
        (json!([[-180, -84], [-60, -65], [60, -67], [180, -84]]), [0.0, -89.0], [0.0, -60.0], true),
    ] {
        let feature = feature("A", "Polygon", json!([ring]));
        assert!(both(&feature).iter().all(|area| holds(area, inside) && !holds(area, outside)), "{ring}");
        assert_eq!(read(&feature, &ReadOptions::default()).notes.len(), usize::from(is_doubtful), "{ring}");
    }
    is_refused(feature("A", "Polygon", json!([[[0, 0], [120, 0], [-120, 0]]])).to_string(), "encloses nothing");
}

#[test]
fn features_come_in_a_collection_in_a_list_or_one_to_a_line_and_those_without_a_shape_are_named() {
    let parts =
        json!({"type": "GeometryCollection", "geometries": [square("", 2.0)["geometry"], square("", 4.0)["geometry"]]});
    let all = [
        square("A", 0.0),
        json!({"type": "Feature", "id": "B", "geometry": parts}),
        json!({"type": "Feature", "id": "C", "geometry": null}),
    ];
    let lines = |start: &str| String::from_iter(all.iter().map(|it| format!("{start}{it}\r\n")));
    for (text, place) in [
        (json!({"type": "FeatureCollection", "features": all}).to_string(), "features[2]"),
        (json!(all).to_string(), "features[2]"),
        (json!({"areas": all}).to_string(), "features[2]"),
        (lines(""), "line 3"),
        (lines("\u{1E}"), "line 3"),
    ] {
        let file = read(text, &ReadOptions::default());
        assert_eq!(
            Vec::from_iter(file.areas.iter().map(|it| (it.key(), it.polygons.len()))),
            [("a".into(), 1), ("b".into(), 2)]
        );
        assert_eq!(file.notes, [format!(r#"these have no shape, and are left aside: {place}: "C""#)]);
    }
    is_refused(all[2].to_string(), r#""C": it has no geometry"#);
    is_refused(lines("") + "{", "it is not JSON: EOF while parsing an object at line 4");
}

#[test]
fn the_operator_chooses_the_property_that_names_areas_and_is_told_of_bare_numbers() {
    let mut district = square("", 0.0);
    (district["id"], district["properties"]) = (json!(0), json!({"NAME_3": "Upper Vale", "size": 3}));
    let note = r#"these areas are named by a bare number: "0"; --name-property can choose among "NAME_3""#;
    assert_eq!(read(&district, &ReadOptions::default()).notes, [note]);
    let choosing = |name: &str| ReadOptions { name_properties: vec![name.into()], ..ReadOptions::default() };
    let file = read(&district, &choosing("name_3"));
    assert_eq!((file.areas[0].name.as_str(), file.notes.len()), ("Upper Vale", 0));
    let error = DirectoryFile::parse_with("file", district.to_string().as_bytes(), &choosing("NAME_2")).unwrap_err();
    assert!(error.cause().starts_with(r#"features[0]: it needs a "NAME_2" among its properties"#));
}

#[test]
fn kml_and_kmz_give_polygons_with_holes_and_points_with_a_width() {
    let hole = "<innerBoundaryIs><LinearRing><coordinates>6.1, 62.2\n6.2, 62.2\t6.15, 62.24</coordinates></LinearRing></innerBoundaryIs>";
    let kml = include_str!("../../../../../examples/service/districts.kml")
        .replace("<Polygon>", &format!("<MultiGeometry><Point><coordinates>6,62</coordinates></Point><Polygon>{hole}"))
        .replace("</Polygon>", "</Polygon></MultiGeometry>");
    for bytes in [kml.clone().into_bytes(), zipped(&[("images/a.png", ""), ("doc.kml", &kml)])] {
        let file = DirectoryFile::parse("file", &bytes).unwrap();
        let [depot, district] = &file.areas[..] else { panic!("{:?}", file.areas) };
        assert_eq!([[6.07, 62.149], [6.07, 62.15]].map(|at| holds(depot, at)), [true, false]);
        assert_eq!([[6.06, 62.18], [6.15, 62.21]].map(|at| holds(district, at)), [true, false]);
        assert_eq!(file.notes, [r#"Placemark 1: "Ørsta": its lines and points have no "buffer", and are left aside"#]);
    }
    is_refused(
        kml.replace("6.07,62.145", "6,07,62,145"),
        r#"Placemark 2: "Fuel depot": "6,07,62,145,0" is not [longitude, latitude]"#,
    );
    is_refused("<kml><Document><NetworkLink/></Document></kml>", "NetworkLink is not followed");
}
