//! What a process uses, as `/proc` tells it.

use std::fs;
use std::time::Duration;

/// The unit of the times in `/proc/PID/stat`, which Linux fixes at 100 a second.
const TICK: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Debug)]
pub(crate) struct Usage {
    pub(crate) rss_kib: usize,
    pub(crate) peak_rss_kib: usize,
    pub(crate) descriptors: usize,
    pub(crate) cpu: Duration,
}

impl Usage {
    pub(crate) fn of(pid: u32) -> Usage {
        let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
        let kib = |key: &str| {
            let value = status.lines().find_map(|line| line.strip_prefix(key));
            value.expect("the process is alive").trim_end_matches("kB").trim().parse().unwrap()
        };
        let stat = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap();
        // User and system time are the 12th and 13th fields after the parenthesised name.
        let times = stat.rsplit_once(')').unwrap().1.split_whitespace().skip(11).take(2);
        Usage {
            rss_kib: kib("VmRSS:"),
            peak_rss_kib: kib("VmHWM:"),
            descriptors: fs::read_dir(format!("/proc/{pid}/fd")).unwrap().count(),
            cpu: TICK * times.map(|ticks| ticks.parse::<u32>().unwrap()).sum(),
        }
    }
}
