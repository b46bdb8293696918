//! The measurements in `docs/performance.md`. Linux only, since they read `/proc`.
//!
//! `cargo bench --features cli --bench measure -- SUITE...` prints each suite as a Markdown table.

#[path = "../../tests/support/authority.rs"]
#[expect(dead_code, reason = "the tests use the rest")]
mod authority;
mod broadcasts;
mod child;
mod churn;
mod fingerprints;
mod go_wire;
mod plot;
mod process;
mod reads;
mod requests;
mod simulated;
mod sockets;
mod store;
mod threads;
mod transports;

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error>>;

type Suite = fn() -> Result;

const SUITES: &[(&str, Suite)] = &[
    ("simulated", simulated::side_by_side),
    ("mixed", simulated::half_go),
    ("lifeguard", simulated::lifeguard),
    ("size", simulated::size),
    ("broadcasts", broadcasts::run),
    ("churn", churn::run),
    ("ping", sockets::ping),
    ("merge", sockets::merge),
    ("memory", sockets::memory),
    ("scaling", sockets::scaling),
    ("requests", requests::run),
    ("store", store::run),
    ("reads", reads::run),
    ("threads", threads::run),
    ("transports", transports::run),
];

fn main() -> Result {
    let args: Vec<String> = std::env::args().skip(1).filter(|arg| arg != "--bench").collect();
    if let Some(("child", flags)) = args.split_first().map(|(first, rest)| (first.as_str(), rest)) {
        return child::run(flags);
    }
    if args.is_empty() {
        return SUITES.iter().try_for_each(|(_, suite)| suite());
    }
    args.iter().try_for_each(|arg| match SUITES.iter().find(|(name, _)| name == arg) {
        Some((_, suite)) => suite(),
        // It takes over an hour and 8 GB, so it runs only when named.
        None if arg == "record-go" => simulated::record_go(),
        // It measures nothing, and serves only to compare two builds.
        None if arg == "fingerprints" => fingerprints::run(),
        None => {
            let names: Vec<&str> = SUITES.iter().map(|(name, _)| *name).collect();
            let names = names.join(", ");
            Err(format!("no suite is called {arg:?}; there are record-go, fingerprints, {names}")
                .into())
        }
    })
}

/// Starts a Markdown table.
fn table(columns: &[&str]) {
    println!("\n| {} |\n|{}", columns.join(" | "), "---|".repeat(columns.len()));
}

/// Three significant digits, or a whole number.
fn short(value: f64) -> String {
    match value.abs() {
        f64::INFINITY => "never".to_owned(),
        size if size >= 100.0 || value.fract() == 0.0 => format!("{value:.0}"),
        size => format!("{value:.*}", (2.0 - size.log10().floor()) as usize),
    }
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[(values.len() - 1) / 2]
}
