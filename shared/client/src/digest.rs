//! Answers a SIP core's challenge (RFC 3261 22, RFC 2617), with MD5.

use md5::{Digest, Md5};
use tocsin_sip::{Request, Response};

fn parameter<'a>(challenge: &'a str, name: &str) -> Option<&'a str> {
    let mut is_quoted = false;
    let mut pieces = challenge.split(|character| {
        is_quoted ^= character == '"';
        character == ',' && !is_quoted
    });
    let value = |piece: &'a str| piece.split_once('=').filter(|(key, _)| key.trim().eq_ignore_ascii_case(name));
    pieces.find_map(value).map(|(_, value)| value.trim().trim_matches('"'))
}

/// The header field that answers a response's challenge, if it has one that can be.
pub(crate) fn answer(
    request: &Request,
    response: &Response,
    user: &str,
    password: &str,
) -> Option<(&'static str, String)> {
    let (asked, answered) = match response.status {
        401 => ("WWW-Authenticate", "Authorization"),
        407 => ("Proxy-Authenticate", "Proxy-Authorization"),
        _ => return None,
    };
    let mut challenges = response.headers.all(asked).filter_map(|value| value.strip_prefix("Digest "));
    let challenge =
        challenges.find(|it| parameter(it, "algorithm").is_none_or(|name| name.eq_ignore_ascii_case("MD5")))?;
    let (realm, nonce, uri) = (parameter(challenge, "realm")?, parameter(challenge, "nonce")?, &request.uri);
    let hash = |pieces: &[&str]| format!("{:x}", Md5::digest(pieces.join(":")));
    let (secret, target) = (hash(&[user, realm, password]), hash(&[&request.method, uri]));
    let mut value = format!(r#"Digest username="{user}", realm="{realm}", nonce="{nonce}", uri="{uri}""#);
    value.extend(parameter(challenge, "opaque").map(|opaque| format!(r#", opaque="{opaque}""#)));
    value += &match parameter(challenge, "qop") {
        None => format!(r#", response="{}""#, hash(&[&secret, nonce, &target])),
        Some(_) => {
            let own = tocsin_sip::token();
            let proof = hash(&[&secret, nonce, "00000001", &own, "auth", &target]);
            format!(r#", qop=auth, nc=00000001, cnonce="{own}", response="{proof}""#)
        }
    };
    Some((answered, value))
}
