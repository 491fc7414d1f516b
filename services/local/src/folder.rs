use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};

use crate::is_root;

/// A data folder that no other process is using.
pub struct DataFolder {
    path: PathBuf,
    _lock: File,
}

impl DataFolder {
    /// Opens the given folder, or else the default one of this name, and creates it if need be.
    pub fn open(given: Option<PathBuf>, name: &str) -> Result<Self> {
        let path = match given {
            Some(path) => std::path::absolute(path)?,
            None => home()?.join(name),
        };
        create(&path)?;
        let lock = File::create(path.join("lock")).with_context(|| format!("cannot write to {}", path.display()))?;
        lock.try_lock().map_err(|_| anyhow!("another Tocsin is using {}; stop it, or pass --data", path.display()))?;
        Ok(Self { path, _lock: lock })
    }

    /// Where it is.
    pub fn path(&self) -> &Path {
        &self.path
    }
}

/// Where data and downloaded programs go. As root, PostgreSQL runs as a user who cannot enter root's home.
pub(super) fn home() -> Result<PathBuf> {
    if is_root() {
        return Ok("/var/lib/tocsin".into());
    }
    let data = std::env::var_os("XDG_DATA_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let data = data.or_else(|| Some(std::env::home_dir()?.join(".local/share")));
    Ok(data.context("there is no home folder; set XDG_DATA_HOME")?.join("tocsin"))
}

/// Creates a folder and its parents so that PostgreSQL's user can pass through, whatever the umask.
pub(super) fn create(path: &Path) -> Result<()> {
    let missing: Vec<&Path> = path.ancestors().take_while(|folder| !folder.exists()).collect();
    fs::create_dir_all(path).with_context(|| format!("cannot create {}", path.display()))?;
    if is_root() {
        missing.into_iter().try_for_each(|folder| fs::set_permissions(folder, Permissions::from_mode(0o755)))?;
    }
    Ok(())
}
