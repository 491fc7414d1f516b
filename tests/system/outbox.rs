//! The simulator's store and the one in PostgreSQL, driven alike.

use fastrand::Rng;
use sqlx::types::Json;
use sqlx::{Connection, Executor, PgConnection, QueryBuilder};
use tocsin_controlling::delivery::store::{INSERTED, Inserted, NewRow, Outbox, push_insert};
use tocsin_database::Pool;
use tocsin_delivery::model::{NewBatch, Store};
use tocsin_delivery::timing::{Micros, SECOND};
use tocsin_delivery::{Destination, Message, Reading, Report, Slots, Stage, Work, claim, settle};
use tocsin_mcptt::McpttId;
use uuid::Uuid;

use crate::harness::*;

/// PostgreSQL's clock cannot be moved, so its `now()` is replaced by one that reads a table.
const CLOCK: [&str; 4] = [
    "CREATE TABLE clock AS SELECT 0::bigint AS micros",
    "CREATE FUNCTION public.now() RETURNS timestamptz LANGUAGE sql STABLE RETURN (SELECT to_timestamp(micros / 1e6) FROM clock)",
    "ALTER DATABASE postgres SET search_path = public, pg_catalog",
    "ALTER TABLE outbox ALTER created_at SET DEFAULT public.now()",
];

struct Both {
    model: Store,
    outbox: Outbox,
    pool: Pool,
    now: Micros,
    random: Rng,
    sequence: i64,
    ids: Vec<Uuid>,
}

/// Revisions and the order of neighbours are each store's own.
fn comparable(reading: Option<&Reading>) -> Option<Reading> {
    let mut reading = reading?.clone();
    reading.neighbours.iter_mut().chain([&mut reading.batch]).for_each(|batch| batch.revision = 0);
    reading.neighbours.retain(|_| reading.batch.state.leased_until <= reading.now);
    reading.neighbours.sort_by_key(|batch| batch.id);
    Some(reading)
}

fn sorted(mut work: Vec<Work>) -> Vec<Work> {
    work.sort_by_key(|work| work.batch);
    work
}

impl Both {
    fn members(&mut self) -> Vec<McpttId> {
        let first = self.random.usize(..6);
        (first..8)
            .filter(|number| *number == first || self.random.bool())
            .map(|number| id(&format!("u{number}")))
            .collect()
    }

