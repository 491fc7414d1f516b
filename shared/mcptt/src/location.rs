//! The location body (TS 24.379 F.3).

use std::fmt;
use std::time::Duration;

use crate::body::BodyError;
use crate::position::{CODES, Position};
use crate::xml::Element;

/// The body's MIME type.
pub const CONTENT_TYPE: &str = "application/vnd.3gpp.mcptt-location-info+xml";
/// The MIME type of Release 13, which is read but not written.
pub const RELEASE_13_CONTENT_TYPE: &str = "application/vnd.3gpp.location-info+xml";
const NAMESPACE: &str = "urn:3gpp:ns:mcpttLocationInfo:1.0";
/// The largest body as it is written, in bytes. It is copied to every member of a group.
const MAX_SIZE: usize = 16 * 1024;

const COORDINATE: [&str; 3] = ["Report", "CurrentLocation", "CurrentCoordinate"];

/// A location body. Whatever else a report holds, such as cells and altitude, is kept and passed on.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Location {
    root: Element,
    position: Option<Position>,
}

/// When a client is to report.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Triggers {
    /// So often, even when it has not moved.
    pub period: Option<Duration>,
    /// When it has moved so many metres since its last report.
    pub distance: Option<u32>,
}

impl Triggers {
    /// The triggers for an emergency: the same distance, and this period or half of the ordinary one if that is less.
    pub fn in_emergency(self, period: Duration) -> Self {
        let period = self.period.map_or(period, |ordinary| period.min(ordinary / 2));
        Self { period: Some(period.max(Duration::from_secs(1))), ..self }
    }

    /// Each trigger's ID has to be unique in the whole body.
    fn to_element(self, name: &str, id_prefix: &str) -> Element {
        let values = [
            ("PeriodicReport", self.period.map(|period| period.as_secs())),
            ("TravelledDistance", self.distance.map(u64::from)),
        ];
        let triggers = values.into_iter().filter_map(|(name, value)| {
            Some(element(name).with_attribute("TriggerId", &format!("{id_prefix}{name}")).with_text(value?))
        });
        // The schema of Release 16 wants this one even when it is empty.
        triggers.fold(element(name), Element::with_child).with_child(element("GeographicalAreaChange"))
    }
}

/// What a location body is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Purpose<'a> {
    /// A client says where it is.
    Report,
    /// The server asks for one report, which is to quote this ID.
    Request(&'a str),
    /// The server says when to report.
    Configuration(Triggers),
    /// None of these.
    Unknown,
}

fn element(name: &str) -> Element {
    Element::new(NAMESPACE, name)
}

impl Location {
    /// The report that goes with an emergency alert.
    pub fn emergency_report(position: Position) -> Self {
        Self::report_as(element("Report").with_attribute("ReportType", "Emergency"), position)
    }

    /// An ordinary report, perhaps in answer to the request of this ID.
    pub fn report(position: Position, request: Option<&str>) -> Self {
        let report = request.into_iter().fold(element("Report"), |report, id| report.with_attribute("ReportID", id));
        Self::report_as(report.with_attribute("ReportType", "NonEmergency"), position)
    }

    fn report_as(report: Element, position: Position) -> Self {
        let coordinate = axes(position).into_iter().fold(element("CurrentCoordinate"), Element::with_child);
        Self::of(report.with_child(element("CurrentLocation").with_child(coordinate)), Some(position))
            .without_false_fix()
    }

    /// Asks a client for one report (TS 24.379 13.2.3).
    pub fn request(id: &str) -> Self {
        Self::of(element("Request").with_attribute("RequestId", id), None)
    }

    /// Tells a client to report its coordinates on these triggers, and twice as often in an emergency (13.2.2).
    pub fn configuration(triggers: Triggers) -> Self {
        Self::configuration_with_emergency(triggers, triggers.period.map_or(triggers, |it| triggers.in_emergency(it)))
    }

    /// The same, with other triggers for an emergency. In one, a client does not use the ordinary triggers.
    pub fn configuration_with_emergency(triggers: Triggers, emergency: Triggers) -> Self {
        let wanted = |name: &str| {
            let interval = element("minimumIntervalLength").with_text(1);
            element(name).with_child(element("GeographicalCoordinate")).with_child(interval)
        };
        let configuration = element("Configuration")
            .with_attribute("ConfigScope", "Full")
            .with_child(wanted("NonEmergencyLocationInformation"))
            .with_child(wanted("EmergencyLocationInformation"))
            .with_child(triggers.to_element("TriggeringCriteria", ""))
            .with_child(element("anyExt").with_child(emergency.to_element("EmergencyTriggeringCriteria", "Emergency")));
        Self::of(configuration, None)
    }

