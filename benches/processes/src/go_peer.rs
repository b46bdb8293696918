//! Builds `tests/go-peer`.

use std::path::PathBuf;
use std::process::{Child, Command};
use std::time::{Duration, Instant};
use std::{env, thread};

use anyhow::{Context, Result, bail, ensure};

const SOURCE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/go-peer");
const BUILD_LIMIT: Duration = Duration::from_secs(600);

/// Where [`build`] puts it: beside this program.
pub fn path() -> Result<PathBuf> {
    Ok(env::current_exe()?.with_file_name("go-peer"))
}

pub fn build() -> Result<()> {
    let mut go: Child = Command::new("go")
        .args(["build", "-buildvcs=false", "-o"])
        .arg(path()?)
        .current_dir(SOURCE)
        .spawn()
        .context("cannot run go; install it, or leave go and mixed out of --kinds")?;
    let deadline: Instant = Instant::now() + BUILD_LIMIT;
    while Instant::now() < deadline {
        if let Some(status) = go.try_wait()? {
            ensure!(status.success(), "go build failed in {SOURCE}: {status}");
            return Ok(());
        }
        thread::sleep(Duration::from_millis(100));
    }
    go.kill()?;
    go.wait()?;
    bail!("go build took more than {BUILD_LIMIT:?}")
}
