//! Markdown output.

/// The median, least and greatest of some samples.
#[derive(Clone, Copy, Debug)]
pub struct Summary {
    pub median: f64,
    pub min: f64,
    pub max: f64,
}

impl Summary {
    pub fn of(samples: &[f64]) -> Summary {
        let mut sorted: Vec<f64> = samples.to_vec();
        sorted.sort_by(f64::total_cmp);
        let last: usize = sorted.len() - 1;
        let median: f64 = sorted[last / 2].midpoint(sorted[last.div_ceil(2)]);
        Summary { median, min: sorted[0], max: sorted[last] }
    }

    /// As `median (min to max)`, each multiplied by `scale`.
    pub fn cell(self, scale: f64) -> String {
        let [median, min, max] = [self.median, self.min, self.max].map(|x| number(x * scale));
        format!("{median} ({min} to {max})")
    }
}

/// Three significant digits, or more for a whole number. Infinity is a wait that ran out.
pub fn number(value: f64) -> String {
    if value.is_infinite() {
        return "never".to_owned();
    }
    let decimals: usize = (2.0 - value.abs().log10().floor()).clamp(0.0, 4.0) as usize;
    format!("{value:.decimals$}")
}

pub fn print(header: &[&str], rows: &[Vec<String>]) {
    println!("| {} |\n|{}", header.join(" | "), "---|".repeat(header.len()));
    rows.iter().for_each(|row| println!("| {} |", row.join(" | ")));
    println!();
}
