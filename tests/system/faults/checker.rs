//! Judges a history. It knows nothing of the servers.

use std::collections::HashMap;
use std::fmt;
use std::ops::Range;
use std::time::{Duration, Instant};

use super::history::{Change, Event};

const SLOW: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct Verdict {
    alerts: usize,
    notifications: usize,
    repeats: usize,
    /// Changes that the next one took the place of before a member had heard them.
    overtaken: usize,
    calls: usize,
    dropped_calls: usize,
    failed_calls: usize,
    /// A change that stood for as long as the patience and was not heard, or a member left showing an alert.
    pub lost: Vec<String>,
    /// A change that came after a later one.
    pub out_of_order: Vec<String>,
    /// Wrongful refusals, and calls that stayed mute.
    pub other: Vec<String>,
    /// From each change's request to its 200, and from there to each member.
    pub acceptances: Vec<Range<Instant>>,
    pub deliveries: Vec<Range<Instant>>,
    /// Cancellations that were on their way when PostgreSQL failed, and that a new alert from JetStream has overtaken.
    pub late_cancellations: usize,
    /// Those of them for an alert, and not for its end.
    pub alert_deliveries: Vec<Range<Instant>>,
    /// The slow ones among those, each with who waited for what.
    pub slow: Vec<(Range<Instant>, String)>,
    pub silences: Vec<Range<Instant>>,
}

#[derive(Default)]
struct Member {
    latest: Option<Change>,
    highest_step: Option<u32>,
    owed: Option<(Change, Instant)>,
    /// The accepted change, until the next is asked for.
    due: Option<Change>,
}

pub fn check(events: &[(Instant, Event)], patience: Duration) -> Verdict {
    let (mut verdict, mut topics) =
        (Verdict::default(), HashMap::<&str, (Option<Instant>, HashMap<&str, Member>)>::new());
    let seconds = |at: Instant| (at - events[0].0).as_secs_f64();
    let mut is_database_away = false;
    for (now, event) in events {
        match event {
            Event::DatabaseAway(is_away) => is_database_away = *is_away,
            Event::Asked { topic } => {
                let (asked, members) = topics.entry(topic).or_default();
                *asked = Some(*now);
                for (name, member) in members {
                    member.due = None;
                    match member.owed.take() {
                        Some((change, since)) if *now - since >= patience => verdict
                            .lost
                            .push(format!("{name} never heard {change:?} of {topic}, from {:.2} s", seconds(since))),
                        owed => verdict.overtaken += usize::from(owed.is_some()),
                    }
                }
            }
            Event::Accepted { topic, change, members: names, is_new_alert } => {
                verdict.alerts += usize::from(*is_new_alert);
                let (asked, members) = topics.entry(topic).or_default();
                verdict.acceptances.extend(asked.map(|asked| asked..*now));
                for name in names {
                    let member = members.entry(name).or_default();
                    member.due = Some(*change).filter(|change| change.step.is_some());
                    member.owed = (!member.latest.is_some_and(|it| it.agrees_with(*change))).then_some((*change, *now));
                }
            }
            Event::Heard { topic, change, member: name } | Event::HeardEarly { topic, change, member: name } => {
                let member = topics.entry(topic).or_default().1.entry(name).or_default();
                verdict.notifications += 1;
                let is_undone = member.due.is_some_and(|due| member.latest == Some(due) && due.stands != change.stands);
                verdict.repeats +=
                    usize::from(member.latest.replace(*change).is_some_and(|it| it.agrees_with(*change)));
                let is_late = is_undone || (change.step.is_some() && change.step < member.highest_step);
                let shows_alert = member.highest_step.is_some_and(|step| Change::at(step).stands);
                if is_late && is_database_away && shows_alert && !change.stands {
                    // It is lost unless the member is sent that alert again.
                    verdict.late_cancellations += 1;
                    member.owed = member.owed.or(member.due.filter(|due| due.stands).map(|due| (due, *now)));
                } else if is_late {
                    let (later, at) = (member.highest_step, seconds(*now));
                    verdict
                        .out_of_order
                        .push(format!("{name} heard {change:?} of {topic} after {later:?}, at {at:.2} s"));
                }
                match event {
                    Event::HeardEarly { .. } => member.due = None,
                    _ => member.highest_step = member.highest_step.max(change.step),
                }
                let Some((owed, since)) = member.owed.take_if(|(owed, _)| owed.agrees_with(*change)) else { continue };
                verdict.deliveries.push(since..*now);
                verdict.alert_deliveries.extend(owed.stands.then_some(since..*now));
                if *now - since > SLOW {
                    verdict.slow.push((since..*now, format!("{name} for {owed:?} of {topic}")));
                }
            }
            Event::Refused(what) => verdict.other.push(format!("{what}, at {:.2} s", seconds(*now))),
            Event::Silence { length, is_over: true } => verdict.silences.push(*now - *length..*now),
            Event::Silence { length, .. } => {
                verdict.other.push(format!("a call was mute from {:.2} s", seconds(*now - *length)))
            }
            Event::CallFailed => verdict.failed_calls += 1,
            Event::CallEnded { by_caller } => {
                verdict.calls += 1;
                verdict.dropped_calls += usize::from(!by_caller);
            }
        }
    }
    // A run ends with every alert cancelled, and waits out its patience for that.
    for (topic, (_, members)) in topics {
        let misled =
            members.iter().filter(|(_, it)| it.owed.is_some() || it.latest.is_some_and(|change| change.stands));
        verdict.lost.extend(misled.map(|(name, _)| format!("{name} never heard the end of {topic}")));
    }
    verdict
}

impl Verdict {
    /// It also has to have had something to judge.
    #[track_caller]
    pub fn is_clean(&self) {
        let findings: Vec<_> =
            [&self.lost, &self.out_of_order, &self.other].iter().flat_map(|it| it.iter().take(20)).collect();
        assert!(findings.is_empty(), "{findings:#?}");
        assert!(self.alerts > 0 && self.notifications > self.alerts && self.calls > 2 * self.dropped_calls);
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let Self { alerts, notifications, repeats, overtaken, calls, dropped_calls, lost, out_of_order, .. } = self;
        writeln!(out, "{alerts} alerts accepted; {notifications} notifications, of which {repeats} were repeats")?;
        writeln!(
            out,
            "{} lost, {} out of order, {overtaken} overtaken by the next change",
            lost.len(),
            out_of_order.len()
        )?;
        write!(
            out,
            "{calls} calls, of which the server ended {dropped_calls}; {} more were not set up",
            self.failed_calls
        )
    }
}

#[test]
fn a_cancellation_that_nobody_asked_for_is_out_of_order() {
    let heard = |change| Event::Heard { topic: "crew".into(), change, member: "bob".into() };
    let accepted = Event::Accepted {
        topic: "crew".into(),
        change: Change::at(0),
        members: vec!["bob".into()],
        is_new_alert: true,
    };
    let events =
        [accepted, heard(Change::at(0)), heard(Change::without_step(false))].map(|event| (Instant::now(), event));
    assert_eq!([2, 3].map(|length| check(&events[..length], Duration::MAX).out_of_order.len()), [0, 1]);
}
