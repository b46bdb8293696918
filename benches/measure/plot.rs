//! Draws the share of nodes informed over time, as SVG.

/// The seconds until 0 %, 1 %, ... 100 % of the nodes knew.
pub(crate) struct Curve {
    pub(crate) ours: bool,
    pub(crate) nodes: usize,
    pub(crate) seconds: Vec<f64>,
}

/// The time axis is logarithmic, from 0.1 ms to 3 s.
fn x(seconds: f64) -> f64 {
    60.0 + (seconds.max(1e-4).log10() + 4.0) / 4.5 * 640.0
}

fn y(percent: usize) -> f64 {
    300.0 - 2.6 * percent as f64
}

pub(crate) fn draw(curves: &[Curve]) -> String {
    let text = |x: f64, y: f64, anchor: &str, words: &str| {
        format!(r#"<text x="{x:.0}" y="{y:.0}" text-anchor="{anchor}">{words}</text>"#)
    };
    let grid = |path: String| format!(r##"<path d="{path}" stroke="#ddd"/>"##);
    let mut parts: Vec<String> = vec![
        r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 720 350" font-family="sans-serif" font-size="13">"#.into(),
        r#"<rect width="720" height="350" fill="white"/>"#.into(),
        text(60.0, 22.0, "start", "Share of nodes that know of a change (simulated, median of 30 changes)"),
        text(380.0, 340.0, "middle", "time since the change"),
    ];
    for (seconds, label) in
        [(1e-4, "0.1 ms"), (1e-3, "1 ms"), (1e-2, "10 ms"), (0.1, "100 ms"), (1.0, "1 s")]
    {
        parts.extend([
            grid(format!("M{:.0} 40V300", x(seconds))),
            text(x(seconds), 318.0, "middle", label),
        ]);
    }
    for percent in [0, 25, 50, 75, 100] {
        parts.extend([
            grid(format!("M60 {:.0}H700", y(percent))),
            text(52.0, y(percent) + 4.0, "end", &format!("{percent} %")),
        ]);
    }
    for (row, curve) in curves.iter().enumerate() {
        let (name, colour) =
            if curve.ours { ("swimlist", "#0b62c4") } else { ("Go memberlist", "#c4570b") };
        let dashes = if curve.nodes < 1000 { "6 4" } else { "none" };
        let style = format!(
            r#"fill="none" stroke="{colour}" stroke-width="2" stroke-dasharray="{dashes}""#
        );
        let points: Vec<String> = (1..)
            .zip(&curve.seconds[1..])
            .map(|(percent, at)| format!("{:.1},{:.1}", x(*at), y(percent)))
            .collect();
        let legend = 120.0 + 20.0 * row as f64;
        parts.push(format!(r#"<polyline points="{}" {style}/>"#, points.join(" ")));
        parts.push(format!(r#"<path d="M290 {legend}h28" {style}/>"#));
        parts.push(text(324.0, legend + 4.0, "start", &format!("{name}, {} nodes", curve.nodes)));
    }
    parts.join("\n") + "\n</svg>\n"
}
