//! The operator's street map, of which the browser reads a few bytes at a time.

use std::io::Read;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::response::{IntoResponse, Response};
use tocsin_http::Problem;
use tocsin_runtime::Settings;
use tower_http::services::ServeFile;

use crate::Api;

/// With its version.
const MAGIC: &[u8; 8] = b"PMTiles\x03";

/// A missing map must not keep the control room from its alerts, so this only warns.
pub fn check(settings: &Settings) {
    let (Some(path), mut start) = (&settings.map_file, [0; MAGIC.len()]) else { return };
    let cause = match std::fs::File::open(path).and_then(|mut file| file.read_exact(&mut start)) {
        Ok(()) if start == *MAGIC => return,
        Ok(()) => "it is not a PMTiles file of version 3".into(),
        Err(error) => error.to_string(),
    };
    tracing::warn!(path = %path.display(), cause, "cannot use TOCSIN_MAP_FILE, so the console's map has no streets");
}

/// Read the street map, or a range of it
#[utoipa::path(get, path = "/v1/map", operation_id = "get_map", tag = "console",
    responses((status = 200, description = "The PMTiles file", content_type = "application/octet-stream"),
              (status = 206, description = "The range that was asked for", content_type = "application/octet-stream"), Problem))]
pub async fn get(State(service): State<Arc<Api>>, request: Request) -> Result<Response, Problem> {
    let path = service.settings.map_file.as_ref().ok_or_else(|| Problem::new(404, "TOCSIN_MAP_FILE is not set"))?;
    match ServeFile::new(path).try_call(request).await {
        Ok(response) if response.status() != 404 => Ok(response.into_response()),
        _ => Err(Problem::new(404, "the file that TOCSIN_MAP_FILE names cannot be read")),
    }
}
