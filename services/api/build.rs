//! Fetches the map's libraries and outlines with npm. Without them the console works, and says that it has no map.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs, io};

/// Each file's place in `node_modules`, and its name in the binary.
const FILES: [(&str, &str); 7] = [
    ("leaflet/dist/leaflet.js", "leaflet.js"),
    ("leaflet/dist/leaflet.css", "leaflet.css"),
    ("leaflet/LICENSE", "leaflet.txt"),
    ("topojson-client/dist/topojson-client.min.js", "topojson.js"),
    ("topojson-client/LICENSE", "topojson.txt"),
    ("world-atlas/countries-50m.json", "countries.json"),
    ("world-atlas/LICENSE", "countries.txt"),
];

fn fetch(out: &Path) -> io::Result<()> {
    for name in ["package.json", "package-lock.json"] {
        fs::copy(Path::new("console").join(name), out.join(name))?;
    }
    let arguments = ["ci", "--omit=dev", "--ignore-scripts", "--prefer-offline", "--no-audit", "--fetch-retries=1"];
    let output = Command::new("npm").args(arguments).current_dir(out).output()?;
    if !output.status.success() {
        return Err(io::Error::other(String::from_utf8_lossy(&output.stderr).lines().next().unwrap_or_default()));
    }
    FILES
        .iter()
        .try_for_each(|(source, name)| fs::copy(out.join("node_modules").join(source), out.join(name)).map(drop))
}

fn main() -> io::Result<()> {
    println!("cargo::rerun-if-changed=console/package-lock.json");
    let out = PathBuf::from(env::var_os("OUT_DIR").ok_or(io::ErrorKind::NotFound)?);
    if let Err(error) = fetch(&out) {
        println!("cargo::rerun-if-env-changed=PATH");
        println!("cargo::warning=the console's map is left out, because npm cannot fetch it: {error}");
        FILES.iter().try_for_each(|(_, name)| fs::write(out.join(name), ""))?;
    }
    Ok(())
}
