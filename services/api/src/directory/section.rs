//! Reading and changing any section of the directory. A change is an import or a removal, with the same checks.

use std::collections::HashSet;
use std::time::Duration;

use serde::Deserialize;
use serde_json::{Value, json};
use sqlx::{Connection, PgConnection};
use tocsin_database::connect_once;
use tocsin_directory::{self as directory, Area, Change, DirectoryFile, FileError, GROUP_JSON, RemovalError};
use tocsin_http::{Caller, Problem};
use tocsin_mcptt::Uri;
use tocsin_mcptt::criteria::name_key;
use tokio::sync::SemaphorePermit;
use tokio::time::timeout;
use utoipa::IntoParams;

use crate::Api;
use crate::page::{Page, Paging, query, rows};

/// Longer than an import of 100,000 users, behind which a change may have to wait.
const CHANGE_WITHIN: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Section {
    Users,
    Groups,
    Aliases,
    Partners,
    Areas,
    Webhooks,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Search {
    /// Only those whose ID or name holds this, in any letter case.
    q: Option<String>,
}

impl Section {
    /// The table, its key, and an entry as a list shows it.
    fn table(self) -> (&'static str, &'static str, &'static str) {
        match self {
            Self::Users => ("users", "id", "profile - 'keys'"),
            Self::Groups => ("groups", "id", "document"),
            Self::Aliases => ("aliases", "id", "entry"),
            Self::Partners => ("partners", "domain", "entry - 'keys'"),
            Self::Areas => ("areas", "name", "json_build_object('name', area->'name')"),
            Self::Webhooks => ("webhooks", "id", "entry - 'secret'"),
        }
    }

    fn canonical(self, id: &str) -> Result<String, Problem> {
        Ok(match self {
            Self::Partners | Self::Webhooks => id.trim().to_lowercase(),
            Self::Areas => name_key(id),
            _ => id.parse::<Uri>().map_err(|error| Problem::of_field(400, "id", error))?.to_string(),
        })
    }

    pub async fn list(self, service: &Api, search: Search, paging: Paging) -> Result<Page<Value>, Problem> {
        let (table, key, entry) = self.table();
        let mut select = query(
            &format!("WITH found AS MATERIALIZED (SELECT {key} FROM {table} WHERE {key} > "),
            paging.cursor::<String>()?.unwrap_or_default(),
        );
        if let Some(wanted) = search.q {
            let text = match self {
                Self::Users => "search",
                Self::Groups => "lower(concat(id, ' ', document->>'name') COLLATE \"default\")",
                _ => &format!("lower({key})"),
            };
            // As a subquery, so that it is not worked out again for each row.
            select
                .push(format_args!(" AND strpos({text}, (SELECT lower("))
                .push_bind(wanted.trim().to_owned())
                .push("))) > 0");
        }
        select.push(format_args!(" ORDER BY {key} LIMIT ")).push_bind(paging.limit()? as i64 + 1);
        select.push(format_args!(
            ") SELECT json_build_array({key}, {entry}) FROM found JOIN {table} USING ({key}) ORDER BY {key}"
        ));
        let Page { items, next_cursor } =
            paging.fetch(&service.pool, select, |(id, _): &(String, Value)| id.clone()).await?;
        Ok(Page { items: items.into_iter().map(|(_, entry)| entry).collect(), next_cursor })
    }

    /// With its keys.
    async fn stored(self, service: &Api, id: &str) -> Result<Option<Value>, Problem> {
        let (table, key, _) = self.table();
        let entry = match self {
            Self::Users => "profile",
            Self::Groups => GROUP_JSON,
            Self::Aliases | Self::Partners | Self::Webhooks => "entry",
            Self::Areas => "area",
        };
        Ok(rows(&service.pool, query(&format!("SELECT {entry} FROM {table} WHERE {key} = "), self.canonical(id)?))
            .await?
            .pop())
    }

    pub async fn get(self, service: &Api, id: &str) -> Result<Value, Problem> {
        let missing = || Problem::of_field(404, "id", format_args!("{id} is not among the {}", self.table().0));
        let mut entry = self.stored(service, id).await?.ok_or_else(missing)?;
        if self == Self::Areas {
            entry = json!({"name": entry["name"], "geometry": Area::deserialize(&entry)?.to_feature()["geometry"]});
        }
        entry
            .as_object_mut()
            .into_iter()
            .for_each(|fields| fields.retain(|name, _| name != "keys" && name != "secret"));
        Ok(entry)
    }

    pub async fn put(self, service: &Api, caller: &Caller, id: &str, mut entry: Value) -> Result<Value, Problem> {
        let ((table, key, _), id) = (self.table(), &*directory::visible(id));
        match entry[key].as_str() {
            Some(own) if self.canonical(&directory::visible(own))? != self.canonical(id)? => {
                return Err(Problem::of_field(400, key, "it is not that of the route"));
            }
            Some(_) => {}
            None => entry[key] = id.into(),
        }
        let completed = async {
            self.stored(service, id).await?.into_iter().for_each(|old| keep_omitted(&mut entry, &old));
            Ok(json!({table: [entry]}))
        };
        import(service, caller, completed).await?;
        self.get(service, id).await
    }

    pub async fn remove(self, service: &Api, caller: &Caller, id: &str) -> Result<(), Problem> {
        self.get(service, id).await?;
        let ids = [match self {
            Self::Areas => format!("area:{id}"),
            Self::Webhooks => format!("webhook:{}", id.trim()),
            _ => id.to_owned(),
        }];
        let (mut connection, _seat) = connect(service).await?;
        let removed =
            timeout(CHANGE_WITHIN, directory::remove(&mut connection, &ids, &Change::new(&caller.name, "api"))).await?;
        removed.map(drop).map_err(|error| match error.downcast_ref() {
            Some(RemovalError::Unknown(_)) => Problem::of_field(404, "id", error),
            Some(_) => Problem::new(409, error),
            None => error.into(),
        })
    }
}

pub async fn connect(service: &Api) -> anyhow::Result<(PgConnection, SemaphorePermit<'_>)> {
    let seat = timeout(CHANGE_WITHIN, service.writers.acquire()).await??;
    Ok((connect_once(&service.settings).await?, seat))
}

/// Keys, protection, secrets, members, affiliations and steps stay as they are unless the new entry names them.
fn keep_omitted(entry: &mut Value, old: &Value) {
    let mut old = old.clone();
    if let Some((affiliated, members)) =
        old.get_mut("affiliated").and_then(Value::as_array_mut).zip(entry["members"].as_array())
    {
        let uri = |id: &Value| id.as_str()?.parse::<Uri>().ok();
        let members: HashSet<_> = members.iter().map(uri).collect();
        affiliated.retain(|id| members.contains(&uri(id)));
    }
    for name in ["keys", "protection", "secret", "members", "affiliated", "escalation"] {
        if entry[name].is_null() && !old[name].is_null() {
            entry[name] = old[name].take();
        }
    }
}

/// The sections are worked out once nobody else can change the directory.
pub async fn import(
    service: &Api,
    caller: &Caller,
    sections: impl Future<Output = Result<Value, Problem>>,
) -> Result<(), Problem> {
    let ((mut connection, _seat), change) = (connect(service).await?, Change::new(&caller.name, "api"));
    let importing = async {
        let mut transaction = connection.begin().await?;
        sqlx::query("SELECT FROM directory FOR UPDATE").execute(&mut *transaction).await?;
        let file = DirectoryFile::parse("the body", sections.await?.to_string().as_bytes())
            .map_err(|error| invalid(400, &error))?;
        let imported = directory::import_with(&mut transaction, &[file], &change, |_, _| {}).await;
        imported.map_err(|error| {
            error.downcast_ref().map(|conflict| invalid(409, conflict)).unwrap_or_else(|| error.into())
        })?;
        Ok(transaction.commit().await?)
    };
    timeout(CHANGE_WITHIN, importing).await?
}

/// A file's error starts with the entry, as `users[0] ("id"): `, and goes on with the field.
fn invalid(status: u16, error: &FileError) -> Problem {
    let cause =
        error.cause().split_once("\"): ").or(error.cause().split_once(": ")).map_or(error.cause(), |(_, cause)| cause);
    let is_field = |text: &str| {
        text.bytes().all(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit() || b"_[].".contains(&byte))
    };
    match cause.split_once(": ").filter(|(field, _)| is_field(field)) {
        Some((field, cause)) => Problem::of_field(status, field, cause),
        None => Problem::new(status, cause),
    }
}
