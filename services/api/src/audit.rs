//! The audit trail, by page and as a file.

use std::sync::Arc;

use axum::Json;
use axum::body::Body;
use axum::extract::State;
use axum::http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use axum::response::{IntoResponse, Response};
use futures_util::stream;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use sqlx::{Postgres, QueryBuilder};
use tocsin_audit::Action;
use tocsin_database::Pool;
use tocsin_directory::as_text;
use tocsin_http::{Params, Problem};
use utoipa::{IntoParams, ToSchema};
use uuid::Uuid;

use crate::Api;
use crate::page::{Page, Paging, push_time, rows};

/// A [`Record`], given its row.
pub const RECORD: &str =
    "json_build_object('id', (extract(epoch FROM at) * 1e6)::bigint || '-' || n, 'at', at, 'action', action,
    'actor', actor, 'via', via, 'subject', subject, 'alert', alert_id, 'detail', detail)";
const EXPORT_CHUNK: i64 = 2000;

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Record {
    pub id: String,
    #[schema(format = DateTime)]
    pub at: String,
    /// Later releases may add to those of the `action` parameter.
    pub action: String,
    /// A user, or for the directory the holder of a token or a login. Empty if nobody did it.
    actor: String,
    /// `sip`, `radio`, `server`, `command line`, or `api` and whose token was used.
    via: String,
    /// The group, or the entry of the directory.
    subject: String,
    pub alert: Option<Uuid>,
    detail: String,
}

/// The time in microseconds, and the number among records of one time.
pub struct Cursor(pub i64, pub i64);

impl std::str::FromStr for Cursor {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> anyhow::Result<Self> {
        let (micros, number) = text.split_once('-').unwrap_or_default();
        Ok(Self(Timestamp::from_microsecond(micros.parse()?)?.as_microsecond(), number.parse()?))
    }
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Filter {
    /// Only about this group or entry.
    subject: Option<String>,
    #[param(inline)]
    action: Option<Action>,
    /// Only from this time on.
    #[param(value_type = Option<String>, format = DateTime)]
    from: Option<Timestamp>,
    /// Only before this time.
    #[param(value_type = Option<String>, format = DateTime)]
    until: Option<Timestamp>,
}

impl Filter {
    /// The newest first, or with `is_forward` the oldest.
    fn select(&self, after: Option<Cursor>, is_forward: bool) -> QueryBuilder<Postgres> {
        let mut query = QueryBuilder::new(format!("SELECT {RECORD} FROM audit WHERE true"));
        if let Some(subject) = &self.subject {
            query.push(" AND subject = ").push_bind(subject.clone());
        }
        if let Some(action) = self.action {
            // As a constant, so that the partial index can be chosen.
            query.push(format_args!(" AND action = '{}'", serde_json::json!(action).as_str().unwrap_or_default()));
        }
        for (comparison, bound) in [(" AND at >= ", self.from), (" AND at < ", self.until)] {
            bound.into_iter().for_each(|bound| push_time(&mut query, comparison, bound.as_microsecond()));
        }
        if let Some(Cursor(micros, number)) = after {
            push_time(&mut query, if is_forward { " AND (at, n) > (" } else { " AND (at, n) < (" }, micros);
            query.push(", ").push_bind(number).push(")");
        }
        query.push(if is_forward { " ORDER BY at, n" } else { " ORDER BY at DESC, n DESC" });
        query
    }
}

/// List the audit trail, the newest first
#[utoipa::path(get, path = "/v1/audit", operation_id = "list_audit", tag = "audit", params(Filter, Paging),
    responses((status = 200, description = "A page", body = Page<Record>), Problem))]
pub async fn list(
    State(service): State<Arc<Api>>,
    Params(filter): Params<Filter>,
    Params(paging): Params<Paging>,
) -> Result<Json<Page<Record>>, Problem> {
    Ok(Json(
        paging
            .fetch(&service.pool, filter.select(paging.cursor()?, false), |record: &Record| record.id.clone())
            .await?,
    ))
}

#[derive(Clone, Copy, Default, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Format {
    #[default]
    Csv,
    Json,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Export {
    #[param(inline)]
    format: Option<Format>,
}

/// Export the audit trail, the oldest first
///
/// It is sent as it is read. If that fails half way, the connection is cut.
#[utoipa::path(get, path = "/v1/audit/export", operation_id = "export_audit", tag = "audit", params(Filter, Export),
    responses((status = 200, description = "A file", content((String = "text/csv"), (Vec<Record> = "application/json"))), Problem))]
pub async fn export(
    State(service): State<Arc<Api>>,
    Params(filter): Params<Filter>,
    Params(Export { format }): Params<Export>,
) -> Result<Response, Problem> {
    let (format, first) = (format.unwrap_or_default(), chunk(&service.pool, &filter, None).await?);
    let body = stream::try_unfold(
        (service, filter, Some(first), true),
        move |(service, filter, records, is_first)| async move {
            let Some(records) = records else { return anyhow::Ok(None) };
            let next = match records.last() {
                Some(last) => Some(chunk(&service.pool, &filter, Some(last.id.parse()?)).await?),
                None => None,
            };
            Ok(Some((write(format, &records, is_first)?, (service, filter, next, false))))
        },
    );
    let (kind, name) = match format {
        Format::Csv => ("text/csv; charset=utf-8", "attachment; filename=audit.csv"),
        Format::Json => ("application/json", "attachment; filename=audit.json"),
    };
    Ok(([(CONTENT_TYPE, kind), (CONTENT_DISPOSITION, name)], Body::from_stream(body)).into_response())
}

async fn chunk(pool: &Pool, filter: &Filter, after: Option<Cursor>) -> anyhow::Result<Vec<Record>> {
    let mut query = filter.select(after, true);
    query.push(" LIMIT ").push_bind(EXPORT_CHUNK);
    rows(pool, query).await
}

/// The last chunk is empty.
fn write(format: Format, records: &[Record], is_first: bool) -> anyhow::Result<Vec<u8>> {
    if let Format::Json = format {
        let lines = records.iter().map(serde_json::to_string).collect::<Result<Vec<_>, _>>()?.join(",\n");
        let before = if is_first {
            "["
        } else if records.is_empty() {
            ""
        } else {
            ",\n"
        };
        return Ok(format!("{before}{lines}{}", if records.is_empty() { "]\n" } else { "" }).into());
    }
    // Spreadsheets know UTF-8 by its mark.
    let mut writer = csv::Writer::from_writer(Vec::from(if is_first {
        "\u{FEFF}at,action,actor,via,subject,alert,detail\n"
    } else {
        ""
    }));
    for Record { at, action, actor, via, subject, alert, detail, .. } in records {
        let alert = alert.map(|id| id.to_string()).unwrap_or_default();
        writer
            .write_record([at, action, actor, via, subject, &alert, detail].map(|cell| as_text(cell).into_owned()))?;
    }
    Ok(writer.into_inner()?)
}
