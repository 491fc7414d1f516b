//! The delivery rules on a virtual clock, with several replicas and with faults in combination.
//!
//! A run depends only on its seed. `SEED=N` replays one, and `ALERTS=N` runs seeds until so many alerts have been raised.

mod clients;
mod edge;
mod faults;
mod replica;
mod spare;
mod world;

use tocsin_delivery::Limits;
use tocsin_delivery::timing::{MILLISECOND, SECOND};

use crate::clients::Verdict;
use crate::faults::Fault;
use crate::world::{Setup, World};

fn variable(name: &str) -> Option<u64> {
    Some(std::env::var(name).ok()?.parse().unwrap_or_else(|_| panic!("{name} is not a number")))
}

/// Alerts come and go for two minutes, among faults. Then all is well again, and delivery has to finish.
fn run_with_faults(setup: Setup, kinds: &'static [Fault]) -> Verdict {
    let mut world = World::new(setup);
    world.keep_alerting(120 * SECOND);
    world.keep_inflicting(kinds, 120 * SECOND);
    world.run_until(120 * SECOND);
    world.finish(180 * SECOND)
}

#[test]
fn no_alert_is_lost_or_follows_its_cancellation_whatever_fails() {
    let (wanted, mut all) = (variable("ALERTS").unwrap_or(10_000), Verdict::default());
    let seeds = variable("SEED").map_or(1..=u64::MAX, |seed| seed..=seed);
    for (runs, seed) in (1..).zip(seeds) {
        let verdict = run_with_faults(Setup::new(seed), Fault::ALL);
        assert!(verdict.is_clean(), "replay with SEED={seed}: {verdict:?}");
        all.add(&verdict);
        if all.alerts >= wanted {
            println!("{runs} runs: {all:?}");
            break;
        }
    }
}

#[test]
fn a_seed_gives_the_same_run_again() {
    let [one, again, other] = [7, 7, 8].map(|seed| run_with_faults(Setup::new(seed), Fault::ALL));
    assert!(one == again && one != other);
}

#[test]
fn without_check_ins_an_alert_in_a_dead_edges_stalled_connection_follows_its_cancellation() {
    let out_of_order = |trusts_silence| -> u64 {
        let run =
            |seed| run_with_faults(Setup { trusts_silence, ..Setup::new(seed) }, &[Fault::Stall, Fault::CrashEdge]);
        (1..=3).map(|seed| run(seed).out_of_order).sum()
    };
    assert!(out_of_order(true) > 0);
    assert_eq!(out_of_order(false), 0);
}

#[test]
fn while_the_store_is_down_an_alert_reaches_its_members_only_with_the_spare_stream() {
    let heard = |has_spare| {
        let mut world = World::new(Setup { has_spare, ..Setup::new(1) });
        world.inflict(Fault::StoreDown, 60 * SECOND);
        world.run_until(10 * SECOND);
        world.toggle(5, 0);
        world.run_until(11 * SECOND);
        world.clients.verdict.heard
    };
    assert_eq!([false, true].map(heard), [0, 11]);
}

#[test]
fn an_alert_from_the_spare_stream_follows_its_cancellation_unless_the_store_hears_what_is_on_its_way() {
    let out_of_order = |hands_over_blindly, seed| {
        let kinds = &[Fault::StoreDown, Fault::Stall, Fault::OutOfCoverage];
        run_with_faults(Setup { hands_over_blindly, ..Setup::new(seed) }, kinds).out_of_order
    };
    let found_at = (1..=20).find(|seed| out_of_order(true, *seed) > 0).expect("some seed finds it");
    assert!((1..=found_at.max(3)).all(|seed| out_of_order(false, seed) == 0));
}

/// Every member of a large group alerts at once, which is far more than can be sent within a lease. A second later,
/// so does one member of a small group. Gives the share of the large group's notifications that have arrived after twice
/// the time that they need, and whether the small group's had arrived within a second.
fn storm(limits: Limits, notifications_a_second: i64) -> (f64, bool) {
    const MEMBERS: usize = 400;
    let setup = Setup { groups: vec![MEMBERS, 10], limits, notifications_a_second, ..Setup::new(1) };
    let mut world = World::new(setup);
    (0..MEMBERS).for_each(|member| world.toggle(0, member));
    world.run_until(SECOND);
    world.toggle(1, 0);
    world.run_until(2 * SECOND);
    let is_small_reached = world.clients.share_in_right_state(1) == 1.0;
    world.run_until(2 * (MEMBERS * MEMBERS) as i64 * SECOND / notifications_a_second);
    (world.clients.share_in_right_state(0), is_small_reached)
}

#[test]
fn a_storm_stops_delivery_if_batches_are_claimed_whether_or_not_there_is_room() {
    let (reached, is_small_reached) =
        storm(Limits { window: 1 << 40, group_share: 1 << 40, ..Limits::default() }, 20_000);
    assert!(reached < 0.5 && !is_small_reached, "{reached}");
}

#[test]
fn a_storm_only_slows_delivery_even_if_the_window_is_too_large_for_the_senders() {
    assert_eq!(storm(Limits::default(), 20_000), (1.0, true));
    assert_eq!(storm(Limits::default(), 2000).0, 1.0);
}

#[test]
fn retries_to_silent_members_keep_to_their_budget_and_a_sign_of_life_ends_the_wait() {
    let mut world = World::new(Setup { groups: vec![30_000], ..Setup::new(1) });
    world.clients.silence_everyone();
    world.toggle(0, 0);
    world.run_until(40 * SECOND);
    let before = world.clients.verdict.requests;
    world.run_until(70 * SECOND);
    let budget = 2 * 30 * Limits::default().retries_a_second as u64;
    assert!((budget / 2..=budget).contains(&(world.clients.verdict.requests - before)));

    world.comes_back(0, 12_345);
    world.run_until(74 * SECOND + 200 * MILLISECOND);
    assert_eq!(world.clients.verdict.heard, 1);
}
