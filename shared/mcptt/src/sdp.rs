//! SDP offers and answers for AMR-WB speech and floor control (RFC 3264, RFC 4867, TS 24.380 clause 14).

use std::fmt::Write;
use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};

/// The body's MIME type.
pub const CONTENT_TYPE: &str = "application/sdp";
/// Why a speech socket cannot be in a call.
pub const CANNOT_HEAR: &str = "the call's speech is protected end to end, and the server has no key for it";
const MAX_SIZE: usize = 16 * 1024;
const MAX_STREAMS: usize = 16;
const MAX_FORMATS: usize = 64;

/// Why a description cannot be used.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct SdpError(String);

fn error(cause: impl ToString) -> SdpError {
    SdpError(format!("SDP: {:.200}", cause.to_string()))
}

/// One way of carrying AMR-WB.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Format {
    /// The RTP payload type.
    pub payload_type: u8,
    /// Whether payloads are octet-aligned, and not bandwidth-efficient. Payloads of the two do not mix.
    pub octet_aligned: bool,
    /// The codec modes that may be used, as bits; 0 for all.
    pub modes: u16,
}

impl Format {
    /// The same, with only the modes that the other has too. Nothing if speech cannot pass between the two.
    pub fn narrowed_to(&self, other: &Self) -> Option<Self> {
        let modes = match (self.modes, other.modes) {
            (0, modes) | (modes, 0) => modes,
            (own, others) => Some(own & others).filter(|shared| *shared != 0)?,
        };
        (self.octet_aligned == other.octet_aligned).then_some(Self { modes, ..*self })
    }
}

/// A floor control stream.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct FloorControl {
    /// Its address.
    pub address: SocketAddr,
    /// `mc_queueing`.
    pub queueing: bool,
    /// `mc_priority`.
    pub priority: Option<u8>,
    /// `mc_implicit_request`.
    pub implicit_request: bool,
}

/// An `m=` line's place. An answer has the same lines as its offer.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Line {
    /// The speech stream.
    Speech,
    /// The floor control stream.
    Floor,
    /// Any other, as it is written when it is declined.
    Declined(String),
}

/// One side's description of a call.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Description {
    /// Where it takes speech.
    pub audio: SocketAddr,
    /// The formats, the preferred first. Never empty.
    pub formats: Vec<Format>,
    /// Whether it sends speech.
    pub sends: bool,
    /// Whether it wants speech.
    pub receives: bool,
    /// Its floor control.
    pub floor: Option<FloorControl>,
    /// The order of the `m=` lines.
    pub lines: Vec<Line>,
}

/// What a description says about the protection of its speech, which is end to end (TS 33.180 7.4, 7.5).
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Security {
    /// Whether its profile is `RTP/SAVP`.
    pub is_savp: bool,
    /// The value of `a=key-mgmt`, which carries a private call's key (RFC 4567).
    pub key_management: Option<String>,
}

impl Security {
    /// `RTP/SAVP`, perhaps with a key.
    pub fn savp(key_management: Option<String>) -> Self {
        Self { is_savp: true, key_management }
    }

    /// Whether the speech is SRTP. Some clients send that under `RTP/AVP`.
    pub fn is_protected(&self) -> bool {
        self.is_savp || self.key_management.is_some()
    }

    fn profile(&self) -> &'static str {
        if self.is_savp { "RTP/SAVP" } else { "RTP/AVP" }
    }
}

fn attribute<'a>(media: &'a sdp_types::Media, name: &str, format: &str) -> Option<&'a str> {
    let named = media.attributes.iter().filter(|attribute| attribute.attribute.eq_ignore_ascii_case(name));
    named
        .filter_map(|attribute| attribute.value.as_deref()?.trim().split_once([' ', '\t']))
        .find(|(of, _)| of.eq_ignore_ascii_case(format))
        .map(|(_, value)| value.trim())
}

