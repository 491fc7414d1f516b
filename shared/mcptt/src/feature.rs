//! The service identifier and the media feature tags that mark a request as MCPTT (RFC 3841).

/// The IMS communication service identifier.
pub const ICSI: &str = "urn:urn-7:3gpp-service.ims.icsi.mcptt";
/// The Accept-Contact value with the `g.3gpp.mcptt` tag.
pub const ACCEPT_MCPTT: &str = "*;+g.3gpp.mcptt;require;explicit";
/// The Accept-Contact value with the `g.3gpp.icsi-ref` tag.
pub const ACCEPT_ICSI: &str = r#"*;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt";require;explicit"#;
/// Both tags, as parameters of a Contact.
pub const CONTACT_TAGS: &str = r#";+g.3gpp.mcptt;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt""#;

/// Whether some Accept-Contact value has the `g.3gpp.icsi-ref` tag with MCPTT's identifier.
pub fn accepts_icsi<'a>(values: impl IntoIterator<Item = &'a str>) -> bool {
    let is_icsi = |listed: &str| listed.trim().to_ascii_lowercase().replace("%3a", ":") == ICSI;
    tags(values, "g.3gpp.icsi-ref").any(|value| value.split(',').any(is_icsi))
}

/// Whether some Accept-Contact value has the `g.3gpp.mcptt` tag.
pub fn accepts_mcptt<'a>(values: impl IntoIterator<Item = &'a str>) -> bool {
    tags(values, "g.3gpp.mcptt").any(|value| !value.eq_ignore_ascii_case("FALSE"))
}

/// The unquoted value of each occurrence of a tag.
fn tags<'a>(values: impl IntoIterator<Item = &'a str>, wanted: &'static str) -> impl Iterator<Item = &'a str> {
    let parameters = values.into_iter().flat_map(|value| {
        let mut quoted = false;
        value.split(move |character| {
            quoted ^= character == '"';
            !quoted && matches!(character, ';' | ',')
        })
    });
    parameters.filter_map(move |parameter| {
        let (name, value) = parameter.split_once('=').unwrap_or((parameter, ""));
        name.trim().trim_start_matches('+').eq_ignore_ascii_case(wanted).then(|| value.trim().trim_matches('"'))
    })
}
