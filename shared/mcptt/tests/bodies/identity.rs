use proptest::prelude::*;
use tocsin_mcptt::{Uri, feature};

fn uri(text: &str) -> Uri {
    text.parse().unwrap()
}

#[test]
fn spellings_of_one_uri_are_equal() {
    for (left, right) in [
        ("sip:alice@example.org", " SIP:%61lice@Example.ORG;lr;transport=tcp?subject=x "),
        ("sip:+4712@example.org;user=phone", "sip:+4712@example.org;npdi;USER=Phone"),
        ("sip:s%c3%b8ren@example.org", "sip:søren@example.org"),
        ("sip:a@[2001:db8::1]:5060", "sip:a@[2001:DB8:0:0:0:0:0:1]:5060"),
        ("tel:+47-22.(33)44", "TEL:+47223344;cpc=ordinary"),
        ("tel:7;ext=1;phone-context=a.example", "tel:7;phone-context=A.example;ext=1"),
    ] {
        assert_eq!(uri(left), uri(right));
    }
}

#[test]
fn uris_that_rfc_3261_tells_apart_differ() {
    for other in ["sip:Alice@example.org", "sips:alice@example.org", "sip:alice@example.org:5060"] {
        assert_ne!(uri("sip:alice@example.org"), uri(other));
    }
    assert_ne!(uri("sip:a%3Bb@example.org"), uri("sip:a;b@example.org"));
}

#[test]
fn a_bad_uri_is_refused_with_its_cause() {
    for (text, cause) in [
        ("alice@example.org", "no scheme"),
        ("mailto:alice@example.org", "scheme is not"),
        ("sip:al ice@example.org", "blank"),
        ("sip:alice@", "no host"),
        ("sip:a@example.org;x\r\nVia: x", "follows its host"),
        ("sip:a@example.org, sip:b@example.org", "follows its host"),
        ("sip:a%4@example.org", "hex digits"),
        ("tel:+", "telephone number"),
        (&format!("sip:{}@example.org", "a".repeat(600)), "512"),
    ] {
        let error = text.parse::<Uri>().unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn the_domain_has_no_port_or_parameters() {
    assert_eq!(uri("sip:a;b@Example.org:5060;user=phone").domain(), "example.org");
    assert_eq!(uri("sip:a@[::1]").domain(), "[::1]");
    assert_eq!(uri("tel:+47").domain(), "");
}

#[test]
fn the_icsi_is_found_however_it_is_written() {
    for value in [
        feature::ACCEPT_ICSI,
        r#"*;+g.3gpp.mcptt;+g.3gpp.icsi-ref="urn:urn-7:3gpp-service.ims.icsi.mcptt";require"#,
        r#"*;audio, * ; +G.3gpp.icsi-ref = "urn%3aurn-7%3aother,urn%3aurn-7%3a3gpp-service.ims.icsi.mcptt""#,
    ] {
        assert!(feature::accepts_icsi([feature::ACCEPT_MCPTT, value]), "{value}");
    }
    assert!(!feature::accepts_icsi([feature::ACCEPT_MCPTT]));
    assert!(!feature::accepts_icsi([r#"*;+g.3gpp.icsi-ref="urn:urn-7:3gpp-service.ims.icsi.mcptt2""#]));
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn the_canonical_form_is_stable_and_safe_in_a_header(text in "(sip|SIPS|tel):[ -~é]{1,6}(@[a-zA-Z.]{1,4}(;[ -~]{0,6})?)?") {
        if let Ok(parsed) = text.parse::<Uri>() {
            prop_assert_eq!(&uri(parsed.as_str()), &parsed);
            prop_assert!(parsed.as_str().bytes().all(|byte| byte.is_ascii_graphic() && !b"<>\"".contains(&byte)));
        }
    }
}
