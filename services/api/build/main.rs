//! Builds the console. If its libraries cannot be fetched, the rest of Tocsin is built without it.

mod packages;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result, ensure};

use crate::packages::Package;

const ENTRIES: [&str; 3] = ["main=src/main.tsx", "timer=src/server/timer.ts", "microphone=src/talk/microphone.ts"];
const BUILT: [&str; 6] = ["main.js", "main.css", "timer.js", "microphone.js", "countries.json", "licences.txt"];

fn main() -> Result<()> {
    println!("cargo::rerun-if-changed=console/package-lock.json");
    println!("cargo::rerun-if-changed=console/src");
    let out = PathBuf::from(env::var_os("OUT_DIR").context("cargo has not set OUT_DIR")?);
    let built = out.join("built");
    fs::create_dir_all(&built)?;
    match packages::fetch(Path::new("console"), &out) {
        Ok(packages) => bundle(&out, &packages, &built),
        Err(error) => {
            // A file that is not there makes cargo try again with the next build.
            println!("cargo::rerun-if-changed={}", out.join("missing").display());
            println!("cargo::warning=the console is left out, because its libraries cannot be fetched: {error:#}");
            BUILT.iter().try_for_each(|name| Ok(fs::write(built.join(name), "")?))
        }
    }
}

/// esbuild is a program of its own, and needs no Node.js.
fn bundle(out: &Path, packages: &[Package], built: &Path) -> Result<()> {
    // The sources go beside the packages, so that no others of the same name are found first.
    let _ = fs::remove_dir_all(out.join("src"));
    run(Command::new("cp").args(["-R", "console/src"]).arg(out))?;
    let esbuild =
        packages.iter().find(|it| it.name().starts_with("@esbuild/")).context("esbuild lacks this platform")?;
    let mut command = Command::new(out.join(&esbuild.folder).join("bin/esbuild"));
    command.args(ENTRIES).args(["--bundle", "--minify", "--jsx=automatic", "--target=es2022", "--outdir=built"]);
    run(command.args(["--loader:.png=dataurl", "--legal-comments=none", "--log-level=warning"]).current_dir(out))?;
    fs::copy(out.join("node_modules/world-atlas/countries-50m.json"), built.join("countries.json"))?;
    let licences = packages.iter().map(|package| package.licence(out)).collect::<Result<Vec<_>>>()?;
    Ok(fs::write(built.join("licences.txt"), licences.join("\n\n"))?)
}

fn run(command: &mut Command) -> Result<Vec<u8>> {
    let program = command.get_program().display().to_string();
    let output = command.output().with_context(|| format!("cannot run {program}"))?;
    ensure!(output.status.success(), "{program} has failed: {}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(output.stdout)
}
