//! An import or a sync of files, as on the command line.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Bytes;
use axum::extract::{DefaultBodyLimit, FromRequest, Multipart, Request, State};
use axum::http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use tocsin_directory::{self as directory, Change, DirectoryFile, FileError, Mapping, Mode, ReadOptions, RemovalError};
use tocsin_http::{Caller, Params, Problem};
use tokio::time::timeout;
use utoipa::{IntoParams, ToSchema};

use super::section::connect;
use crate::Api;

/// This process serves the control room meanwhile, so it takes less than the command line does.
const MAX_UPLOAD: usize = 32 << 20;
const MAX_UNPACKED: u64 = 128 << 20;
const MAX_FILES: usize = 1000;
const UPLOAD_WITHIN: Duration = Duration::from_secs(120);
const WRITE_WITHIN: Duration = Duration::from_secs(120);

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Options {
    /// List every change, and make none.
    dry_run: Option<bool>,
    /// That of files which are not Unicode, such as `windows-1252`.
    encoding: Option<String>,
    /// The properties that may name the areas of a map, separated by commas.
    name_property: Option<String>,
    /// Metres on each side of a line or a point that has no `buffer` property; 0 leaves them aside.
    buffer: Option<f64>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Force {
    /// Go ahead even if more than a fifth of the users or of the groups would be removed.
    force: Option<bool>,
}

/// The files, in order. A body of another type is taken as one file.
#[derive(ToSchema)]
pub struct Upload {
    /// Each is a sheet, a map, JSON or a 3GPP document.
    #[schema(value_type = Vec<String>, format = Binary)]
    file: Vec<(String, Bytes)>,
    /// A TOML file that says how to read the sheets.
    #[schema(value_type = Option<String>, format = Binary)]
    mapping: Option<(String, Bytes)>,
}

#[derive(Serialize, ToSchema)]
pub struct Applied {
    /// How many entries the files hold.
    #[schema(example = "400 users, 25 groups")]
    read: String,
    /// Each change of a sync or a dry run.
    differences: Vec<Difference>,
    /// What was left aside, and what is in doubt.
    notes: Vec<String>,
    /// For the dry run of a sync: why it needs `force`.
    needs_force: Option<String>,
}

/// One entry that changes.
#[derive(Serialize, ToSchema)]
pub struct Difference {
    /// `add`, `change`, `remove` or `remove_later`.
    #[schema(value_type = String)]
    action: directory::Verb,
    /// `user`, `group`, `membership`, `area`, `alias`, `partner`, `webhook` or `service`.
    kind: &'static str,
    /// For a membership, the user's.
    id: String,
    name: Option<String>,
    /// That of a membership.
    group: Option<String>,
    group_name: Option<String>,
    /// Each key that changes, or why a removal waits.
    details: Vec<String>,
}

/// Add or update the entries of some files, all or nothing
#[utoipa::path(post, path = "/v1/directory/import", operation_id = "import_files", tag = "directory", params(Options),
    request_body(content = Upload, content_type = "multipart/form-data"),
    responses((status = 200, description = "What was done", body = Applied), Problem))]
pub async fn import(
    State(service): State<Arc<Api>>,
    Extension(caller): Extension<Caller>,
    Params(options): Params<Options>,
    request: Request,
) -> Result<Json<Applied>, Problem> {
    apply(&service, &caller, options, Mode::Import, request).await.map(Json)
}

/// Import some files, and remove the users, groups, memberships or areas that they leave out
///
/// Only the kinds that the files hold are removed. If that is more than a fifth of the users or of the groups, the answer is
/// 409 unless `force` is set.
#[utoipa::path(post, path = "/v1/directory/sync", operation_id = "sync_files", tag = "directory", params(Options, Force),
    request_body(content = Upload, content_type = "multipart/form-data"),
    responses((status = 200, description = "What was done", body = Applied), Problem))]
pub async fn sync(
    State(service): State<Arc<Api>>,
    Extension(caller): Extension<Caller>,
    Params(options): Params<Options>,
    Params(Force { force }): Params<Force>,
    request: Request,
) -> Result<Json<Applied>, Problem> {
    let mode = if force == Some(true) { Mode::ForcedSync } else { Mode::Sync };
    apply(&service, &caller, options, mode, request).await.map(Json)
}

