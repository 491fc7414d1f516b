use tocsin_mcptt::criteria::Term;
use tocsin_mcptt::{Criteria, Position, ResourceList};

fn terms(text: &str) -> Vec<Vec<Term>> {
    text.parse::<Criteria>().unwrap().alternatives().map(|terms| terms.cloned().collect()).collect()
}

#[test]
fn a_comma_is_or_and_the_word_and_narrows_whatever_the_blanks_and_case() {
    let expected =
        [vec![Term::Role("train driver".into()), Term::Near(3000.0)], vec![Term::Role("sandwich-man".into())]];
    assert_eq!(terms("role:train driver and near:3000,sandwich-man"), expected);
    assert_eq!(terms(" ROLE : Train  Driver\tAND near: 3e3 ,\n Sandwich-Man, "), expected);
}

#[test]
fn quotation_marks_keep_a_comma_or_an_and_within_a_name() {
    assert_eq!(terms(r#"org:"Fire and Rescue, North""#), [[Term::Organization("fire and rescue, north".into())]]);
}

#[test]
fn criteria_that_make_no_sense_are_refused_with_the_term_and_the_cause() {
    for (text, cause) in [
        (" , ", "no criteria"),
        ("medic and", "empty"),
        ("near:soon", "near:soon: the distance"),
        ("near:-5", "distance"),
        ("near:NaN", "distance"),
        ("circle:1/2", "LATITUDE/LONGITUDE/METRES"),
        ("circle:91/0/5", "centre"),
        ("member:crew", "not a SIP"),
        ("colour:red", "known terms"),
        ("org:\"open", "quotation"),
        (&"a,".repeat(65), "64 terms"),
        (&"a".repeat(4097), "4096 bytes"),
    ] {
        let error = text.parse::<Criteria>().unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn near_becomes_the_circle_that_it_stands_for() {
    let (criteria, here) =
        ("medic and near:50, org:X".parse::<Criteria>().unwrap(), Position::from_degrees(-33.5, 179.9).unwrap());
    assert_eq!(terms(&criteria.anchored_at(Some(here)).unwrap())[0][1], Term::Circle(here, 50.0));
    assert_eq!(criteria.anchored_at(None).unwrap(), "org:X");
    assert_eq!("near:50".parse::<Criteria>().unwrap().anchored_at(None), None);
}

#[test]
fn distances_follow_the_ellipsoid() {
    let metres = |from: &str, to: &str| from.parse::<Position>().unwrap().metres_to(to.parse().unwrap());
    // A degree of latitude at the equator and at a pole, and one of longitude across the antimeridian.
    for (found, expected) in [
        (metres("0,0", "1,0"), 110_574.0),
        (metres("89,0", "90,0"), 111_694.0),
        (metres("0,179.5", "0,-179.5"), 111_319.0),
    ] {
        assert!((found - expected).abs() < 3.0, "{found}");
    }
}

#[test]
fn a_resource_list_may_be_nested_and_prefixed() {
    let text = r#"<r:resource-lists xmlns:r="urn:ietf:params:xml:ns:resource-lists"><r:list><r:entry uri="sip:b&amp;@x"/>
        <r:list><r:entry uri=" sip:a@X "><r:display-name>A</r:display-name></r:entry></r:list></r:list></r:resource-lists>"#;
    let list = ResourceList::parse(text.as_bytes()).unwrap();
    assert_eq!(list.users(), ["sip:a@x".parse().unwrap(), "sip:b&@x".parse().unwrap()]);
    assert_eq!(ResourceList::parse(list.to_xml().as_bytes()), Ok(list));
}
