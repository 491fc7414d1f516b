use proptest::prelude::*;
use tocsin_mcptt::{Bodies, BodyError, Info, Uri, info};

fn crew() -> Uri {
    "sip:crew@example.org".parse().unwrap()
}

fn document(parameters: &str) -> String {
    format!(r#"<mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>{parameters}</mcptt-Params></mcpttinfo>"#)
}

#[test]
fn it_is_written_in_schema_order_with_each_wrapper() {
    let info = Info::new().alert_ind_rcvd(true).mc_org("A & <B>\r\n\r\nC").alert_ind(false).request_uri(crew());
    let expected = document(concat!(
        r#"<mcptt-request-uri type="Normal"><mcpttURI>sip:crew@example.org</mcpttURI></mcptt-request-uri>"#,
        r#"<alert-ind type="Normal"><mcpttBoolean>false</mcpttBoolean></alert-ind>"#,
        "<mc-org>A &amp; &lt;B&gt;&#13;&#10;&#13;&#10;C</mc-org>",
        r#"<alert-ind-rcvd type="Normal"><mcpttBoolean>true</mcpttBoolean></alert-ind-rcvd>"#,
    ));
    assert_eq!(info.to_xml(), format!(r#"<?xml version="1.0" encoding="UTF-8"?>{expected}"#));
}

#[test]
fn every_dialect_reads_the_same() {
    let bare = "<alert-ind> TRUE </alert-ind><mcptt-request-uri>\n sip:crew@EXAMPLE.org\n</mcptt-request-uri>";
    for text in [
        document(bare),
        format!("<mcpttinfo><mcptt-Params>{bare}</mcptt-Params></mcpttinfo>\0"),
        format!("\u{FEFF}<!-- hi --><mpcttinfo><other/><mcptt-Params>{bare}<required/></mcptt-Params></mpcttinfo>"),
        document(&format!("{bare}<alert-ind>false</alert-ind>")),
        document(&format!("<anyExt>{bare}</anyExt>")),
        document("<alert-ind>1</alert-ind><mcptt-request-uri><![CDATA[sip:crew]]>&#64;example.org</mcptt-request-uri>"),
        r#"<m:mcpttinfo xmlns:m="urn:3gpp:ns:mcpttInfo:1.0"><m:mcptt-Params>
             <m:alert-ind colour="red"> <m:mcpttBoolean>True</m:mcpttBoolean> </m:alert-ind>
             <m:mcptt-request-uri><m:mcpttString>sip:crew@example.org</m:mcpttString></m:mcptt-request-uri>
           </m:mcptt-Params></m:mcpttinfo>"#
            .to_owned(),
    ] {
        assert_eq!(Info::parse(text.as_bytes()), Ok(Info::new().request_uri(crew()).alert_ind(true)), "{text}");
    }
}

#[test]
fn every_encoding_reads_the_same() {
    let text = document("<mc-org>Søndre</mc-org>");
    let declared = |encoding: &str| format!("<?xml version='1.0' encoding='{encoding}'?>{text}");
    let latin = |text: &str| text.chars().map(|character| character as u8).collect::<Vec<_>>();
    let with_charset = format!("{}; charset=\"ISO-8859-1\"", info::CONTENT_TYPE);
    for (content_type, bytes) in [
        (info::CONTENT_TYPE, format!("\u{FEFF}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect()),
        (info::CONTENT_TYPE, declared("UTF-16BE").encode_utf16().flat_map(u16::to_be_bytes).collect()),
        (info::CONTENT_TYPE, latin(&declared("ISO-8859-1"))),
        (info::CONTENT_TYPE, declared("UTF-16").into_bytes()),
        (&with_charset, latin(&text)),
    ] {
        let bodies = Bodies::read([(content_type, bytes.as_slice())]).unwrap();
        assert_eq!(bodies.info.unwrap().mc_org.as_deref(), Some("Søndre"));
    }
}

#[test]
fn unknown_elements_are_passed_on_and_never_mistaken_for_known_ones() {
    let text = document(r#"<x:alert-ind xmlns:x="urn:vendor">true</x:alert-ind><anyExt><future>1</future></anyExt>"#);
    let info = Info::parse(text.as_bytes()).unwrap();
    assert_eq!(info.alert_ind, None);
    assert!(info.to_xml().contains(r#"<alert-ind xmlns="urn:vendor">true</alert-ind><anyExt><future>1</future>"#));
}

#[test]
fn a_bad_value_is_refused_by_name() {
    let error = Info::parse(document("<alert-ind>maybe</alert-ind>").as_bytes()).unwrap_err();
    assert_eq!(error.to_string(), "mcptt-info <alert-ind>: it is neither true nor false");
    let encrypted = document(r#"<alert-ind type="Encrypted"><EncryptedData/></alert-ind>"#);
    assert_eq!(Info::parse(encrypted.as_bytes()), Err(BodyError::Encrypted));
}

#[test]
fn a_fault_in_an_element_that_decides_nothing_is_passed_over() {
    let deep = format!("{}{}", "<x>".repeat(30), "</x>".repeat(30));
    let odd = r#"<y xmlns="urn:a&amp;b"/><mcptt-calling-user-id>alice</mcptt-calling-user-id><broadcast-ind>no</broadcast-ind>"#;
    let info = Info::parse(document(&format!("<alert-ind>1</alert-ind>{odd}{deep}")).as_bytes()).unwrap();
    assert_eq!((info.alert_ind, &info.calling_user_id), (Some(true), &None));
    assert_eq!(Info::parse(info.to_xml().as_bytes()), Ok(info));
}

#[test]
fn the_access_token_stays_out_of_debug_output() {
    assert!(!format!("{:?}", Info::new().access_token("secret")).contains("secret"));
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn any_text_stays_text_also_in_a_template(text in "[!-~é][ -~é\r\n\t]{0,40}[!-~]") {
        let info = Info::new().session_type(text.as_str()).mc_org(text.as_str());
        let (mut xml, offset) = info.to_template();
        xml.insert_str(offset, crew().as_str());
        prop_assert!(!xml.contains(['\r', '\n']));
        prop_assert_eq!(Info::parse(xml.as_bytes()), Ok(info.request_uri(crew())));
    }
}
