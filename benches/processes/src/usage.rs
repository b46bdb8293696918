//! CPU time and memory, from `/proc`.

use std::fs;

use anyhow::{Context, Result};

/// Seconds that the present threads of these processes have spent on a core.
pub fn cpu_seconds(pids: &[u32]) -> Result<f64> {
    let mut nanos: u64 = 0;
    for pid in pids {
        for task in fs::read_dir(format!("/proc/{pid}/task"))? {
            let stats: String = fs::read_to_string(task?.path().join("schedstat"))?;
            nanos += first_number(&stats)?;
        }
    }
    Ok(nanos as f64 / 1e9)
}

/// Like [`cpu_seconds`], with the threads that have ended, but only to a hundredth of a second each.
pub fn process_seconds(pids: &[u32]) -> Result<f64> {
    let mut ticks: u64 = 0;
    for pid in pids {
        let stat: String = fs::read_to_string(format!("/proc/{pid}/stat"))?;
        let (_, after_name) = stat.rsplit_once(')').context("no name in stat")?;
        // User time and system time.
        for field in after_name.split_whitespace().skip(11).take(2) {
            ticks += first_number(field)?;
        }
    }
    Ok(ticks as f64 / 100.0)
}

/// The mean of a memory field of `/proc/PID/status`, such as `VmRSS`, in MiB.
pub fn mean_mib(pids: &[u32], field: &str) -> Result<f64> {
    let mut kib: u64 = 0;
    for pid in pids {
        let status: String = fs::read_to_string(format!("/proc/{pid}/status"))?;
        let value = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        kib += first_number(value.with_context(|| format!("no {field} for process {pid}"))?)?;
    }
    Ok(kib as f64 / 1024.0 / pids.len() as f64)
}

fn first_number(text: &str) -> Result<u64> {
    Ok(text.split_whitespace().next().unwrap_or_default().parse()?)
}
