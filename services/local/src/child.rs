use std::fs::File;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};

/// Becomes the server, and leaves a watcher that interrupts it when standard input closes. The kernel closes it
/// however this process ends, so not even SIGKILL leaves a server behind.
const WATCHED: &str = r#"exec 3<&0; (read -r _ <&3; kill -INT $$) & exec "$@" </dev/null 3<&-"#;

/// A server that is stopped, and waited for, when this is dropped.
pub struct Server {
    child: Child,
    log: PathBuf,
}

impl Server {
    /// The command that runs a program as a server. Its arguments are still to be added.
    pub fn command(program: &Path) -> Command {
        let mut command = Command::new("/bin/sh");
        // In a group of its own, it outlives Ctrl-C until the services have finished with it.
        command.args(["-c", WATCHED, "sh"]).arg(program).process_group(0);
        command
    }

    /// Starts one with its output in `log`, and waits until it is ready.
    pub fn start(mut command: Command, log: &Path, is_ready: impl Fn(u32) -> bool) -> Result<Self> {
        let output = File::create(log).with_context(|| format!("cannot write {}", log.display()))?;
        let child = command.stdin(Stdio::piped()).stdout(output.try_clone()?).stderr(output).spawn()?;
        let (mut server, started) = (Self { child, log: log.to_owned() }, Instant::now());
        while !is_ready(server.child.id()) {
            if server.child.try_wait()?.is_some() || started.elapsed() > Duration::from_secs(120) {
                bail!("{} says: {}", server.log.display(), std::fs::read_to_string(&server.log)?.trim());
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        Ok(server)
    }

    /// Its process ID.
    pub fn id(&self) -> u32 {
        self.child.id()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // This closes standard input first.
        let _ = self.child.wait();
    }
}