/// The value of an fmtp parameter; empty if it has none.
fn parameter<'a>(fmtp: &'a str, name: &str) -> Option<&'a str> {
    let pieces = fmtp.split(';').map(|piece| piece.split_once('=').unwrap_or((piece, "")));
    pieces.filter(|(other, _)| other.trim().eq_ignore_ascii_case(name)).map(|(_, value)| value.trim()).next()
}

fn formats(media: &sdp_types::Media) -> Vec<Format> {
    let format = |number: &str| {
        let codec = attribute(media, "rtpmap", number)?.to_ascii_uppercase();
        let fmtp = attribute(media, "fmtp", number).unwrap_or_default();
        let is_on = |name| parameter(fmtp, name).is_some_and(|value| value != "0");
        // These change the payload, which is relayed untouched.
        let is_plain = !["crc", "robust-sorting", "interleaving"].into_iter().any(is_on);
        let modes = parameter(fmtp, "mode-set")
            .unwrap_or_default()
            .split(',')
            .filter_map(|mode| mode.trim().parse::<u8>().ok());
        (is_plain && matches!(codec.as_str(), "AMR-WB/16000" | "AMR-WB/16000/1")).then_some(Format {
            payload_type: number.parse().ok().filter(|number| *number < 128)?,
            octet_aligned: is_on("octet-align"),
            modes: modes.filter(|mode| *mode <= 8).fold(0, |modes, mode| modes | 1 << mode),
        })
    };
    media.fmt.split_whitespace().take(MAX_FORMATS).filter_map(format).collect()
}

/// It echoes the offer's line, as far as that leaves the answer readable.
fn declined(media: &sdp_types::Media) -> Line {
    let [kind, protocol, formats] = [&media.media, &media.proto, &media.fmt].map(|field| {
        let visible = field.replace(|character: char| !matches!(character, ' '..='~'), "");
        if visible.trim().is_empty() { "-".into() } else { visible.trim().to_owned() }
    });
    Line::Declined(format!("{kind} 0 {protocol} {formats}"))
}

impl Description {
    /// A description with one speech format, and perhaps floor control.
    pub fn new(audio: SocketAddr, format: Format, floor: Option<FloorControl>) -> Self {
        let lines = [Line::Speech].into_iter().chain(floor.as_ref().map(|_| Line::Floor)).collect();
        Self { audio, formats: vec![format], sends: true, receives: true, floor, lines }
    }

    /// Reads an offer or an answer with `RTP/AVP`. Unknown parameters, codecs and streams are passed over.
    pub fn parse(text: &[u8]) -> Result<Self, SdpError> {
        Self::parse_profile(text, Security::default()).map(|(description, _)| description)
    }

    /// The same, but if there is no such stream, it takes one with `RTP/SAVP`.
    pub fn parse_with_security(text: &[u8]) -> Result<(Self, Security), SdpError> {
        Self::parse_profile(text, Security::default())
            .or_else(|error| Self::parse_profile(text, Security::savp(None)).or(Err(error)))
    }

