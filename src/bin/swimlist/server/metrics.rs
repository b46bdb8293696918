//! `GET /metrics`: Prometheus text, under the names that the `metrics` feature uses.

use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;

use crate::node::{Figure, Node};
use crate::text::plain;

pub(super) async fn render(State(node): State<Node>) -> impl IntoResponse {
    let label: String =
        plain(node.list.local_member().name()).replace('\\', r"\\").replace('"', "\\\"");
    let series = |Figure { name, help, value, is_counter }: Figure| {
        let (suffix, kind) = if is_counter { ("_total", "counter") } else { ("", "gauge") };
        let name = format!("swimlist_{name}{suffix}");
        format!("# HELP {name} {help}\n# TYPE {name} {kind}\n{name}{{node=\"{label}\"}} {value}\n")
    };
    let body: String = node.figures().into_iter().map(series).collect();
    ([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], body)
}
