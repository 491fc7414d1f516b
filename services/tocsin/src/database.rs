//! `tocsin migrate` and `tocsin directory import`.

use std::path::PathBuf;

use anyhow::{Result, anyhow};
use tocsin_runtime::Settings;
use tocsin_store::connect_once;
use tocsin_store::directory::{self, DirectoryFile};

pub async fn migrate(settings: &Settings) -> Result<()> {
    let version = tocsin_store::migrate(&mut connect_once(settings).await?).await?;
    say!("The database is at schema version {version}.");
    Ok(())
}

pub async fn import(paths: &[PathBuf], settings: &Settings) -> Result<()> {
    let importing = async {
        let files: Vec<_> = paths.iter().map(|path| DirectoryFile::read(path)).collect::<Result<_, _>>()?;
        directory::import(&mut connect_once(settings).await?, &files).await
    };
    let imported = importing.await.map_err(|error| anyhow!("{error}. Nothing was imported."))?;
    say!("Imported {imported}.");
    Ok(())
}