    async fn insert(&mut self) {
        let topics = [&["alert/a"][..], &["alert/b"], &["alert/a", "emergency"], &["emergency"], &[]];
        let destinations = [Destination::Own, Destination::Radio, Destination::Partner("partner.example".into())];
        let (raises, is_recall) = [(true, false), (true, false), (false, false), (false, true)][self.random.usize(..4)];
        let message = Message {
            group: group(self.random.choice(["crew", "crew", "other"]).unwrap()),
            destination: self.random.choice(destinations).unwrap(),
            topics: self.random.choice(topics).unwrap().iter().map(ToString::to_string).collect(),
            raises,
            is_recall,
            lifetime: (!raises).then_some(60 * SECOND),
        };
        self.sequence += 1;
        let (id, members) = (Uuid::from_u128(self.sequence as u128), self.members());
        // One that has been through `jsonb` has the space.
        let space = self.random.choice(["", " "]).unwrap();
        let text = if is_recall { String::new() } else { format!(r#"{{"stands":{space}{raises}}}"#) };
        let row = NewRow {
            batch: NewBatch { id, message, members, has_room: !is_recall && self.random.bool() },
            text: text.into(),
        };
        let mut query = QueryBuilder::new("WITH decided(n, group_id, version) AS (VALUES (1::bigint, ");
        query.push_bind(row.batch.message.group.as_str()).push(", ").push_bind(self.sequence).push("))");
        push_insert(&mut query, &[(1, &row)]);
        let query = query.push(format_args!(" SELECT {INSERTED}")).build_query_scalar();
        let Json(inserted): Json<Inserted> = query.fetch_one(&self.pool).await.unwrap();
        let expected = self.model.insert(vec![row.batch], self.sequence, self.now);
        assert_eq!((inserted.at, inserted.has_started.get(&id).copied()), (self.now, expected[0]));
        self.ids.push(id);
    }

    /// Claims a batch or reports on it. A write is also tried twice, and the second must fail.
    async fn step(&mut self, batch: Uuid) {
        let (expected, stored) = (self.model.read(batch, self.now), self.outbox.read(batch, true).await.unwrap());
        assert_eq!(comparable(stored.as_ref().map(|it| &it.reading)), comparable(expected.as_ref()));
        let Some((expected, stored)) = expected.zip(stored) else { return self.ids.retain(|id| *id != batch) };
        let (size, attempt) = (expected.batch.members.len(), expected.batch.state.attempt - self.random.i32(0..4) / 3);
        let mut some = || (0..size as u16).filter(|_| self.random.u8(..3) > 0).collect::<Slots>();
        let (reached, settled) = (some(), some());
        let at_next_hop = some() - reached - settled;
        let stage = self.random.choice([Stage::Running, Stage::Over]).unwrap();
        let report = Report { stage, reached, settled: settled | reached, at_next_hop, revision: self.random.u16(..3) };
        let claims = self.random.bool();
        if !claims && report.finishes(size) {
            let freed = self.outbox.remove_if_finished(batch, attempt, None).await.unwrap();
            return assert_eq!(freed.map(sorted), self.model.remove_if_finished(batch, attempt).map(sorted));
        }
        let decide = |reading: &Reading| match claims {
            true => claim(reading, &reading.batch.work()).writes,
            false => Vec::from_iter(settle(&reading.batch, attempt, &report, reading.now).write),
        };
        for _ in 0..2 {
            let is_written = self.outbox.write(&stored, decide(&stored.reading), None).await.unwrap();
            assert_eq!(is_written, self.model.write(&decide(&expected), self.now));
        }
    }

    async fn pass_time(&mut self) {
        self.now += self.random.i64(1..3 * SECOND);
        sqlx::query("UPDATE clock SET micros = $1").bind(self.now).execute(&self.pool).await.unwrap();
        if self.random.u8(..4) == 0 {
            let (edge, until) = (Uuid::from_u128(self.random.u128(..3)), self.now - self.random.i64(0..5 * SECOND));
            assert_eq!(self.outbox.check_in(edge, until).await.unwrap(), self.now);
            self.model.check_in(edge, until, self.now);
        }
    }

    async fn compare_searches(&mut self) {
        let users = self.members();
        let all = self.random.bool();
        assert_eq!(sorted(self.outbox.due(all).await.unwrap()), sorted(self.model.due(all, self.now)));
        assert_eq!(sorted(self.outbox.owed_to(&users).await.unwrap()), sorted(self.model.owed_to(&users)));
        let query =
            "SELECT batch, (extract(epoch FROM due_at) * 1e6)::bigint, bit_count(unreported) FROM doubts ORDER BY 1";
        let stored: Vec<(Uuid, Micros, i64)> = sqlx::query_as(query).fetch_all(&self.pool).await.unwrap();
        let expected = self.model.rechecks.iter().map(|(id, it)| (*id, it.due_at, it.members.len() as i64));
        assert_eq!(stored, Vec::from_iter(expected));
    }
}

#[test]
fn the_model_and_postgresql_give_the_same_answers_to_the_same_random_steps() {
    let stack = Stack::bare();
    stack.succeeds(&["migrate"]);
    CLOCK.iter().for_each(|statement| drop(stack.sql(statement)));
    let steps = async {
        let pool = stack.pool();
        let (model, outbox, random) = (Store::default(), Outbox::new(&pool), Rng::with_seed(1));
        let mut both = Both { model, outbox, pool, now: 1_800_000_000 * SECOND, random, sequence: 0, ids: Vec::new() };
        both.pass_time().await;
        for _ in 0..3000 {
            match (both.random.u8(..16), both.random.choice(both.ids.clone())) {
                (0, _) => both.pass_time().await,
                (1, _) => both.compare_searches().await,
                (2, _) | (_, None) => both.insert().await,
                (_, Some(batch)) => both.step(batch).await,
            }
        }
        assert!(
            both.model.rechecks.len() > 5 && both.ids.len() < both.sequence as usize / 2,
            "the steps have done too little"
        );
    };
    tokio::runtime::Runtime::new().unwrap().block_on(steps);
}

#[test]
fn storing_a_batch_reads_none_of_the_groups_other_alerts() {
    let stack = Stack::bare();
    stack.succeeds(&["migrate"]);
    let storing = async {
        let mut connection = PgConnection::connect(&stack.settings["TOCSIN_DATABASE_URL"]).await.unwrap();
        // As on the services' connections, the plan is made once, while the table is empty.
        connection.execute("SET plan_cache_mode = force_generic_plan; SET enable_seqscan = off; BEGIN").await.unwrap();
        for number in 0..200 {
            let message = Message {
                group: group("crew"),
                destination: Destination::Own,
                topics: vec![format!("alert/{}", number / 2)],
                raises: true,
                is_recall: false,
                lifetime: None,
            };
            let batch = NewBatch { id: Uuid::now_v7(), message, members: vec![id("bob")], has_room: true };
            let row = NewRow { batch, text: "{}".into() };
            let mut query = QueryBuilder::new("WITH decided(n, group_id, version) AS (VALUES (1::bigint, ");
            query.push_bind(row.batch.message.group.as_str()).push(", ").push_bind(i64::from(number)).push("))");
            push_insert(&mut query, &[(1, &row)]);
            query.push(format_args!(" SELECT {INSERTED}")).build().execute(&mut connection).await.unwrap();
        }
        let read =
            "SELECT sum(pg_stat_get_xact_tuples_returned(oid))::bigint FROM pg_class WHERE relname LIKE 'outbox%'";
        sqlx::query_scalar::<_, i64>(read).fetch_one(&mut connection).await.unwrap()
    };
    // Every second one has a neighbour.
    assert_eq!(tokio::runtime::Runtime::new().unwrap().block_on(storing), 100);
}
