//! The members: what each alert's state truly is, what they show, and whether the promises have held.

use std::collections::{HashMap, HashSet};

use fastrand::Rng;
use tocsin_delivery::timing::{MILLISECOND, Micros, SECOND};
use tocsin_delivery::{Destination, Message};
use tocsin_mcptt::{GroupId, McpttId};

pub fn group_id(group: usize) -> GroupId {
    format!("sip:{group}@example.org").parse().unwrap()
}

/// Every third group is a partner's users. The radio side is left out, because no edge lies on the way there.
pub fn destination(group: usize) -> Destination {
    if group % 3 == 2 { Destination::Partner("partner.example".into()) } else { Destination::Own }
}

/// IDs sort like their numbers.
pub fn member_id(member: usize) -> McpttId {
    format!("sip:{member:06}@example.org").parse().unwrap()
}

pub fn member_number(id: &McpttId) -> usize {
    id.user().parse().unwrap()
}

/// The state of one member's alert. Odd steps raise it, and even ones cancel it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Notification {
    pub group: usize,
    pub originator: usize,
    step: u64,
}

impl Notification {
    pub fn raises(self) -> bool {
        self.step % 2 == 1
    }

    pub fn message(self) -> Message {
        Message {
            group: group_id(self.group),
            destination: destination(self.group),
            topics: vec![format!("alert/{}", self.originator)],
            raises: self.raises(),
            is_recall: false,
            lifetime: (!self.raises()).then_some(86_400 * SECOND),
        }
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Verdict {
    pub alerts: u64,
    /// Those of them that went to the spare stream.
    pub kept_in_spare: u64,
    pub faults: u64,
    /// Notifications that have got as far as the core, and those that members have taken.
    pub requests: u64,
    pub heard: u64,
    /// Alerts that a member heard after their cancellation.
    pub out_of_order: u64,
    /// The same for alerts whose holder was lost, with all that it knew. The cancellation then had to be sent again.
    pub late_alerts: u64,
    /// Cancellations that came after a newer alert, which then had to be sent again.
    pub late_cancellations: u64,
    /// Members who show the wrong state of an alert in the end.
    pub lost: u64,
    /// Whatever is still stored, waiting or reserved in the end.
    pub left_over: u64,
}

impl Verdict {
    pub fn is_clean(&self) -> bool {
        self.alerts > 0 && self.faults > 0 && self.out_of_order + self.lost + self.left_over == 0
    }

    pub fn add(&mut self, other: &Self) {
        self.alerts += other.alerts;
        self.kept_in_spare += other.kept_in_spare;
        self.late_alerts += other.late_alerts;
        self.faults += other.faults;
        self.requests += other.requests;
        self.heard += other.heard;
        self.late_cancellations += other.late_cancellations;
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Coverage {
    Good,
    /// The core answers 480.
    Refused,
    Silent,
    /// The core has to look for the client, and says that it is trying.
    Paged,
}

pub enum Reaction {
    Silence,
    Refusal,
    AnswerAfter(Micros),
    PagedFor(Micros),
}

#[derive(Clone, Copy, Default)]
struct Shown {
    last: u64,
    newest: u64,
    newest_cancellation: u64,
}

pub struct Clients {
    /// By group and member.
    pub coverage: Vec<Vec<Coverage>>,
    /// By group and originator.
    steps: HashMap<(usize, usize), u64>,
    /// By group, originator and member.
    shown: HashMap<(usize, usize, usize), Shown>,
    /// Alerts that only the spare stream has.
    unstored: HashSet<Notification>,
    /// Those that have had another holder.
    pub taken_over: HashSet<Notification>,
    pub verdict: Verdict,
}

impl Clients {
    pub fn new(sizes: &[usize]) -> Self {
        let coverage = sizes.iter().map(|size| vec![Coverage::Good; *size]).collect();
        let (steps, shown, unstored, taken_over, verdict) = Default::default();
        Self { coverage, steps, shown, unstored, taken_over, verdict }
    }

    pub fn silence_everyone(&mut self) {
        self.coverage.iter_mut().for_each(|group| group.fill(Coverage::Silent));
    }

    pub fn comes_back(&mut self, group: usize, member: usize) {
        self.coverage[group][member] = Coverage::Good;
    }

    pub fn toggle(&mut self, group: usize, originator: usize) -> Notification {
        let step = self.steps.entry((group, originator)).or_default();
        *step += 1;
        self.verdict.alerts += *step % 2;
        Notification { group, originator, step: *step }
    }

    pub fn stands(&self, group: usize, originator: usize) -> bool {
        self.steps.get(&(group, originator)).is_some_and(|step| step % 2 == 1)
    }

    pub fn raise_unstored(&mut self, group: usize, originator: usize) -> Notification {
        let alert = self.toggle(group, originator);
        self.unstored.insert(alert);
        self.verdict.kept_in_spare += 1;
        alert
    }

    pub fn store(&mut self, alert: Notification) {
        self.unstored.remove(&alert);
    }

    /// The present state of the alert that a notification is about, as the store has it.
    pub fn current(&self, about: Notification) -> Notification {
        let truly = Notification { step: self.steps[&(about.group, about.originator)], ..about };
        Notification { step: truly.step - u64::from(self.unstored.contains(&truly)), ..about }
    }

    pub fn reaction(&mut self, group: usize, member: usize, random: &mut Rng) -> Reaction {
        self.verdict.requests += 1;
        match self.coverage[group][member] {
            Coverage::Good if random.u8(..20) == 0 => Reaction::AnswerAfter(random.i64(0..600 * MILLISECOND)),
            Coverage::Good => Reaction::AnswerAfter(random.i64(MILLISECOND..15 * MILLISECOND)),
            Coverage::Refused => Reaction::Refusal,
            Coverage::Silent => Reaction::Silence,
            Coverage::Paged => Reaction::PagedFor(random.i64(0..10 * SECOND)),
        }
    }

    pub fn hears(&mut self, member: usize, heard: Notification) {
        let shown = self.shown.entry((heard.group, heard.originator, member)).or_default();
        self.verdict.heard += 1;
        match heard.raises() {
            true if self.taken_over.contains(&heard) => {
                self.verdict.late_alerts += u64::from(heard.step < shown.newest_cancellation)
            }
            true => self.verdict.out_of_order += u64::from(heard.step < shown.newest_cancellation),
            false => {
                self.verdict.late_cancellations += u64::from(heard.step < shown.newest && shown.newest % 2 == 1);
                shown.newest_cancellation = shown.newest_cancellation.max(heard.step);
            }
        }
        (shown.last, shown.newest) = (heard.step, shown.newest.max(heard.step));
    }

    /// For each alert of these groups and each of its members, whether they show what is true.
    fn rightness(&self, is_meant: impl Fn(usize) -> bool) -> impl Iterator<Item = bool> {
        self.steps.iter().filter(move |((group, _), _)| is_meant(*group)).flat_map(
            move |(&(group, originator), step)| {
                let members = (0..self.coverage[group].len()).filter(move |member| *member != originator);
                members.map(move |member| {
                    self.shown.get(&(group, originator, member)).map_or(0, |it| it.last % 2) == step % 2
                })
            },
        )
    }

    pub fn in_wrong_state(&self) -> u64 {
        self.rightness(|_| true).filter(|is_right| !is_right).count() as u64
    }

    pub fn share_in_right_state(&self, group: usize) -> f64 {
        let all: Vec<bool> = self.rightness(|other| other == group).collect();
        all.iter().filter(|is_right| **is_right).count() as f64 / all.len() as f64
    }
}
