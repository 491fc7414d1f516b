//! The location body (TS 24.379 F.3), with coordinates coded as in TS 23.032.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::body::BodyError;
use crate::xml::Element;

/// The body's MIME type.
pub const CONTENT_TYPE: &str = "application/vnd.3gpp.mcptt-location-info+xml";
/// The MIME type of Release 13, which is read but not written.
pub const RELEASE_13_CONTENT_TYPE: &str = "application/vnd.3gpp.location-info+xml";
const NAMESPACE: &str = "urn:3gpp:ns:mcpttLocationInfo:1.0";
/// The largest body as it is written, in bytes. It is copied to every member of a group.
const MAX_SIZE: usize = 16 * 1024;

const SIGN: u32 = 1 << 23;
const CODES: u32 = 1 << 24;
const COORDINATE: [&str; 3] = ["Report", "CurrentLocation", "CurrentCoordinate"];

/// A point on WGS 84, exact to about two metres.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Position {
    latitude: u32,
    longitude: u32,
}

impl Position {
    /// From degrees north and east; nothing if they lie beyond ±90 and ±180.
    pub fn from_degrees(latitude: f64, longitude: f64) -> Option<Self> {
        (latitude.abs() <= 90.0 && longitude.abs() <= 180.0).then(|| Self {
            // Sign and magnitude for the latitude, but two's complement for the longitude.
            latitude: ((latitude.abs() * f64::from(SIGN) / 90.0) as u32).min(SIGN - 1)
                | if latitude < 0.0 { SIGN } else { 0 },
            longitude: (longitude * f64::from(CODES) / 360.0).floor().rem_euclid(f64::from(CODES)) as u32,
        })
    }

    /// From the two 24-bit codes; nothing if one is larger.
    pub fn from_codes(latitude: u32, longitude: u32) -> Option<Self> {
        (latitude < CODES && longitude < CODES).then_some(Self { latitude, longitude })
    }

    /// The 24-bit codes of the latitude and the longitude.
    pub fn codes(self) -> (u32, u32) {
        (self.latitude, self.longitude)
    }

    /// Degrees north, at the middle of the range that the code stands for.
    pub fn latitude(self) -> f64 {
        let magnitude = (f64::from(self.latitude % SIGN) + 0.5) * 90.0 / f64::from(SIGN);
        if self.latitude < SIGN { magnitude } else { -magnitude }
    }

    /// Degrees east, at the middle of the range that the code stands for.
    pub fn longitude(self) -> f64 {
        let east = (f64::from(self.longitude) + 0.5) * 360.0 / f64::from(CODES);
        if east < 180.0 { east } else { east - 360.0 }
    }
}

/// `LATITUDE,LONGITUDE` in degrees.
impl FromStr for Position {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let degrees = |text: &str| text.trim().parse::<f64>().ok();
        let (latitude, longitude) = text
            .split_once(',')
            .and_then(|(latitude, longitude)| degrees(latitude).zip(degrees(longitude)))
            .ok_or("expected LATITUDE,LONGITUDE in degrees, such as 48.8584,2.2945")?;
        Self::from_degrees(latitude, longitude).ok_or("the latitude lies within ±90 and the longitude within ±180")
    }
}

impl fmt::Display for Position {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{:.4},{:.4}", self.latitude(), self.longitude())
    }
}

/// A location body. Whatever else a report holds, such as cells and altitude, is kept and passed on.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Location {
    root: Element,
    position: Option<Position>,
}

impl Location {
    /// The report that goes with an emergency alert.
    pub fn emergency_report(position: Position) -> Self {
        let [report, location, coordinate] = COORDINATE.map(|name| Element::new(NAMESPACE, name));
        let coordinate = coordinate
            .with_child(axis("longitude", position.longitude))
            .with_child(axis("latitude", position.latitude));
        let report = report.with_attribute("ReportType", "Emergency").with_child(location.with_child(coordinate));
        Self { root: Element::new(NAMESPACE, "location-info").with_child(report), position: Some(position) }
    }

    /// Reads a body, and brings its namespace and its coordinates into the newest form.
    pub fn parse(document: &[u8]) -> Result<Self, BodyError> {
        let malformed = |cause: &dyn fmt::Display| BodyError::Malformed(format!("location-info: {cause}"));
        let mut root = Element::parse(document).map_err(|error| malformed(&error))?;
        if root.name != "location-info" {
            return Err(malformed(&"the root element is not <location-info>"));
        }
        root.adopt(NAMESPACE);
        let coordinate = COORDINATE
            .iter()
            .try_fold(&mut root, |element, name| element.children.iter_mut().find(|child| child.name == *name));
        let position = coordinate.map(rewrite_coordinate).transpose()?;
        let location = Self { root, position };
        let written = location.to_xml();
        if written.len() > MAX_SIZE {
            return Err(malformed(&format_args!("it is larger than {MAX_SIZE} bytes")));
        }
        // What is accepted here is stored with an alert, and has to open again.
        if written.as_bytes() != document && Element::parse(written.as_bytes()).as_ref() != Ok(&location.root) {
            return Err(malformed(&"it cannot be copied faithfully"));
        }
        Ok(location)
    }

    /// Where the report says its sender is. A report may name only a cell.
    pub fn position(&self) -> Option<Position> {
        self.position
    }

    /// The body as it is sent.
    pub fn to_xml(&self) -> String {
        self.root.to_document()
    }
}

fn axis(name: &str, code: u32) -> Element {
    let value = Element::new(NAMESPACE, "threebytes").with_text(code);
    Element::new(NAMESPACE, name).with_attribute("type", "Normal").with_child(value)
}

fn rewrite_coordinate(coordinate: &mut Element) -> Result<Position, BodyError> {
    let code = |name: &str| match coordinate.child(name) {
        Some(element) if element.is_encrypted() => Err(BodyError::Encrypted),
        element => element
            .and_then(|element| element.value().parse::<u32>().ok())
            .filter(|code| *code < CODES)
            .ok_or_else(|| BodyError::Malformed(format!("location-info: <{name}> is not a 24-bit number"))),
    };
    let position = Position { latitude: code("latitude")?, longitude: code("longitude")? };
    coordinate.children.retain(|child| !matches!(child.name.as_str(), "latitude" | "longitude"));
    coordinate.children.splice(..0, [axis("longitude", position.longitude), axis("latitude", position.latitude)]);
    Ok(position)
}

crate::body::serialise_as_xml!(Location);
