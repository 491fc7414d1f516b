//! Lists, a page at a time.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use sqlx::types::Json;
use sqlx::{Postgres, QueryBuilder};
use tocsin_database::{Pool, within_deadline};
use tocsin_http::Problem;
use utoipa::{IntoParams, ToSchema};

const DEFAULT_LIMIT: u16 = 50;
const MAX_LIMIT: u16 = 1000;

#[derive(Serialize, ToSchema)]
pub struct Page<T> {
    pub items: Vec<T>,
    /// Pass it as `cursor` for the next page. Null on the last.
    pub next_cursor: Option<String>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Paging {
    /// The `next_cursor` of the page before.
    pub cursor: Option<String>,
    #[param(minimum = 1, maximum = 1000, default = 50)]
    pub limit: Option<u16>,
}

impl Paging {
    pub fn limit(&self) -> Result<usize, Problem> {
        match self.limit.unwrap_or(DEFAULT_LIMIT) {
            limit @ 1..=MAX_LIMIT => Ok(limit.into()),
            _ => Err(Problem::of_field(400, "limit", format_args!("it lies between 1 and {MAX_LIMIT}"))),
        }
    }

    pub fn cursor<T: std::str::FromStr>(&self) -> Result<Option<T>, Problem> {
        let parse =
            |text: &str| text.parse().map_err(|_| Problem::of_field(400, "cursor", "it is not one of this list"));
        self.cursor.as_deref().filter(|text| !text.is_empty()).map(parse).transpose()
    }

    /// `items` holds one more than the limit if there is a further page.
    pub fn cut<T>(&self, mut items: Vec<T>, cursor: impl Fn(&T) -> String) -> Result<Page<T>, Problem> {
        let has_more = items.len() > self.limit()?;
        items.truncate(self.limit()?);
        Ok(Page { next_cursor: items.last().filter(|_| has_more).map(cursor), items })
    }

    /// Runs a query for one JSON column, which lacks only its limit.
    pub async fn fetch<T>(
        &self,
        pool: &Pool,
        mut query: QueryBuilder<Postgres>,
        cursor: impl Fn(&T) -> String,
    ) -> Result<Page<T>, Problem>
    where
        T: DeserializeOwned + Send + Unpin + 'static,
    {
        query.push(" LIMIT ").push_bind(self.limit()? as i64 + 1);
        self.cut(rows(pool, query).await?, cursor)
    }
}

/// Runs a query for one JSON column.
pub async fn rows<T: DeserializeOwned + Send + Unpin + 'static>(
    pool: &Pool,
    mut query: QueryBuilder<Postgres>,
) -> anyhow::Result<Vec<T>> {
    let rows: Vec<Json<T>> = within_deadline(query.build_query_scalar().fetch_all(pool)).await?;
    Ok(rows.into_iter().map(|Json(row)| row).collect())
}

/// A query that starts with `text`, and goes on with a value.
pub fn query(text: &str, value: impl ToString) -> QueryBuilder<Postgres> {
    let mut query = QueryBuilder::new(text);
    query.push_bind(value.to_string());
    query
}

/// Appends `before`, and an instant that is given in microseconds of Unix time.
pub fn push_time(query: &mut QueryBuilder<Postgres>, before: &str, micros: i64) {
    query.push(before).push("timestamptz 'epoch' + ").push_bind(micros.max(0)).push(" * interval '1 microsecond'");
}