    fn parse_profile(text: &[u8], mut security: Security) -> Result<(Self, Security), SdpError> {
        if text.len() > MAX_SIZE {
            return Err(error(format_args!("it is larger than {MAX_SIZE} bytes")));
        }
        // The parser refuses lines that it does not know, and only these matter.
        let text = String::from_utf8_lossy(text);
        let lines = text
            .lines()
            .map(str::trim)
            .filter(|line| ["v=", "c=", "m=", "a="].iter().any(|kind| line.starts_with(kind)));
        let session = sdp_types::Session::parse(lines.flat_map(|line| [line, "\r\n"]).collect::<String>().as_bytes())
            .map_err(error)?;
        if session.medias.len() > MAX_STREAMS {
            return Err(error(format_args!("it has more than {MAX_STREAMS} streams")));
        }
        let (mut speech, mut floor, mut lines) = (None, None, Vec::new());
        for media in &session.medias {
            let address = || {
                let host = media
                    .connections
                    .first()
                    .or(session.connection.as_ref())
                    .map(|line| line.connection_address.trim());
                let host = host.and_then(|host| host.parse::<IpAddr>().ok()).filter(|host| !host.is_multicast());
                host.map(|host| SocketAddr::new(host.to_canonical(), media.port))
                    .ok_or_else(|| error("a stream has no unicast IP address"))
            };
            let is = |kind: &str, protocol: &str| {
                media.port != 0 && media.media.eq_ignore_ascii_case(kind) && media.proto.eq_ignore_ascii_case(protocol)
            };
            lines.push(if speech.is_none() && is("audio", security.profile()) && !formats(media).is_empty() {
                speech = Some((address()?, media));
                Line::Speech
            } else if floor.is_none() && is("application", "udp") && media.fmt.trim().eq_ignore_ascii_case("MCPTT") {
                let fmtp = attribute(media, "fmtp", "MCPTT").unwrap_or_default();
                floor = Some(FloorControl {
                    address: address()?,
                    queueing: parameter(fmtp, "mc_queueing").is_some(),
                    priority: parameter(fmtp, "mc_priority").and_then(|value| value.parse().ok()),
                    implicit_request: parameter(fmtp, "mc_implicit_request").is_some(),
                });
                Line::Floor
            } else {
                declined(media)
            });
        }
        let (audio, media) = speech.ok_or_else(|| error("no RTP/AVP stream has AMR-WB/16000"))?;
        let mut names =
            media.attributes.iter().chain(&session.attributes).map(|attribute| attribute.attribute.as_str());
        let direction =
            names.find(|name| ["sendrecv", "sendonly", "recvonly", "inactive"].contains(name)).unwrap_or("sendrecv");
        let receives = matches!(direction, "sendrecv" | "recvonly") && !audio.ip().is_unspecified();
        let keys = media
            .attributes
            .iter()
            .chain(&session.attributes)
            .filter(|it| it.attribute.eq_ignore_ascii_case("key-mgmt"));
        let is_visible = |value: &&str| value.bytes().all(|byte| matches!(byte, b' '..=b'~'));
        security.key_management =
            keys.filter_map(|it| it.value.as_deref().map(str::trim)).find(is_visible).map(Into::into);
        Ok((
            Self { audio, formats: formats(media), sends: direction.starts_with("send"), receives, floor, lines },
            security,
        ))
    }

    /// The first format whose payloads are framed in this way.
    pub fn format(&self, octet_aligned: bool) -> Option<&Format> {
        self.formats.iter().find(|format| format.octet_aligned == octet_aligned)
    }

    /// Whether its addresses are of the same family as this one. An unspecified address says nothing.
    pub fn can_reach(&self, other: IpAddr) -> bool {
        let mut own = self.floor.iter().map(|floor| floor.address.ip()).chain([self.audio.ip()]);
        own.all(|own| own.is_unspecified() || own.is_ipv4() == other.is_ipv4())
    }

    /// The answer to this offer, in the given format. It has only the floor parameters that were offered.
    pub fn answer(&self, audio: SocketAddr, floor_port: u16, format: Format) -> Self {
        let floor = self
            .floor
            .clone()
            .map(|offered| FloorControl { address: SocketAddr::new(audio.ip(), floor_port), ..offered });
        Self {
            audio,
            formats: vec![format],
            sends: self.receives,
            receives: self.sends,
            floor,
            lines: self.lines.clone(),
        }
    }

    /// The body as it is sent. `version` must rise whenever the description of the session changes.
    pub fn to_sdp(&self, session: u32, version: u32) -> String {
        self.to_sdp_with(&Security::default(), session, version)
    }

