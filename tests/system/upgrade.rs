//! A database that the first release has written.

use std::fs;

use serde_json::json;
use sqlx::{Connection, PgConnection};
use tocsin_mcptt::Info;

use crate::deployment::root;
use crate::harness::*;

#[test]
fn everything_in_it_is_found_and_what_it_owes_is_delivered() {
    let (mut stack, mut core) = (Stack::bare(), Core::listen("127.0.0.1", true));
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let mut database = PgConnection::connect(&stack.settings["TOCSIN_DATABASE_URL"]).await.unwrap();
        sqlx::migrate!("../../migrations").run_to(3, &mut database).await.unwrap();
        let rows = fs::read_to_string(root().join("tests/first-release.sql")).unwrap();
        sqlx::raw_sql(sqlx::AssertSqlSafe(rows)).execute(&mut database).await.unwrap();
    });
    let tables = stack.sql("SELECT tablename::text FROM pg_tables WHERE schemaname = 'public' AND tablename !~ '^_'");
    let dump = |stack: &Stack| -> Vec<Vec<String>> {
        tables.iter().map(|table| stack.sql(&format!("SELECT to_jsonb(it)::text FROM {table} it"))).collect()
    };
    let before = dump(&stack);
    stack.succeeds(&["migrate"]);
    for (old, new) in before.iter().zip(dump(&stack)) {
        let parse = |row: &String| serde_json::from_str(row).unwrap();
        assert_eq!(old.iter().find(|row| !new.iter().any(|it| holds(&parse(it), &parse(row)))), None);
    }

    stack.set("TOCSIN_SIP_CORE", &format!("sip:{};transport=tcp", core.address));
    // Carol's position is long past.
    stack.set("TOCSIN_POSITION_MAX_AGE_SECONDS", "4000000000");
    stack.start(&["edge", "participating", "controlling", "determination", "api"]);
    core.edge = stack.sip("edge");
    let (scene, [alice, carol]) = (Scene { stack, core }, ["alice", "carol"].map(|name| id(name).to_string()));
    scene.gets(&carol, alert_of("alice"));
    scene.gets(&carol, Info::new().adhoc_alert_ind(true).criteria("near:3000"));
    scene.sees("/v1/alerts", json!({"originator": id("bob"), "state": "cancelled", "delivered": null}));
    scene.sees("/v1/alerts", json!({"group": group("crew"), "state": "active", "in_emergency": true}));
    scene.sees("/v1/adhoc-groups", json!({"criteria": "near:3000", "members": [carol]}));
    scene.sees("/v1/users?q=carol", json!({"role": "medic", "max_affiliations": 4}));
    assert_eq!(["users", "groups", "areas"].map(|list| scene.items(&format!("/v1/{list}")).len()), [4, 1, 1]);

    // The call's media replica is long gone.
    scene.core.take(&alice, "BYE", &Info::new());
    scene.send(&alice, cancel()).is_ok();
    scene.gets(&carol, cancelled_by("alice"));
}
