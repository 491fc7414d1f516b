use proptest::collection::vec;
use proptest::prelude::*;
use tocsin_sip::Part;
use tocsin_sip::multipart::{MultipartError, pack, unpack};

fn split(content_type: &str, body: &str) -> Result<Vec<Part>, MultipartError> {
    unpack(Some(content_type), &body.to_owned().into())
}

#[test]
fn it_is_written_in_the_plainest_form() {
    let (content_type, body) = pack(&[Part::new("a/b", "one"), Part::new("c/d", "two")]).unwrap();
    assert_eq!(content_type, "multipart/mixed;boundary=tocsin");
    assert_eq!(
        body,
        "--tocsin\r\nContent-Type: a/b\r\n\r\none\r\n--tocsin\r\nContent-Type: c/d\r\n\r\ntwo\r\n--tocsin--\r\n"
    );
    assert_eq!(pack(&[Part::new("a/b", "one")]), Some(("a/b".into(), "one".into())));
}

#[test]
fn every_dialect_reads_the_same() {
    let nested = "--o\r\nContent-Type: multipart/related;boundary=b\r\n\r\n--b\r\nContent-Type: a/b\r\n\r\none\r\n--b--\r\n--o--";
    for (content_type, body) in [
        (
            "Multipart/Mixed ; x=y; BOUNDARY = \"b; c\"",
            "preamble\r\n--b; c \r\nX: y\r\ncontent-TYPE:a/b\r\n\r\none\r\n--b; c--\r\nend",
        ),
        ("multipart/mixed;boundary=b", "--b\nContent-Type:\n a/b\nContent-Length: 99\n\none\n--b--"),
        ("multipart/mixed;boundary=b", "--b\r\nContent-Type: a/b\r\n\r\none"),
        ("multipart/mixed;boundary=o", nested),
    ] {
        assert_eq!(split(content_type, body), Ok(vec![Part::new("a/b", "one")]), "{body}");
    }
}

#[test]
fn a_line_that_only_starts_like_the_boundary_is_content() {
    let parts = split("multipart/mixed;boundary=b", "--b\r\n\r\n--bc\r\nx--b\r\n--b--").unwrap();
    assert_eq!(parts, [Part::new("text/plain", "--bc\r\nx--b")]);
}

#[test]
fn too_many_parts_are_refused() {
    assert_eq!(split("multipart/mixed;boundary=b", &"--b\r\n\r\nx\r\n".repeat(100)), Err(MultipartError::TooComplex));
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn any_contents_come_back_unaltered(contents in vec(("(\r\n|--tocsin|-)*", vec(any::<u8>(), 0..20)), 2..5)) {
        let parts: Vec<Part> = contents.iter().map(|(text, bytes)| Part::new("a/b", [text.as_bytes(), bytes].concat())).collect();
        let (content_type, body) = pack(&parts).unwrap();
        prop_assert_eq!(unpack(Some(&content_type), &body), Ok(parts));
    }

    #[test]
    fn any_body_is_split_into_pieces_of_itself_or_refused(body in "(--b|--|\r|\n|c:multipart/x;boundary=b|é| )*") {
        for part in split("multipart/mixed;boundary=b", &body).unwrap_or_default() {
            prop_assert!(body.contains(std::str::from_utf8(&part.content).unwrap()));
        }
    }
}