    /// The same, for speech that may be protected.
    pub fn to_sdp_with(&self, security: &Security, session: u32, version: u32) -> String {
        let host = format!("IN {} {}", if self.audio.is_ipv4() { "IP4" } else { "IP6" }, self.audio.ip());
        let mut out = format!("v=0\r\no=- {session} {version} {host}\r\ns=-\r\nc={host}\r\nt=0 0\r\n");
        for line in &self.lines {
            let _ = match (line, &self.floor) {
                (Line::Speech, _) => self.write_speech(security, &mut out),
                (Line::Floor, Some(floor)) => write_floor(floor, &mut out),
                (Line::Floor, None) => write!(out, "m=application 0 udp MCPTT\r\n"),
                (Line::Declined(line), _) => write!(out, "m={line}\r\n"),
            };
        }
        out
    }

    fn write_speech(&self, security: &Security, out: &mut String) -> std::fmt::Result {
        let numbers: Vec<String> = self.formats.iter().map(|format| format.payload_type.to_string()).collect();
        write!(out, "m=audio {} {} {}\r\ni=speech\r\n", self.audio.port(), security.profile(), numbers.join(" "))?;
        if let Some(key) = &security.key_management {
            write!(out, "a=key-mgmt:{key}\r\n")?;
        }
        for Format { payload_type, octet_aligned, modes } in &self.formats {
            write!(out, "a=rtpmap:{payload_type} AMR-WB/16000/1\r\na=fmtp:{payload_type} ")?;
            let modes: Vec<String> =
                (0..=8).filter(|mode| modes & 1 << mode != 0).map(|mode| mode.to_string()).collect();
            if !modes.is_empty() {
                write!(out, "mode-set={};", modes.join(","))?;
            }
            write!(
                out,
                "{}mode-change-capability=2;max-red=0\r\n",
                if *octet_aligned { "octet-align=1;" } else { "" }
            )?;
        }
        let direction =
            [["inactive", "recvonly"], ["sendonly", "sendrecv"]][usize::from(self.sends)][usize::from(self.receives)];
        write!(out, "a=ptime:20\r\na=maxptime:240\r\na={direction}\r\n")
    }
}

fn write_floor(floor: &FloorControl, out: &mut String) -> std::fmt::Result {
    write!(out, "m=application {} udp MCPTT\r\n", floor.address.port())?;
    let parameters = [
        floor.queueing.then(|| "mc_queueing".to_owned()),
        floor.priority.map(|priority| format!("mc_priority={priority}")),
        floor.implicit_request.then(|| "mc_implicit_request".to_owned()),
    ];
    match parameters.into_iter().flatten().collect::<Vec<_>>().join(";") {
        parameters if parameters.is_empty() => Ok(()),
        parameters => write!(out, "a=fmtp:MCPTT {parameters}\r\n"),
    }
}

/// Another's SDP, with its speech and its floor control at these addresses, and all else as it is.
pub fn readdressed(text: &[u8], audio: SocketAddr, floor: SocketAddr) -> Result<Vec<u8>, SdpError> {
    let mut streams = Description::parse_with_security(text)?.0.lines.into_iter();
    let (mut out, mut moved_to, mut connection) = (String::new(), None, String::new());
    for line in String::from_utf8_lossy(text).lines().map(str::trim).filter(|line| !line.is_empty()) {
        // RFC 8866 section 5: only `i=` stands between `m=` and `c=`.
        if !line.starts_with("i=") {
            out.push_str(&std::mem::take(&mut connection));
        }
        if line.starts_with("m=") {
            moved_to = match streams.next() {
                Some(Line::Speech) => Some(audio),
                Some(Line::Floor) => Some(floor),
                _ => None,
            };
        }
        match moved_to {
            Some(to) if line.starts_with("m=") => {
                let (port, mut words) = (to.port().to_string(), Vec::from_iter(line.split_whitespace()));
                words.iter_mut().skip(1).take(1).for_each(|word| *word = &port);
                out.extend([&words.join(" "), "\r\n"]);
                connection = format!("c=IN {} {}\r\n", if to.is_ipv4() { "IP4" } else { "IP6" }, to.ip());
            }
            Some(_) if line.starts_with("c=") || line.starts_with("a=rtcp:") => {}
            _ => out.extend([line, "\r\n"]),
        }
    }
    Ok((out + &connection).into_bytes())
}
