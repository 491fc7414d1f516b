//! Each benchmark runs at a small size, and checks its own outcome. How fast it is does not matter here.

use std::process::Output;

use crate::harness::*;

fn run(arguments: &str) -> Output {
    let data = open_folder();
    tocsin().arg("bench").args(arguments.split(' ')).arg("--data").arg(data.path()).output().unwrap()
}

#[track_caller]
fn prints(arguments: &str, text: &str) {
    let Output { status, stdout, stderr } = run(arguments);
    let [stdout, stderr] = [stdout, stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert!(status.success() && stdout.contains(text), "{stdout}{stderr}");
}

#[test]
fn that_of_adhoc_alerts_counts_every_report() {
    prints("adhoc --users 300 --alerts 5 --matching 20 --rate 100 --seconds 2", "200 of 200");
}

#[test]
fn those_of_a_disaster_end_with_every_member_in_the_right_state() {
    prints("disaster storm --members 30 --replicas 2", "870 notifications");
    prints("disaster huge --members 300", "299 notifications");
    prints("disaster silent --members 50 --seconds 1", "cores");
}

#[test]
fn that_of_calls_counts_every_packet() {
    prints("calls --calls 2 --members 3 --seconds 2 --large 5", "400 of 400");
    prints("calls --calls 2 --members 3 --seconds 2 --large 2 --sockets", "400 of 400");
}

#[test]
fn that_of_group_alerts_takes_turns_with_kamailio() {
    prints(
        "alerts --groups 2 --members 5 --beside 2 --past 10 --seconds 1 --transport udp --baseline",
        "times as fast",
    );
}

#[test]
fn those_with_protection_have_every_member_read_their_alerts() {
    prints("alerts --members 5 --seconds 1 --protected", "Notifications a second");
    prints("uploads --clients 10 --at-once 5", "10 clients have logged on");
}

#[test]
fn that_of_documents_tells_every_subscriber() {
    prints("documents --users 60 --times 1", "the service:");
}

#[test]
fn that_of_the_lists_finds_something_in_each_and_reads_a_report() {
    prints("lists --users 1000 --past 100", "The report of an alert to 1000 as html");
}

#[test]
fn that_of_the_console_times_alerts_and_clicks() {
    prints("console --incidents 5 --members 50 --times 1", "The same for the alert to 50: p50");
}

#[test]
fn that_of_a_sync_finds_every_change() {
    prints("sync --users 200 --changes 8 --exports 2", "A sync with 8 changes");
}

#[test]
fn that_of_a_flood_times_alerts() {
    prints("flood --users 100 --members 5 --times 0.5 --seconds 1", "to the last of 5 members: p50");
}

#[test]
fn it_can_be_aimed_at_a_deployment_that_has_imported_its_directory() {
    let (mut stack, members) = (Stack::prepare(&directory()), format!("127.0.0.1:{}", free_port()));
    stack.set("TOCSIN_SIP_CORE", &format!("sip:{members};transport=tcp"));
    stack.start(&["edge", "participating", "controlling"]);
    let aimed = format!("alerts --members 5 --seconds 1 --edge {} --listen {members}", stack.sip("edge"));
    assert!(String::from_utf8(run(&aimed).stderr).unwrap().contains("the answer is 404"));
    stack.import(&serde_json::from_slice(&run(&format!("{aimed} --print-directory")).stdout).unwrap());
    prints(&aimed, "Notifications a second");
    assert_eq!((stack.count("alerts") > 0, stack.count("alerts WHERE cancelled_at IS NULL")), (true, 0));
}
