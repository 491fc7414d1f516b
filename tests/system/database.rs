//! A PostgreSQL that is there, and still cannot store an alert.

use tocsin::local::Postgres;

use crate::harness::*;

const NOT_WRITABLE: &str = "waiting for a PostgreSQL that takes writes\n";
const SESSIONS: &str = "pg_stat_activity WHERE application_name = 'tocsin'";

impl Scene {
    #[track_caller]
    fn readiness_becomes(&self, text: &str) {
        for service in ["participating", "controlling"] {
            until(text, || (self.stack.http(service, "/readyz").1 == text).then_some(()));
        }
    }

    #[track_caller]
    pub fn alerts_go_out_again(&self) {
        self.readiness_becomes("ready\n");
        until("an alert is accepted", || (self.send("alice", raise()).status == 200).then_some(()));
        self.gets("bob", alert_of("alice"));
    }
}

/// For the sessions that begin from now on. Those of Tocsin are ended.
pub fn set_read_only(url: &str, is_read_only: bool) {
    let url = format!("{url}?options=-c%20default_transaction_read_only%3Doff");
    sql(&url, &format!("ALTER DATABASE postgres SET default_transaction_read_only = {is_read_only}"));
    if is_read_only {
        sql(&url, &format!("SELECT pg_terminate_backend(pid)::text FROM {SESSIONS}"));
    }
}

/// Without a name, commits wait for none.
pub fn wait_for_standby(stack: &Stack, name: &str) {
    stack.sql(&format!("ALTER SYSTEM SET synchronous_standby_names = '{name}'"));
    stack.sql("SELECT pg_reload_conf()::text");
    // It is the checkpointer that tells the sessions.
    stack.sql("CHECKPOINT");
}

#[test]
fn a_read_only_database_makes_the_services_unready_until_it_takes_writes_again() {
    let scene = Scene::start();
    set_read_only(&scene.stack.settings["TOCSIN_DATABASE_URL"], true);
    scene.readiness_becomes(NOT_WRITABLE);
    assert_eq!(scene.send("alice", raise()).status, 500);
    assert!(scene.stack.log("controlling").contains("read-only"));
    set_read_only(&scene.stack.settings["TOCSIN_DATABASE_URL"], false);
    scene.alerts_go_out_again();
}

#[test]
fn a_database_that_waits_for_its_standby_makes_the_services_unready_and_gets_no_more_sessions() {
    let scene = Scene::with(";transport=tcp", &directory(), &[("TOCSIN_DATABASE_CONNECTIONS", "2")]);
    wait_for_standby(&scene.stack, "absent");
    (0..3).for_each(|_| assert_eq!(scene.send("alice", raise()).status, 500));
    until("it is unready", || (scene.stack.http("controlling", "/readyz").0 == 503).then_some(()));
    until("abandoned sessions are gone", || (scene.stack.count(SESSIONS) <= 4).then_some(()));
    wait_for_standby(&scene.stack, "");
    scene.alerts_go_out_again();
}

#[test]
fn statements_that_were_given_up_behind_a_lock_do_not_stay_on_the_server() {
    let scene = Scene::with(";transport=tcp", &directory(), &[("TOCSIN_DATABASE_CONNECTIONS", "2")]);
    let operator = scene.stack.locks("LOCK TABLE outbox");
    (0..3).for_each(|_| assert_eq!(scene.send("alice", raise()).status, 500));
    until("abandoned sessions are gone", || (scene.stack.count(SESSIONS) <= 4).then_some(()));
    assert!(scene.stack.log("controlling").contains("PostgreSQL is not answering"));
    drop(operator);
    scene.alerts_go_out_again();
}

#[test]
fn of_the_servers_in_a_url_the_one_that_takes_writes_is_used_also_after_a_switchover() {
    let mut scene = Scene::start();
    let (first, folder) = (scene.stack.settings["TOCSIN_DATABASE_URL"].clone(), open_folder());
    scene.stack.kill(&["participating", "controlling", "postgres"]);
    copy(&scene.stack.folder().join("postgres"), folder.path());
    scene.stack.launch("postgres");
    let second = Postgres::start(folder.path(), Some(free_port())).unwrap();
    set_read_only(&first, true);
    let hosts = format!("@127.0.0.1:{},127.0.0.1:{},", free_port(), second.port());
    scene.stack.set("TOCSIN_DATABASE_URL", &format!("{}?target_session_attrs=read-write", first.replace('@', &hosts)));
    scene.stack.succeeds(&["migrate"]);
    scene.stack.start(&["participating", "controlling"]);
    let alerts = || [&first, &second.url()].map(|url| sql(url, "SELECT originator FROM alerts").len());
    scene.alerts_go_out_again();
    assert_eq!(alerts(), [0, 1]);

    set_read_only(&second.url(), true);
    set_read_only(&first, false);
    until("the other server is used", || (scene.send("bob", raise()).status == 200).then_some(()));
    assert_eq!(alerts(), [1, 1]);
}
