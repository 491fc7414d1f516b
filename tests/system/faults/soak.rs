//! The same work without faults, for long enough to show a leak.

use std::collections::BTreeMap;
use std::fs;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::cluster::{Cluster, replicas};
use super::run::Run;
use super::{LOST_AFTER, variable};

const SAMPLE_EVERY: Duration = Duration::from_secs(10);
/// `requests` holds 15 minutes' worth, and so is flat only from then on.
const TABLES: [&str; 10] = [
    "outbox",
    "doubts",
    "requests",
    "group_states",
    "adhoc_groups",
    "determinations",
    "positions",
    "calls",
    "call_legs",
    "user_affiliations",
];

/// Each measure, with the growth that is only noise.
fn sample(cluster: &Cluster) -> Vec<(String, u64, u64)> {
    let mut measures = vec![("PostgreSQL's connections".into(), cluster.count("pg_stat_activity"), 10)];
    for table in TABLES {
        let kilobytes =
            cluster.sql(&format!("SELECT (pg_total_relation_size('{table}') / 1000)::text"))[0].parse().unwrap();
        measures
            .extend([(format!("{table}, rows"), cluster.count(table), 20), (format!("{table}, kB"), kilobytes, 500)]);
    }
    for name in replicas() {
        let process = format!("/proc/{}", cluster.stack.processes[&name].0.id());
        let status = fs::read_to_string(format!("{process}/status")).unwrap();
        let kilobytes = status.split_once("VmRSS:").unwrap().1.split_whitespace().next().unwrap().parse().unwrap();
        let files = fs::read_dir(format!("{process}/fd")).unwrap().count() as u64;
        measures.extend([(format!("{name}, kB"), kilobytes, 0), (format!("{name}, sockets and files"), files, 10)]);
    }
    measures
}

#[test]
#[ignore = "it takes 20 minutes"]
fn memory_connections_and_working_tables_stay_flat() {
    let mut run = Run::start(variable("SEED").unwrap_or(1), variable("TEAMS").unwrap_or(9), LOST_AFTER);
    run.clients.out_of_coverage.store(1, Relaxed);
    let mut series: BTreeMap<(String, u64), Vec<u64>> = BTreeMap::new();
    for _ in 0..120 {
        std::thread::sleep(SAMPLE_EVERY);
        sample(&run.cluster)
            .into_iter()
            .for_each(|(name, value, noise)| series.entry((name, noise)).or_default().push(value));
    }
    let verdict = run.finish(SAMPLE_EVERY);
    println!("The means of minutes 6 to 7, 11 to 12, 16 to 17, and 19 to 20");
    let growing = series.iter().filter(|((name, noise), values)| {
        let means = [30, 60, 90, 108].map(|start| values[start..start + 12].iter().sum::<u64>() / 12);
        println!("{name:40} {means:8?}");
        let settled = if name.starts_with("requests") { means[2] } else { means[0] };
        means[3] > settled + settled / 10 + noise
    });
    assert_eq!(growing.map(|((name, _), _)| name).collect::<Vec<_>>(), Vec::<&String>::new());
    verdict.is_clean();
}
