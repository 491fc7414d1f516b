//! The promises under faults: real processes, a history of what the clients saw, and a checker. See
//! `docs/reliability.md`.

mod alerts;
mod calls;
mod checker;
mod clients;
mod cluster;
mod database;
mod history;
mod kubernetes;
mod nemesis;
mod network;
mod rare;
mod run;
mod soak;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::sleep;
use std::time::{Duration, Instant};

use self::checker::Verdict;
use self::history::Event;
use self::nemesis::{DECK, Fault, inflict};
use self::run::Run;

/// The 32 s of Timer F, the longest back-off, and time to spare.
const LOST_AFTER: Duration = Duration::from_secs(60);

fn variable<T: std::str::FromStr>(name: &str) -> Option<T> {
    Some(std::env::var(name).ok()?.parse().unwrap_or_else(|_| panic!("{name} cannot be read")))
}

/// Without `FAULTS`, each kind of fault comes once. `ONLY` keeps the kinds that start with it, and leaves members
/// in coverage and datagrams undisturbed meanwhile, so that the waits are the faults' own.
#[test]
fn no_accepted_alert_is_lost_and_none_follows_its_cancellation() {
    let (count, only) = (variable::<usize>("FAULTS"), variable::<String>("ONLY"));
    let mut deck: Vec<Fault> = DECK.into();
    deck.retain(|fault| format!("{fault:?}").starts_with(only.as_deref().unwrap_or_default()));
    assert!(!deck.is_empty(), "ONLY names no kind of fault; they are {DECK:?}");
    assert_ne!(count, Some(0), "a run without faults shows nothing");
    if count.is_none() {
        deck.dedup();
    }
    let mut run = Run::start(variable("SEED").unwrap_or(1), variable("TEAMS").unwrap_or(2), LOST_AFTER);
    run.clients.out_of_coverage.store(if only.is_some() { 0 } else { 1 }, Relaxed);
    let (started, mut inflicted) = (Instant::now(), Vec::new());
    for number in 0..count.unwrap_or(deck.len()) {
        if number % deck.len() == 0 {
            run.random.shuffle(&mut deck);
        }
        sleep(Duration::from_millis(run.random.u64(300..1500)));
        let (fault, began) = (deck[number % deck.len()], Instant::now());
        run.cluster.is_stormy.store(only.is_none() && run.random.u8(..4) == 0, Relaxed);
        let is_of_database = fault == Fault::PromoteStandby || format!("{fault:?}").ends_with("Postgres");
        run.clients.history.record(Event::DatabaseAway(is_of_database));
        let victim = inflict(fault, &mut run.cluster, run.random.fork());
        run.clients.history.record(Event::DatabaseAway(false));
        println!(
            "{:.2} s to {:.2} s: {fault:?} {victim}",
            (began - started).as_secs_f64(),
            started.elapsed().as_secs_f64()
        );
        let service = victim.split('-').next().filter(|_| fault == Fault::KillReplica).unwrap_or_default();
        inflicted.push((format!("{fault:?} {service}"), began..Instant::now()));
    }
    run.cluster.is_stormy.store(false, Relaxed);
    // A short run waits out a lease and an attempt, and a long one Timer F too.
    let verdict = run.finish(Duration::from_secs(if count.is_some() { 40 } else { 6 }));
    show_waits(&verdict, &inflicted);
    show_slowest(&verdict, started);
    verdict.is_clean();
    let count_in = |name: &str| run.cluster.stack.log(name).matches("kept in JetStream").count();
    let kept = count_in("controlling") + count_in("controlling-2");
    println!("{kept} alerts went through JetStream, and overtook {} earlier cancellations", verdict.late_cancellations);
    let has_lost_primary = inflicted.iter().any(|(name, _)| name.starts_with("PromoteStandby"));
    assert!(kept > 0 || !has_lost_primary || std::env::var_os("EARLIER_BINARY").is_some());
}

/// A wait is put down to the fault during which, or up to 0.2 s before which, it began.
fn show_waits(verdict: &Verdict, inflicted: &[(String, Range<Instant>)]) {
    let kinds = [&verdict.acceptances, &verdict.alert_deliveries, &verdict.deliveries, &verdict.silences];
    let mut longest: BTreeMap<&str, (usize, [f64; 4])> = BTreeMap::new();
    for (name, during) in inflicted {
        let (count, seconds) = longest.entry(name).or_default();
        *count += 1;
        for (seconds, waits) in seconds.iter_mut().zip(kinds) {
            let own = waits
                .iter()
                .filter(|wait| (during.start - Duration::from_millis(200)..during.end).contains(&wait.start));
            *seconds = own.map(|wait| (wait.end - wait.start.max(during.start)).as_secs_f64()).fold(*seconds, f64::max);
        }
    }
    println!("The longest waits, in seconds: for a 200; from there for an alert, and for it or its end; for speech");
    longest.iter().for_each(|(name, (count, seconds))| println!("{count:4} {name:26} {seconds:5.1?}"));
}

fn show_slowest(verdict: &Verdict, started: Instant) {
    let mut slow = verdict.slow.clone();
    slow.sort_by_key(|(wait, _)| std::cmp::Reverse(wait.end - wait.start));
    println!("{} of {} waits for a member were over 3 s", slow.len(), verdict.deliveries.len());
    for (wait, what) in slow.iter().take(20) {
        println!(
            "{:.2} s to {:.2} s: {what}",
            (wait.start - started).as_secs_f64(),
            (wait.end - started).as_secs_f64()
        );
    }
}

/// Has a trigger spoil some of the database's rows, and runs until the checker notices.
fn plant_a_bug(trigger: &str, body: &str, out_of_coverage: u32, is_found: fn(&Verdict) -> bool) {
    let run = Run::start(1, 2, Duration::from_secs(3));
    run.cluster.sql(&format!("CREATE FUNCTION bug() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN {body} END'"));
    run.cluster.sql(&format!("CREATE TRIGGER bug {trigger} FOR EACH ROW EXECUTE FUNCTION bug()"));
    run.clients.out_of_coverage.store(out_of_coverage, Relaxed);
    let mut verdicts = (0..600).map(|_| {
        sleep(Duration::from_millis(200));
        checker::check(&run.clients.history.events.lock(), run.clients.patience)
    });
    assert!(verdicts.any(|verdict| is_found(&verdict)));
}

#[test]
fn the_checker_finds_a_loss_when_the_outbox_forgets_members_who_refused() {
    let forget = "NEW.pending = NEW.pending & NEW.flying; RETURN NEW;";
    plant_a_bug("BEFORE UPDATE ON outbox", forget, 5, |verdict| {
        verdict.lost.iter().any(|it| it.contains("never heard Change"))
    });
}

#[test]
fn the_checker_finds_a_reordering_when_repeated_requests_are_not_recognised() {
    let is_found = |verdict: &Verdict| verdict.out_of_order.iter().any(|it| it.contains("stands: true"));
    plant_a_bug("BEFORE INSERT ON requests", "RETURN NULL;", 0, is_found);
}
