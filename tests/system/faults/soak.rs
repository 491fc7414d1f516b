//! The same work without faults, for long enough to show a leak.

use std::collections::BTreeMap;
use std::fs;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::cluster::{Cluster, replicas};
use super::run::Run;
use super::{LOST_AFTER, variable};

const SAMPLE_EVERY: Duration = Duration::from_secs(10);
const TABLES: [&str; 12] = [
    "alert_versions",
    "edges",
    "unannounced_ends",
    "outbox",
    "doubts",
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
    let mut queries = vec![("PostgreSQL's connections".to_owned(), "count(*) FROM pg_stat_activity".to_owned(), 10)];
    // That table fills for 15 minutes, to a size that follows the load.
    let overdue = "count(*) FROM requests WHERE accepted_at < now() - interval '17 minutes'";
    queries.push(("requests, rows that are overdue".into(), overdue.into(), 0));
    for table in TABLES {
        queries.push((format!("{table}, rows"), format!("count(*) FROM {table}"), 20));
        queries.push((format!("{table}, kB"), format!("pg_total_relation_size('{table}') / 1000"), 500));
    }
    let all = Vec::from_iter(queries.iter().map(|(_, query, _)| format!("(SELECT {query})"))).join(", ");
    let values = cluster.sql(&format!("SELECT unnest(ARRAY[{all}])::text"));
    let mut measures = Vec::from_iter(
        queries.into_iter().zip(values).map(|((name, _, noise), value)| (name, value.parse().unwrap(), noise)),
    );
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
    let started = Instant::now();
    for number in 1..=120 {
        std::thread::sleep((SAMPLE_EVERY * number).saturating_sub(started.elapsed()));
        sample(&run.cluster)
            .into_iter()
            .for_each(|(name, value, noise)| series.entry((name, noise)).or_default().push(value));
    }
    let verdict = run.finish(SAMPLE_EVERY);
    println!("The mean of each two minutes");
    let growing = series.iter().filter(|((name, noise), values)| {
        let means = Vec::from_iter(values.chunks(12).map(|chunk| chunk.iter().sum::<u64>() / 12));
        println!("{name:36} {means:6?}");
        // Tables swell and shrink between vacuums.
        let settled = *means[..5].iter().max().unwrap();
        means[9] > settled + settled / 10 + noise
    });
    assert_eq!(growing.map(|((name, _), _)| name).collect::<Vec<_>>(), Vec::<&String>::new());
    verdict.is_clean();
}