    fn of(content: Element, position: Option<Position>) -> Self {
        Self { root: element("location-info").with_child(content), position }
    }

    /// What the body is for.
    pub fn purpose(&self) -> Purpose<'_> {
        let trigger = |name| {
            self.root
                .at(&["Configuration", "TriggeringCriteria", name])?
                .value()
                .parse::<u32>()
                .ok()
                .filter(|value| *value > 0)
        };
        match (self.root.child("Report"), self.root.child("Request"), self.root.child("Configuration")) {
            (Some(_), ..) => Purpose::Report,
            (_, Some(request), _) => Purpose::Request(request.attribute("RequestId").unwrap_or_default()),
            (.., Some(_)) => Purpose::Configuration(Triggers {
                period: trigger("PeriodicReport").map(|seconds| Duration::from_secs(seconds.into())),
                distance: trigger("TravelledDistance"),
            }),
            _ => Purpose::Unknown,
        }
    }

    /// Reads a body, and brings its namespace and its coordinates into the newest form.
    pub fn parse(document: &[u8]) -> Result<Self, BodyError> {
        let malformed = |cause: &dyn fmt::Display| BodyError::Malformed(format!("location-info: {cause}"));
        let mut root = Element::parse(document).map_err(|error| malformed(&error))?;
        if root.name != "location-info" {
            return Err(malformed(&"the root element is not <location-info>"));
        }
        root.adopt(NAMESPACE);
        let position = descendant(&mut root, &COORDINATE).map(rewrite_coordinate).transpose()?;
        Ok(Self { root, position }.without_false_fix())
    }

    /// Takes 0/0 out, so that nobody who is sent a copy looks for its sender in the Atlantic.
    fn without_false_fix(mut self) -> Self {
        if self.position.take_if(|position| !position.is_fix()).is_some()
            && let Some(place) = descendant(&mut self.root, &COORDINATE[..2])
        {
            place.children.retain(|child| child.name != COORDINATE[2]);
        }
        self
    }

    pub(crate) fn check_for_copying(&self) -> Result<(), BodyError> {
        let written = self.to_xml();
        let cause = match self.purpose() {
            Purpose::Report if written.len() > MAX_SIZE => format!("it is larger than {MAX_SIZE} bytes"),
            // Once it is stored with an alert, it has to open again.
            Purpose::Report if Element::parse(written.as_bytes()).as_ref() == Ok(&self.root) => return Ok(()),
            _ => "it is not a report that can be copied".into(),
        };
        Err(BodyError::Malformed(format!("location-info: {cause}")))
    }

    /// Where the report says its sender is. A report may name only a cell, or give 0/0.
    pub fn position(&self) -> Option<Position> {
        self.position
    }

    /// The body as it is sent.
    pub fn to_xml(&self) -> String {
        self.root.to_document()
    }
}

fn descendant<'a>(root: &'a mut Element, path: &[&str]) -> Option<&'a mut Element> {
    path.iter().try_fold(root, |element, name| element.children.iter_mut().find(|child| child.name == *name))
}

/// The longitude comes first.
fn axes(position: Position) -> [Element; 2] {
    let (latitude, longitude) = position.codes();
    [("longitude", longitude), ("latitude", latitude)].map(|(name, code)| {
        element(name).with_attribute("type", "Normal").with_child(element("threebytes").with_text(code))
    })
}

fn rewrite_coordinate(coordinate: &mut Element) -> Result<Position, BodyError> {
    let code = |name: &str| match coordinate.child(name) {
        Some(element) if element.is_encrypted() => Err(BodyError::Encrypted),
        element => element
            .and_then(|element| element.value().parse::<u32>().ok())
            .filter(|code| *code < CODES)
            .ok_or_else(|| BodyError::Malformed(format!("location-info: <{name}> is not a 24-bit number"))),
    };
    let position = Position::from_codes(code("latitude")?, code("longitude")?).expect("both codes have 24 bits");
    coordinate.children.retain(|child| !matches!(child.name.as_str(), "latitude" | "longitude"));
    coordinate.children.splice(..0, axes(position));
    Ok(position)
}

crate::body::serialise_as_xml!(Location);
