//! Fetches the packages of the console's lock file: with npm, or on a machine without it, with curl.

use std::collections::BTreeMap;
use std::path::Path;
use std::process::Command;
use std::{env, fs};

use anyhow::{Result, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use serde::Deserialize;
use sha2::{Digest, Sha512};

use crate::run;

const LOCK_FILE: &str = "package-lock.json";
const REGISTRY: &str = "https://registry.npmjs.org";

#[derive(Deserialize)]
struct Lock {
    packages: BTreeMap<String, Package>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Package {
    pub folder: String,
    version: String,
    integrity: String,
    license: String,
    dev: bool,
    os: Vec<String>,
    cpu: Vec<String>,
}

/// Puts them into `node_modules` of `out`, unless they are there already.
pub fn fetch(console: &Path, out: &Path) -> Result<Vec<Package>> {
    let (text, fetched) = (fs::read(console.join(LOCK_FILE))?, out.join("fetched.json"));
    let listed = serde_json::from_slice::<Lock>(&text)?.packages.into_iter();
    let packages = Vec::from_iter(listed.map(|(folder, it)| Package { folder, ..it }).filter(Package::is_needed));
    if fs::read(&fetched).is_ok_and(|earlier| earlier == text) {
        return Ok(packages);
    }
    let _ = (fs::remove_file(&fetched), fs::remove_dir_all(out.join("node_modules")));
    if run(Command::new("npm").arg("--version")).is_ok() {
        for name in ["package.json", LOCK_FILE] {
            fs::copy(console.join(name), out.join(name))?;
        }
        let arguments = ["ci", "--omit=dev", "--ignore-scripts", "--prefer-offline", "--no-audit", "--fetch-retries=1"];
        run(Command::new("npm").args(arguments).current_dir(out))?;
    } else {
        packages.iter().try_for_each(|package| package.download(out))?;
    }
    fs::write(fetched, text)?;
    Ok(packages)
}

impl Package {
    pub fn name(&self) -> &str {
        self.folder.rsplit("node_modules/").next().unwrap_or_default()
    }

    fn is_needed(&self) -> bool {
        let os = env::consts::OS.replace("macos", "darwin");
        let cpu = env::consts::ARCH.replace("x86_64", "x64").replace("aarch64", "arm64");
        let suits = |allowed: &[String], own: &String| allowed.is_empty() || allowed.contains(own);
        !self.folder.is_empty() && !self.dev && suits(&self.os, &os) && suits(&self.cpu, &cpu)
    }

    fn download(&self, out: &Path) -> Result<()> {
        let (registry, name) = (env::var("NPM_CONFIG_REGISTRY").unwrap_or(REGISTRY.into()), self.name());
        let file = format!("{}-{}.tgz", name.rsplit('/').next().unwrap_or(name), self.version);
        let url = format!("{}/{name}/-/{file}", registry.trim_end_matches('/'));
        let bytes = run(Command::new("curl").args(["-fsSL", "--retry", "2", "--connect-timeout", "20", &url]))?;
        let hash = format!("sha512-{}", BASE64_STANDARD.encode(Sha512::digest(&bytes)));
        ensure!(hash == self.integrity, "{file} is not the one that {LOCK_FILE} names");
        let (archive, folder) = (out.join("package.tgz"), out.join(&self.folder));
        fs::write(&archive, bytes)?;
        fs::create_dir_all(&folder)?;
        run(Command::new("tar").args(["--strip-components=1", "-xzf"]).arg(archive).current_dir(folder)).map(drop)
    }

    /// Its name, with the text of its licence if it has one.
    pub fn licence(&self, out: &Path) -> Result<String> {
        let files = fs::read_dir(out.join(&self.folder))?.flatten();
        let mut named = files.filter(|file| file.file_name().to_string_lossy().to_lowercase().starts_with("licen"));
        let text = named.next().and_then(|file| fs::read_to_string(file.path()).ok()).unwrap_or_default();
        Ok(format!("=== {} {} ({})\n\n{}", self.name(), self.version, self.license, text.trim()))
    }
}
