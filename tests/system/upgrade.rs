//! A database that the first release has written, and replicas of two releases side by side.

use std::fs;

use serde_json::json;
use sqlx::{Connection, PgConnection};
use tocsin_mcptt::Info;
use tocsin_store::{audit, outbox};

use crate::delivery::alert_that_bob_misses;
use crate::deployment::root;
use crate::harness::*;

#[test]
fn everything_in_the_first_releases_database_is_found_and_what_it_owes_is_delivered() {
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
    assert_eq!(scene.sees("/v1/alerts?handling=closed", json!({"outcome": null}))["originator"], id("bob").as_str());
    scene.sees("/v1/alerts?handling=new", json!({"group": group("crew"), "state": "active", "in_emergency": true}));
    scene.sees("/v1/adhoc-groups", json!({"criteria": "near:3000", "members": [carol]}));
    scene.sees("/v1/users?q=carol", json!({"role": "medic", "max_affiliations": 4}));
    assert_eq!(["users", "groups", "areas"].map(|list| scene.items(&format!("/v1/{list}")).len()), [4, 1, 1]);

    // The call's media replica is long gone.
    scene.core.take(&alice, "BYE", &Info::new());
    scene.send(&alice, cancel()).is_ok();
    scene.gets(&carol, cancelled_by("alice"));
}

#[test]
fn a_replica_of_the_last_release_and_a_new_one_keep_each_others_order() {
    let mut scene = Scene::start();
    let (runtime, topics) = (tokio::runtime::Runtime::new().unwrap(), vec![format!("alert/{}", id("alice"))]);
    let pool = runtime.block_on(async { scene.stack.pool() });
    let claims = || runtime.block_on(outbox::claim_due(&pool, &group("crew"))).unwrap();
    let bob_alone = |claim: &outbox::Claim| claim.members.iter().map(|(_, member)| member).eq([&id("bob")]);
    alert_that_bob_misses(&scene, Behaviour::Answers(480));
    until("only bob is owed it", || {
        (scene.stack.sql("SELECT sum(bit_count(pending))::text FROM outbox") == ["1"]).then_some(())
    });

    // The old one takes over the retry of the new one's row, and the cancellation waits for that attempt.
    scene.stack.kill(&["controlling"]);
    let retry = until("the retry is due", || claims().into_iter().find(bob_alone));
    let report = |is_running| {
        let (batch, attempt, nobody) = (retry.batch, retry.attempt, outbox::Bits::from_slots(retry.size, &[]));
        let outcome = outbox::Outcome {
            batch,
            attempt,
            is_running,
            reached: nobody.clone(),
            settled: nobody.clone(),
            held: nobody,
        };
        runtime.block_on(outbox::settle(&pool, &outcome)).unwrap()
    };
    scene.stack.sql(&format!("UPDATE outbox SET leased_until = now() + '1 hour' WHERE id = '{}'", retry.batch));
    scene.core.behave("bob", Behaviour::Answers(200));
    scene.stack.start(&["controlling"]);
    scene.send("alice", cancel()).is_ok();
    scene.gets("carol", cancelled_by("alice"));
    scene.nothing_more_for(&["bob"]);
    assert_eq!(report(true).wanted, [0; 0]);
    report(false);
    scene.gets("bob", cancelled_by("alice"));
    scene.outbox_drains();

    // A row as the old one writes it is delivered by the new one.
    let letter =
        outbox::Letter { topics, message: Some(retry.message.clone()), members: vec![id("carol")], lifetime: None };
    let mut query = sqlx::QueryBuilder::new("WITH decided AS (SELECT 1000::bigint AS version)");
    outbox::Plan::new(&[], vec![letter]).push_sql(&mut query, &group("crew"));
    runtime.block_on(query.push(" SELECT").build().execute(&pool)).unwrap();
    scene.gets("carol", alert_of("alice"));
}

#[test]
fn the_outbox_functions_of_earlier_releases_work_on_todays_schema() {
    let stack = Stack::bare();
    stack.succeeds(&["migrate"]);
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let (pool, crew) = (stack.pool(), group("crew"));
        for (version, text) in [(1i64, "raised"), (2, "cancelled")] {
            let reading = format!("SELECT {} FROM outbox", outbox::BATCHES_JSON);
            let reading = sqlx::query_scalar(sqlx::AssertSqlSafe(reading)).fetch_one(&pool);
            let sqlx::types::Json::<Vec<outbox::Batch>>(older) = reading.await.unwrap();
            let (topics, members) = (vec!["alert".into()], vec![id("bob")]);
            let plan = outbox::Plan::new(
                &older,
                vec![outbox::Letter { topics, message: Some(text.into()), members, lifetime: None }],
            );
            assert_eq!(plan.has_waiting(), version == 2);
            let mut query = sqlx::QueryBuilder::new("WITH decided AS (SELECT ");
            query.push_bind(version).push(" AS version)");
            plan.push_sql(&mut query, &crew);
            let entries = [audit::Entry::new(audit::Action::AlertRaised, id("alice"), "sip", &crew)];
            audit::push_sql(&mut query, &entries);
            query.push(" SELECT").build().execute(&pool).await.unwrap();
        }
        assert_eq!(outbox::hasten(&pool, Some(&[id("bob")])).await.unwrap(), []);

        let batch = sqlx::query_scalar("SELECT id FROM outbox WHERE sequence = 1").fetch_one(&pool).await.unwrap();
        let [reached, settled, held] = [&[0][..], &[0], &[]].map(|slots| outbox::Bits::from_slots(1, slots));
        let outcome = outbox::Outcome { batch, attempt: 1, is_running: false, reached, settled, held };
        assert!(outbox::settle(&pool, &outcome).await.unwrap().frees_others);
        assert_eq!(&*outbox::claim_due(&pool, &crew).await.unwrap()[0].message, "cancelled");
    });
    assert_eq!(stack.count("audit"), 2);
}
