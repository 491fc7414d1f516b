//! The report as a page that prints. Every cell goes through `escaped`.

use tocsin_http::Place;

use super::{Membership, Sighting, Summary, word};
use crate::record::people::Named;

const HEAD: &str = r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width">
<title>Incident report</title>
<style>
  body { font: 10pt/1.35 system-ui, sans-serif; color: #000; background: #fff; margin: 1.5em; }
  h1 { font-size: 16pt; }
  h2 { font-size: 12pt; margin: 1.5em 0 0.4em; break-after: avoid; }
  table { border-collapse: collapse; width: 100%; }
  th, td { border-bottom: 1px solid #bbb; padding: 0.2em 0.8em 0.2em 0; text-align: left; vertical-align: top; }
  td { white-space: pre-wrap; overflow-wrap: break-word; unicode-bidi: isolate; }
  tr { break-inside: avoid; }
  @page { size: landscape; margin: 15mm; }
  @media print { body { margin: 0; } }
</style>
<h1>Incident report</h1>
<p>All times are UTC.</p>
"#;
pub const END: &str = "</table>\n</html>\n";

fn escaped(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;").replace('\'', "&#39;")
}

fn row<const N: usize>(cells: [&str; N]) -> String {
    format!("<tr>{}</tr>\n", cells.map(|cell| format!("<td>{}</td>", escaped(cell))).concat())
}

/// Ends the table before it, and begins the next. Its words are our own.
fn table<const N: usize>(title: &str, columns: [&str; N]) -> String {
    let columns = columns.map(|name| format!("<th scope=\"col\">{name}</th>")).concat();
    format!("</table>\n<h2>{title}</h2>\n<table>\n<thead><tr>{columns}</tr></thead>\n")
}

/// To the millisecond.
fn time(text: &str) -> String {
    text.parse::<jiff::Timestamp>().map(|time| time.strftime("%Y-%m-%d %H:%M:%S%.3f").to_string()).unwrap_or_default()
}

fn time_if(text: &Option<String>) -> String {
    text.as_deref().map(time).unwrap_or_default()
}

fn place(place: Option<Place>) -> String {
    place.map(Place::degrees).map(|[latitude, longitude]| format!("{latitude:.5}, {longitude:.5}")).unwrap_or_default()
}

fn words(name: &str) -> String {
    name.replace('_', " ")
}

fn called(id: &str, name: &Option<String>) -> String {
    name.as_ref().map_or_else(|| id.to_owned(), |name| format!("{name} ({id})"))
}

fn person(Named { user, name, role, organization }: &Named) -> String {
    let lines = [Some(called(user, name)), role.clone(), organization.clone()];
    Vec::from_iter(lines.into_iter().flatten()).join(", ")
}

pub fn beginning(Summary { alert, totals, originator, timeline, calls }: &Summary) -> String {
    let originator_told = alert.counts.originator_told_of_end.map(|is_told| match is_told {
        true => time_if(&originator.told_of_end_at),
        false => "No".into(),
    });
    let facts = [
        ("ID", Some(alert.id.to_string())),
        ("Kind", Some(words(alert.kind.as_str()))),
        ("Originator", Some(person(&originator.named))),
        ("Group", Some(called(alert.group.as_str(), &alert.group_name))),
        ("Criteria", alert.criteria.clone()),
        ("Text", alert.text.clone()),
        ("Raised", Some(time(&alert.raised_at))),
        ("Position", alert.first_position.map(Some).map(place)),
        ("Presses", (alert.presses > 1).then(|| alert.presses.to_string())),
        ("Ended", Some(alert.cancelled_at.as_deref().map_or("It still stands".into(), time))),
        ("Ended by", alert.cancelled_by.clone()),
        ("Handling", Some(alert.handling.as_str().into())),
        ("In charge", alert.handler.as_ref().map(|handler| called(handler, &alert.handler_name))),
        ("Outcome", alert.outcome.map(|outcome| outcome.as_str().into())),
        ("Owed the alert", totals.as_ref().map(|it| it.owed.to_string())),
        ("Reached", totals.as_ref().map(|it| it.reached.to_string())),
        ("Never reached", totals.as_ref().map(|it| it.never_reached.to_string())),
        ("Not told of the end", totals.as_ref().map(|it| it.not_told_of_end.to_string())),
        ("Originator told of the end", originator_told),
    ];
    let mut page = format!("{HEAD}<table>\n");
    for (name, value) in facts.iter().filter_map(|(name, value)| Some((name, value.as_ref()?))) {
        page += &format!("<tr><th scope=\"row\">{name}</th><td>{}</td></tr>\n", escaped(value));
    }
    page += &table("Timeline", ["Time", "What", "Who", "Detail", "By way of"]);
    for it in timeline {
        page += &row([&time(&it.at), &words(&it.action), &called(&it.actor, &it.actor_name), &it.described(), &it.via]);
    }
    for call in calls {
        page += &table("Call", ["Participant", "From", "Until"]);
        page.extend(call.participants.iter().map(|it| row([&it.user, &time(&it.from), &time_if(&it.until)])));
        if !call.recordings.is_empty() {
            page += &table("Recordings", ["Talker", "From", "Until", "ID"]);
            page.extend(
                call.recordings.iter().map(|it| row([&it.user, &time(&it.from), &time(&it.until), &it.id.to_string()])),
            );
        }
    }
    if !originator.track.is_empty() {
        page += &table("Where the originator was", ["Time", "Position"]);
        page.extend(originator.track.iter().map(|Sighting { at, position }| row([&time(at), &place(Some(*position))])));
    }
    page + &table(
        "Members",
        ["Member", "From", "Reached", "Left", "Told of the end", "First position", "Last position"],
    )
}

pub fn members(members: &[Membership]) -> String {
    let member = |it: &Membership| {
        let because = |time: String, cause: Option<String>| Vec::from_iter([time].into_iter().chain(cause)).join("\n");
        let came = it.step.map(|step| format!("step {step}")).or(it.joined_because.map(|cause| words(cause.as_str())));
        row([
            &person(&it.named),
            &because(time(&it.joined_at), came),
            &it.delivered_at.as_deref().map_or_else(|| words(&word(it.state)), time),
            &because(time_if(&it.left_at), it.left_because.map(|cause| words(cause.as_str()))),
            &time_if(&it.told_of_end_at),
            &place(it.position),
            &place(it.track.last().map(|last| last.position)),
        ])
    };
    members.iter().map(member).collect()
}
