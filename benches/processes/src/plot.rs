//! Draws delay against load, as SVG.

/// Messages a second, each with a delay in seconds. An infinite one is drawn above the others.
pub struct Curve {
    pub name: &'static str,
    pub points: Vec<(f64, f64)>,
}

const COLOURS: [&str; 5] = ["#0b62c4", "#4aa8e0", "#c4570b", "#2a8a3c", "#8a3cb0"];

/// The delays on the logarithmic axis.
const DELAYS: [(f64, &str); 6] = [
    (1e-3, "1 ms"),
    (1e-2, "10 ms"),
    (0.1, "100 ms"),
    (1.0, "1 s"),
    (10.0, "10 s"),
    (f64::INFINITY, "never"),
];

fn y(seconds: f64) -> f64 {
    300.0 - (seconds.clamp(1e-3, 50.0).log10() + 3.0) * 54.0
}

pub fn draw(nodes: usize, curves: &[Curve]) -> String {
    let rates: Vec<f64> = curves.iter().take(1).flat_map(|it| &it.points).map(|it| it.0).collect();
    let least: f64 = rates.iter().copied().fold(f64::INFINITY, f64::min);
    let span: f64 = rates.iter().map(|rate| (rate / least).log10()).fold(1.0, f64::max);
    let x = |rate: f64| 80.0 + (rate / least).log10() / span * 460.0;
    let text = |x: f64, y: f64, anchor: &str, words: &str| {
        format!(r#"<text x="{x:.0}" y="{y:.0}" text-anchor="{anchor}">{words}</text>"#)
    };
    let grid = |path: String| format!(r##"<path d="{path}" stroke="#ddd"/>"##);
    let title: String =
        format!("Time until all {nodes} processes have a message (99th percentile)");
    let mut parts: Vec<String> = vec![
        r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 740 350" font-family="sans-serif" font-size="13">"#.into(),
        r#"<rect width="740" height="350" fill="white"/>"#.into(),
        text(70.0, 22.0, "start", &title),
        text(310.0, 340.0, "middle", "messages of 100 bytes a second"),
    ];
    for &rate in &rates {
        parts.extend([
            grid(format!("M{:.0} 40V300", x(rate))),
            text(x(rate), 318.0, "middle", &rate.to_string()),
        ]);
    }
    for (seconds, label) in DELAYS {
        parts.extend([
            grid(format!("M70 {:.0}H550", y(seconds))),
            text(62.0, y(seconds) + 4.0, "end", label),
        ]);
    }
    for (row, (curve, colour)) in curves.iter().zip(COLOURS.iter().cycle()).enumerate() {
        let style: String = format!(r#"fill="none" stroke="{colour}" stroke-width="2""#);
        let points = curve.points.iter().map(|(rate, delay)| (x(*rate), y(*delay)));
        let line: Vec<String> = points.clone().map(|(x, y)| format!("{x:.1},{y:.1}")).collect();
        parts.push(format!(r#"<polyline points="{}" {style}/>"#, line.join(" ")));
        parts.extend(
            points.map(|(x, y)| {
                format!(r#"<circle cx="{x:.1}" cy="{y:.1}" r="3" fill="{colour}"/>"#)
            }),
        );
        let legend: f64 = 130.0 + 20.0 * row as f64;
        parts.push(format!(r#"<path d="M565 {legend}h24" {style}/>"#));
        parts.push(text(595.0, legend + 4.0, "start", curve.name));
    }
    parts.join("\n") + "\n</svg>\n"
}
