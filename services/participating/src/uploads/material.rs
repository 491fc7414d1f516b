//! Keeps the server's own keys current, from files and from a KMS.

use std::fs::File;
use std::io::Read;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use parking_lot::Mutex;
use tocsin_directory::Directory;
use tocsin_keys::kms::{self, Keys};
use tocsin_runtime::{Process, Settings, telemetry};
use tokio::time::{Instant, sleep};
use zeroize::Zeroizing;

use super::kms::Kms;
use super::now;

const LOOK_EVERY: Duration = Duration::from_secs(1);
const FETCH_EVERY: Duration = Duration::from_secs(3600);
const FETCH_AGAIN_AFTER: Duration = Duration::from_secs(5);

/// A KMS's response, with where it is from.
pub type Document = (String, Zeroizing<Vec<u8>>);

#[derive(Default)]
pub struct Material {
    keys: Mutex<Arc<Keys>>,
    /// The service's security identity.
    own: Mutex<Option<String>>,
}

/// The buffer does not grow, which would leave copies of the keys behind unwiped.
fn read_file(path: &str) -> std::io::Result<Zeroizing<Vec<u8>>> {
    let (file, most) = (File::open(path)?, kms::MAX_BYTES as u64 + 1);
    let mut content = Zeroizing::new(Vec::with_capacity(file.metadata()?.len().min(most) as usize + 1));
    file.take(most).read_to_end(&mut content)?;
    Ok(content)
}

async fn read(paths: &[String]) -> Result<Vec<Document>> {
    let paths = paths.to_vec();
    let document = |path: String| {
        let content = read_file(&path).with_context(|| format!("TOCSIN_KMS_KEYS: cannot read {path}"))?;
        Ok((path, content))
    };
    tokio::task::spawn_blocking(move || paths.into_iter().map(document).collect()).await?
}

pub fn keys_in<'a>(documents: impl IntoIterator<Item = &'a Document>) -> Result<Keys> {
    let mut keys = Keys::default();
    for (source, content) in documents {
        keys.add(content).with_context(|| format!("cannot use the keys in {source}"))?;
    }
    Ok(keys)
}

impl Material {
    /// A file that cannot be used keeps the service from starting. A KMS that is away does not.
    pub async fn follow(settings: &Settings, process: &Process, directory: &Arc<Directory>) -> Result<Arc<Self>> {
        let paths =
            settings.kms_keys.iter().flat_map(|list| list.split(',')).map(str::trim).filter(|it| !it.is_empty());
        let (paths, kms) = (Vec::from_iter(paths.map(String::from)), Kms::new(settings)?);
        let files = read(&paths).await?;
        let material = Arc::new(Self { keys: Arc::new(keys_in(&files)?).into(), own: Mutex::default() });
        let watched = material.clone();
        (telemetry::meter().u64_observable_gauge("tocsin_kms_keys_left_seconds"))
            .with_description("For how long the server has the keys that open uploads")
            .with_callback(move |gauge| {
                watched.own.lock().iter().for_each(|own| gauge.observe(watched.keys().seconds_left(own, now()), &[]))
            })
            .build();
        let follower = Follower { paths, kms, files, fetched: Vec::new(), fetch_at: Instant::now() };
        process.spawn_loop(follower.run(material.clone(), directory.clone()));
        Ok(material)
    }

    pub fn keys(&self) -> Arc<Keys> {
        self.keys.lock().clone()
    }
}

struct Follower {
    paths: Vec<String>,
    kms: Option<Kms>,
    files: Vec<Document>,
    fetched: Vec<Document>,
    fetch_at: Instant,
}

impl Follower {
    /// Whatever fails, the keys that it has stay in use.
    async fn run(mut self, material: Arc<Material>, directory: Arc<Directory>) {
        let mut complaints = Vec::new();
        loop {
            let view = directory.last_view().await.ok();
            let own = view.and_then(|view| view.service.security_identity.as_ref().map(|it| it.as_str().to_owned()));
            if std::mem::replace(&mut *material.own.lock(), own.clone()) != own {
                self.fetch_at = Instant::now();
            }
            if let Some(own) = own {
                let outcomes = [
                    self.read_files(&material).await,
                    self.fetch(&material, &own).await,
                    prepare(&material, own).await,
                ];
                let now = Vec::from_iter(
                    outcomes.iter().filter_map(|it| it.as_ref().err()).map(|error| format!("{error:#}")),
                );
                for error in now.iter().filter(|error| !complaints.contains(*error)) {
                    tracing::warn!(error, "the server's keys for uploads are not in order");
                }
                complaints = now;
            }
            sleep(LOOK_EVERY).await;
        }
    }

    async fn read_files(&mut self, material: &Material) -> Result<()> {
        let files = read(&self.paths).await?;
        if files != self.files {
            *material.keys.lock() = keys_in(files.iter().chain(&self.fetched))?.into();
            self.files = files;
        }
        Ok(())
    }

    async fn fetch(&mut self, material: &Material, own: &str) -> Result<()> {
        let Some(kms) = self.kms.as_ref().filter(|_| self.fetch_at <= Instant::now()) else { return Ok(()) };
        let outcome = kms.fetch(own, now()).await.context("cannot fetch from TOCSIN_KMS_URL");
        self.fetch_at = Instant::now() + FETCH_AGAIN_AFTER;
        let fetched = outcome?;
        let keys = keys_in(self.files.iter().chain(&fetched))?;
        let left = Duration::from_secs(keys.seconds_left(own, now()));
        (*material.keys.lock(), self.fetched) = (keys.into(), fetched);
        self.fetch_at = Instant::now() + (left / 2).clamp(FETCH_AGAIN_AFTER, FETCH_EVERY);
        Ok(())
    }
}

/// So that a period's first upload does not have to wait for this.
async fn prepare(material: &Material, own: String) -> Result<()> {
    let keys = material.keys();
    Ok(tokio::task::spawn_blocking(move || keys.prepare(&own, now())).await??)
}
