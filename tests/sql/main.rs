//! Checks all SQL in the product against the schema, and against the owners of its tables.

mod source;

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use sqlx::{AssertSqlSafe, Connection, Executor, PgConnection, SqlSafeStr};
use tocsin::local::Postgres;

use crate::source::{Sql, files, squeezed, top};

/// Whether a statement holds the text. What stands in braces is filled in by `format!`, and may be anything.
fn holds(statement: &str, text: &str) -> bool {
    let mut pieces =
        text.split('{').enumerate().map(|(n, it)| it.split_once('}').filter(|_| n > 0).map_or(it, |it| it.1));
    let rest = |rest: &'_ str, piece: &str| Some(rest.find(piece.trim())? + piece.trim().len());
    pieces.try_fold(0, |at, piece| Some(at + rest(&statement[at..], piece)?)).is_some()
}

/// Many statements are put together from pieces, or take their types from what is bound to them. So each piece must
/// either be prepared here as it is, or have been part of a statement that PostgreSQL ran for a system test.
#[tokio::test]
async fn every_statement_fits_the_schema() {
    let kept = files(&Path::new(env!("CARGO_TARGET_TMPDIR")).join("statements"));
    let kept = Vec::from_iter(kept.iter().map(|file| fs::read_to_string(file).unwrap()));
    let run: BTreeSet<String> = kept.iter().flat_map(|text| text.split('\0')).map(squeezed).collect();
    let folder = tempfile::tempdir().unwrap();
    fs::set_permissions(folder.path(), std::os::unix::fs::PermissionsExt::from_mode(0o755)).unwrap();
    let postgres = Postgres::start(folder.path(), None).unwrap();
    let mut connection = PgConnection::connect(&postgres.url()).await.unwrap();
    tocsin_database::migrate(&mut connection).await.unwrap();

    let (all, mut unchecked) = (source::all(), Vec::new());
    assert!(all.len() > 150, "only {} pieces of SQL were found", all.len());
    for Sql { file, text } in all {
        if !run.iter().any(|statement| holds(statement, &text))
            && let Err(error) = connection.prepare(AssertSqlSafe(text.clone()).into_sql_str()).await
        {
            unchecked.push(format!("{file}: {text}\n    {error}"));
        }
    }
    assert!(unchecked.is_empty(), "no system test runs these, and they cannot be prepared:\n{}", unchecked.join("\n"));
}

/// Each table with the service that the last "Written by" comment before it names.
fn owners() -> BTreeMap<String, String> {
    let mut owners = BTreeMap::new();
    for migration in files(&top().join("migrations")) {
        let mut owner = None;
        for line in fs::read_to_string(migration).unwrap().lines() {
            if let Some((_, by)) = line.split_once("Written by ") {
                owner = by.strip_prefix("the ").and_then(|it| Some(it.split_once(" service")?.0.to_owned()));
            }
            let table = line.strip_prefix("CREATE TABLE ").and_then(|it| it.split(' ').next());
            owners.extend(table.map(String::from).zip(owner.clone()));
        }
    }
    // Every service adds to the audit trail.
    owners.remove("audit");
    owners
}

#[test]
fn only_its_owner_names_a_table() {
    let (owners, mut strangers) = (owners(), Vec::new());
    assert_eq!(owners["outbox"], "controlling");
    // One fills a database with a made-up past, and the other is the controlling function's outbox of earlier releases.
    let is_exempt = |file: &str| ["services/bench/", "shared/store/src/outbox/"].iter().any(|it| file.starts_with(it));
    for Sql { file, text } in source::all().into_iter().filter(|it| !is_exempt(&it.file)) {
        let words = Vec::from_iter(text.split(|it: char| !it.is_alphanumeric() && it != '_'));
        for pair in words.windows(2).filter(|pair| ["FROM", "JOIN", "INTO", "UPDATE", "USING"].contains(&pair[0])) {
            let owner = owners.get(pair[1]).filter(|owner| !file.starts_with(&format!("services/{owner}/")));
            strangers.extend(owner.map(|owner| format!("{file} names {}, which is {owner}'s", pair[1])));
        }
    }
    assert!(strangers.is_empty(), "{}", strangers.join("\n"));
}
