//! Query parameters that a route does not know. The request is served, and its answer names them.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use axum::body::{Body, HttpBody};
use axum::extract::{MatchedPath, Query, Request, State};
use axum::http::{HeaderValue, Method, header};
use axum::middleware::Next;
use axum::response::Response;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use serde_json::{Map, Value};
use utoipa::openapi::OpenApi;

const FIELD: &str = "Tocsin-Ignored";
const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b',').add(b'%');
/// These keep the header field short enough for any proxy.
const MAX_NAMED: usize = 8;
const MAX_NAME_CHARS: usize = 32;

/// The query parameters of each operation, by its method and path.
pub struct Known(HashMap<(Method, String), BTreeSet<String>>);

impl Known {
    pub fn of(document: &OpenApi) -> Arc<Self> {
        let mut known = HashMap::new();
        for (path, item) in &document.paths.paths {
            let operations = [
                (Method::GET, &item.get),
                (Method::POST, &item.post),
                (Method::PUT, &item.put),
                (Method::DELETE, &item.delete),
            ];
            for (method, operation) in operations.into_iter().filter_map(|(method, it)| Some((method, it.as_ref()?))) {
                let parameters = serde_json::to_value(&operation.parameters).unwrap_or_default();
                let in_query = parameters.as_array().into_iter().flatten().filter(|it| it["in"] == "query");
                let names = in_query.filter_map(|it| it["name"].as_str()).map(str::to_owned).collect();
                known.insert((method, path.clone()), names);
            }
        }
        Arc::new(Self(known))
    }

    fn others_in(&self, request: &Request) -> Option<Vec<String>> {
        request.uri().query()?;
        let path = request.extensions().get::<MatchedPath>()?.as_str().to_owned();
        let known = self.0.get(&(request.method().clone(), path))?;
        let Query(given) = Query::<Vec<(String, String)>>::try_from_uri(request.uri()).ok()?;
        let others: BTreeSet<String> =
            given.into_iter().map(|(name, _)| name).filter(|it| !known.contains(it)).collect();
        let shortened = others.iter().take(MAX_NAMED).map(|name| name.chars().take(MAX_NAME_CHARS).collect());
        (!others.is_empty()).then(|| shortened.collect())
    }
}

/// Names them in a header field and, if the answer is a JSON object, also in its `ignored`.
pub async fn name(State(known): State<Arc<Known>>, request: Request, next: Next) -> Response {
    let others = known.others_in(&request);
    let response = next.run(request).await;
    let Some(others) = others else { return response };
    let (mut head, body) = response.into_parts();
    let escaped: Vec<String> = others.iter().map(|name| utf8_percent_encode(name, ESCAPED).to_string()).collect();
    HeaderValue::try_from(escaped.join(", ")).into_iter().for_each(|value| _ = head.headers.insert(FIELD, value));
    let is_json = head.headers.get(header::CONTENT_TYPE).is_some_and(|it| it == "application/json");
    // A stream has no known length, and is not held up.
    if !is_json || body.size_hint().exact().is_none() {
        return Response::from_parts(head, body);
    }
    let bytes = axum::body::to_bytes(body, usize::MAX).await.unwrap_or_default();
    let Ok(mut object) = serde_json::from_slice::<Map<String, Value>>(&bytes) else {
        return Response::from_parts(head, bytes.into());
    };
    if let Some(ignored) = object.entry("ignored").or_insert(Value::Array(Vec::new())).as_array_mut() {
        ignored.extend(others.iter().map(|name| format!("{name}: there is no such query parameter").into()));
    }
    head.headers.remove(header::CONTENT_LENGTH);
    Response::from_parts(head, Body::from(Value::Object(object).to_string()))
}
