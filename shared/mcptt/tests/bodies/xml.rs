use proptest::prelude::*;
use tocsin_mcptt::xml::Element;

#[test]
fn a_bad_document_is_refused_with_its_cause() {
    for (document, cause) in [
        (r#"<!DOCTYPE a [<!ENTITY b SYSTEM "b.txt">]><a>&b;</a>"#.to_owned(), "DTD"),
        ("<a>".repeat(100_000), "nested more than 32"),
        (format!("<a>{}</a>", "<b/>".repeat(60_000)), "more than 50000"),
        (format!("<a xmlns='{}'/>", "n".repeat(300)), "namespace"),
        ("<a>&b;</a>".to_owned(), "&b;"),
        ("<a><b>".to_owned(), "<b> is not closed"),
        ("<a></b>".to_owned(), "</a>"),
        ("<a/><a/>".to_owned(), "outside the root"),
        ("<a<b/>".to_owned(), "not an XML name"),
        ("words".to_owned(), "no root"),
        ("<?xml version='1.0' encoding='klingon'?><a/>".to_owned(), "klingon"),
    ] {
        let error = Element::parse(document.as_bytes()).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
    assert_eq!(Element::parse(b"<a>\n\xF8</a>").unwrap_err().to_string(), "line 2 is not valid UTF-8");
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn whatever_is_read_is_written_so_that_it_reads_the_same(
        inside in "(<b/>|<p:c p:x='1' y='&lt;'>t</p:c>|<d xmlns=''/>|<e xml:lang='no'>&#10;a&amp;</e>|[ a<>/&'])*",
    ) {
        if let Ok(element) = Element::parse(format!("<a xmlns='urn:a' xmlns:p='urn:p'>{inside}</a>").as_bytes()) {
            prop_assert_eq!(Element::parse(element.to_document().as_bytes()), Ok(element));
        }
    }
}