async fn apply(
    service: &Api,
    caller: &Caller,
    options: Options,
    mode: Mode,
    request: Request,
) -> Result<Applied, Problem> {
    let change = Change::new(&caller.name, "api").with_dry_run(options.dry_run == Some(true));
    // The seat also limits how many uploads are in memory.
    let (mut connection, _seat) = connect(service).await?;
    let upload = timeout(UPLOAD_WITHIN, Upload::receive(request)).await;
    let upload = upload.map_err(|_| Problem::new(408, "the files have not arrived in time"))??;
    let files =
        tokio::task::spawn_blocking(|| upload.read(options)).await?.map_err(|error| Problem::new(400, error))?;
    let report = timeout(WRITE_WITHIN, directory::apply(&mut connection, &files, mode, &change, |_, _| {})).await?;
    let report = report.map_err(|error| match error.downcast_ref() {
        Some(RemovalError::TooMany(_)) => {
            Problem::of_field(409, "force", format_args!("{error}; set it if the files are whole"))
        }
        Some(_) => Problem::new(409, error),
        None if error.is::<FileError>() => Problem::new(409, error),
        None => error.into(),
    })?;
    let difference = |directory::Difference { action, kind, id, name, group, group_name, details, .. }| Difference {
        action,
        kind,
        id,
        name,
        group,
        group_name,
        details,
    };
    Ok(Applied {
        read: report.counts(),
        differences: report.differences.into_iter().map(difference).collect(),
        notes: report.notes,
        needs_force: report.too_many,
    })
}

impl Upload {
    async fn receive(mut request: Request) -> Result<Self, Problem> {
        let [kind, length] = [CONTENT_TYPE, CONTENT_LENGTH]
            .map(|name| request.headers().get(name).and_then(|it| it.to_str().ok()).unwrap_or_default().to_lowercase());
        let problem = |status: axum::http::StatusCode, cause: &str| match status.as_u16() {
            413 => Problem::new(
                413,
                format_args!("the files are larger than {} MiB; use the command line", MAX_UPLOAD >> 20),
            ),
            _ => Problem::new(400, format_args!("the body cannot be read: {cause}")),
        };
        if length.parse().is_ok_and(|length: usize| length > MAX_UPLOAD) {
            return Err(problem(axum::http::StatusCode::PAYLOAD_TOO_LARGE, ""));
        }
        DefaultBodyLimit::max(MAX_UPLOAD).apply(&mut request);
        if !kind.starts_with("multipart/") {
            let body = Bytes::from_request(request, &()).await.map_err(|it| problem(it.status(), &it.body_text()))?;
            return Ok(Self { file: vec![("the body".into(), body)], mapping: None });
        }
        let mut form =
            Multipart::from_request(request, &()).await.map_err(|it| problem(it.status(), &it.body_text()))?;
        let mut upload = Self { file: Vec::new(), mapping: None };
        while let Some(part) = form.next_field().await.map_err(|it| problem(it.status(), &it.body_text()))? {
            let field = part.name().unwrap_or_default().to_owned();
            let name = String::from_iter(part.file_name().unwrap_or(&field).chars().take(200));
            let content = (name, part.bytes().await.map_err(|it| problem(it.status(), &it.body_text()))?);
            match field.as_str() {
                "file" if upload.file.len() < MAX_FILES => upload.file.push(content),
                "mapping" if upload.mapping.is_none() => upload.mapping = Some(content),
                _ => {
                    return Err(Problem::of_field(
                        400,
                        &field,
                        format_args!("the parts are up to {MAX_FILES} of file, and one mapping"),
                    ));
                }
            }
        }
        if upload.file.is_empty() { Err(Problem::of_field(400, "file", "it is required")) } else { Ok(upload) }
    }

    fn read(self, given: Options) -> Result<Vec<DirectoryFile>, FileError> {
        let mut options = ReadOptions::default();
        if let Some((name, content)) = &self.mapping {
            options.mapping = Mapping::parse(name, content, given.encoding.as_deref())?;
        }
        options.name_properties =
            given.name_property.iter().flat_map(|names| names.split(',')).map(String::from).collect();
        (options.encoding, options.buffer, options.max_bytes) = (given.encoding, given.buffer, MAX_UNPACKED);
        DirectoryFile::parse_all(self.file.iter().map(|(name, content)| (name.as_str(), &content[..])), &options)
    }
}
