//! Starts the processes under measurement, and reads their CPU time and memory.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::SocketAddr;
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::Duration;

use serde_json::{Value, json};

use crate::Result;

/// The name of every node under measurement.
pub(crate) const NAME: &str = "subject";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Swimlist,
    Go,
    /// A bare tokio UDP echo.
    Echo,
}

pub(crate) struct Process {
    child: Child,
    output: BufReader<ChildStdout>,
    pub(crate) addr: SocketAddr,
}

impl Process {
    pub(crate) fn start(kind: Kind, flags: &[&str]) -> Result<Process> {
        let name = format!("-name={NAME}");
        let (program, first_flags): (_, &[&str]) = match kind {
            Kind::Swimlist => (std::env::current_exe()?, &["child", &name]),
            Kind::Echo => (std::env::current_exe()?, &["child", "-echo"]),
            Kind::Go => (build_go_peer()?, &["-bare", &name]),
        };
        let mut child = Command::new(program)
            .args(first_flags)
            .args(flags)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()?;
        let mut output = BufReader::new(child.stdout.take().ok_or("no stdout")?);
        let addr = read_json(&mut output)?["addr"].as_str().ok_or("no address")?.parse()?;
        Ok(Process { child, output, addr })
    }

    /// One of `bytes` of live heap, `count` of members and, from swimlist, `probes`.
    pub(crate) fn report(&mut self, field: &str) -> Result<f64> {
        writeln!(self.child.stdin.as_ref().ok_or("no stdin")?, "{}", json!({"cmd": "heap"}))?;
        Ok(read_json(&mut self.output)?[field]
            .as_f64()
            .ok_or(format!("no {field} in the reply"))?)
    }

    pub(crate) fn pin(&self, cores: &str) -> Result {
        pin(self.child.id(), cores)
    }

    /// Time on a CPU so far, in the kernel too, over all threads.
    pub(crate) fn cpu(&self) -> Result<Duration> {
        cpu_of(self.child.id())
    }

    /// Waits until the process has all but stopped working, and returns its CPU time.
    pub(crate) fn cpu_once_idle(&self, window: Duration, share: f64) -> Result<Duration> {
        let mut last = self.cpu()?;
        for _ in 0..60 {
            std::thread::sleep(window);
            let now = self.cpu()?;
            if now.saturating_sub(std::mem::replace(&mut last, now)) < window.mul_f64(share) {
                return Ok(now);
            }
        }
        Err("the process never became idle".into())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Keeps this process on some cores until it is dropped.
pub(crate) struct Pinned {
    before: String,
}

impl Pinned {
    pub(crate) fn to(cores: &str) -> Result<Pinned> {
        let status = fs::read_to_string("/proc/self/status")?;
        let before = status.lines().find_map(|line| line.strip_prefix("Cpus_allowed_list:"));
        let before = before.ok_or("no list of cores")?.trim().to_owned();
        pin(std::process::id(), cores).map(|()| Pinned { before })
    }
}

impl Drop for Pinned {
    fn drop(&mut self) {
        let _ = pin(std::process::id(), &self.before);
    }
}

pub(crate) fn cpu_of(pid: u32) -> Result<Duration> {
    let mut nanos: u64 = 0;
    for task in fs::read_dir(format!("/proc/{pid}/task"))? {
        let stats = fs::read_to_string(task?.path().join("schedstat"))?;
        nanos += stats.split(' ').next().unwrap_or_default().parse::<u64>()?;
    }
    Ok(Duration::from_nanos(nanos))
}

fn pin(pid: u32, cores: &str) -> Result {
    let done = Command::new("taskset").args(["-acp", cores, &pid.to_string()]).output()?;
    if done.status.success() { Ok(()) } else { Err(String::from_utf8_lossy(&done.stderr).into()) }
}

fn read_json(output: &mut impl BufRead) -> Result<Value> {
    let mut line = String::new();
    output.read_line(&mut line)?;
    Ok(serde_json::from_str(&line)?)
}

fn build_go_peer() -> Result<std::path::PathBuf> {
    let binary = Path::new(env!("CARGO_TARGET_TMPDIR")).join("go-peer");
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/go-peer");
    let built =
        Command::new("go").arg("build").arg("-o").arg(&binary).current_dir(source).status()?;
    if built.success() { Ok(binary) } else { Err("the Go peer did not build".into()) }
}

/// This process's live heap, with the allocator's own overhead, as Go's figure has.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
pub(crate) fn heap_in_use() -> usize {
    #[repr(C)]
    struct Mallinfo2([usize; 10]);
    unsafe extern "C" {
        safe fn mallinfo2() -> Mallinfo2;
    }
    let [_, _, _, _, mapped, _, _, in_arenas, _, _] = mallinfo2().0;
    mapped + in_arenas
}

#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
pub(crate) fn heap_in_use() -> usize {
    panic!("measuring the heap needs glibc");
}
