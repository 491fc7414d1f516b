//! The report as one sheet. Its first column says what each row is, so a filter on that gives each part.

use anyhow::Result;
use tocsin_directory::as_text;
use tocsin_http::Place;

use super::{Membership, Sighting, Summary, word};
use crate::record::people::Named;

/// Spreadsheets know UTF-8 by its mark.
const HEADER: &str = "\u{FEFF}row,at,user,name,role,organization,what,text,step,delivered_at,left_at,left_because,told_of_end_at,latitude,longitude\n";

#[derive(Default)]
struct Row<'a> {
    kind: &'a str,
    at: &'a str,
    /// Their ID, name, role and organisation.
    person: [&'a str; 4],
    what: &'a str,
    text: &'a str,
    /// The columns from `step` to `told_of_end_at`.
    spell: [&'a str; 5],
    position: Option<Place>,
}

struct Sheet(csv::Writer<Vec<u8>>);

fn or_empty(text: &Option<String>) -> &str {
    text.as_deref().unwrap_or_default()
}

fn person(named: &Named) -> [&str; 4] {
    [&named.user, or_empty(&named.name), or_empty(&named.role), or_empty(&named.organization)]
}

impl Sheet {
    fn new() -> Self {
        Self(csv::Writer::from_writer(Vec::new()))
    }

    fn add(&mut self, row: Row) -> Result<()> {
        let texts = [row.kind, row.at].into_iter().chain(row.person).chain([row.what, row.text]).chain(row.spell);
        texts.map(as_text).try_for_each(|cell| self.0.write_field(&*cell))?;
        // A number stays one, also with a minus sign.
        Ok(self
            .0
            .write_record(row.position.map(|place| place.degrees().map(|it| it.to_string())).unwrap_or_default())?)
    }

    fn add_track(&mut self, named: &Named, track: &[Sighting]) -> Result<()> {
        track.iter().try_for_each(|Sighting { at, position }| {
            self.add(Row { kind: "position", at, person: person(named), position: Some(*position), ..Row::default() })
        })
    }
}

pub fn beginning() -> Vec<u8> {
    HEADER.into()
}

pub fn members(members: &[Membership]) -> Result<Vec<u8>> {
    let mut sheet = Sheet::new();
    for it in members {
        let (step, left_because) = (it.step.map(|step| step.to_string()), it.left_because.map_or("", |it| it.as_str()));
        sheet.add(Row {
            kind: "member",
            at: &it.joined_at,
            person: person(&it.named),
            what: &word(it.state),
            text: it.joined_because.map_or("", |cause| cause.as_str()),
            spell: [
                or_empty(&step),
                or_empty(&it.delivered_at),
                or_empty(&it.left_at),
                left_because,
                or_empty(&it.told_of_end_at),
            ],
            position: it.position,
        })?;
        sheet.add_track(&it.named, &it.track)?;
    }
    Ok(sheet.0.into_inner()?)
}

pub fn end(Summary { alert, originator, timeline, calls, .. }: &Summary) -> Result<Vec<u8>> {
    let mut sheet = Sheet::new();
    sheet.add(Row {
        kind: "originator",
        at: &alert.raised_at,
        person: person(&originator.named),
        what: alert.kind.as_str(),
        text: or_empty(&alert.text),
        spell: ["", "", or_empty(&alert.cancelled_at), "", or_empty(&originator.told_of_end_at)],
        position: alert.first_position,
    })?;
    sheet.add_track(&originator.named, &originator.track)?;
    for it in calls.iter().flat_map(|call| &call.participants) {
        let (person, spell) = ([&it.user, "", "", ""], ["", "", or_empty(&it.until), "", ""]);
        sheet.add(Row { kind: "participant", at: &it.from, person, spell, ..Row::default() })?;
    }
    for it in calls.iter().flat_map(|call| &call.recordings) {
        let (person, spell) = ([&it.user, "", "", ""], ["", "", &it.until, "", ""]);
        let (what, text) = (&it.id.to_string(), or_empty(&it.missing));
        sheet.add(Row { kind: "recording", at: &it.from, person, what, text, spell, ..Row::default() })?;
    }
    for entry in timeline {
        let person = [&entry.actor, or_empty(&entry.actor_name), "", ""];
        sheet.add(Row {
            kind: "timeline",
            at: &entry.at,
            person,
            what: &entry.action,
            text: &entry.described(),
            ..Row::default()
        })?;
    }
    Ok(sheet.0.into_inner()?)
}
