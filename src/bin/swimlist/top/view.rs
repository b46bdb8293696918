//! Draws `top`. A small window loses the least important parts first.

use ratatui::Frame;
use ratatui::layout::Constraint::{Fill, Length};
use ratatui::layout::{Layout, Rect};
use ratatui::style::{Style, Stylize};
use ratatui::text::{Line, Span};
use ratatui::widgets::{Block, Borders, Cell, Paragraph, RenderDirection, Row, Sparkline, Table};

use super::model::{Model, Order, Sample, Traffic};
use crate::api::{Member, PastEvent};
use crate::text::{age, plain};

/// The counters that add up to the traffic that the node turned away.
const REJECTIONS: [&str; 5] =
    ["malformed", "wrong_label", "wrong_key", "wrong_name", "not_allowed"];

/// Positions in [`Member::COLUMNS`].
const NAME: usize = 0;
const ADDRESS: usize = 1;
const STATE: usize = 2;
const RTT: usize = 3;
const UPTIME: usize = 4;
const META: usize = 5;

const COLUMN_GAP: u16 = 2;

pub(super) fn draw(frame: &mut Frame, model: &mut Model) {
    let height: u16 = frame.area().height;
    let unready: Option<Line<'_>> = (model.sample.status.unready_reason.as_ref())
        .map(|reason| Line::from(format!("not ready: {}", plain(reason))).yellow().bold());
    let [summary, readiness, traffic, members, events, footer] = Layout::vertical([
        Length(if height >= 10 { 3 } else { 2 }),
        Length(unready.is_some().into()),
        Length(if height >= 20 { 3 } else { 1 }),
        Fill(1),
        Length(if height >= 14 { height / 4 } else { 0 }),
        Length(1),
    ])
    .areas(frame.area());
    let [sent, received] = Layout::horizontal([Fill(1); 2]).spacing(1).areas(traffic);

    frame.render_widget(Paragraph::new(summary_lines(&model.sample, summary.width)), summary);
    frame.render_widget(unready.unwrap_or_default(), readiness);
    frame.render_widget(traffic_chart("Out", &model.sent), sent);
    frame.render_widget(traffic_chart("In", &model.received), received);
    draw_members(frame, members, model);
    frame.render_widget(event_list(&model.sample), events);
    frame.render_widget(footer_line(model), footer);
}

fn section(title: String) -> Block<'static> {
    Block::new()
        .borders(Borders::TOP)
        .border_style(Style::new().dim())
        .title(format!("{title} ").bold().not_dim())
}

fn summary_lines(sample: &Sample, width: u16) -> Vec<Line<'static>> {
    let status = &sample.status;
    let figure = |label: &str, value: u64| Span::raw(format!("{label} {value}  "));
    let alarm = |label: &str, value: u64| match value {
        0 => figure(label, value),
        _ => figure(label, value).yellow().bold(),
    };
    let flag = |text: &str, gauge: &str| match sample.stat(gauge) {
        0 => Span::default(),
        _ => format!("{text}  ").red().bold(),
    };
    // Half a number would mislead, so a figure shows whole or not at all.
    let line = |spans: &[Span<'static>]| -> Line<'static> {
        let mut used: usize = 0;
        let fits = |span: &&Span| {
            used += span.width();
            used <= usize::from(width) + usize::from(COLUMN_GAP)
        };
        spans.iter().take_while(fits).cloned().collect()
    };
    vec![
        line(&[
            format!("{}  ", clip(&plain(&status.name), width)).bold(),
            flag("UNREACHABLE: run `swimlist doctor`", "unreachable"),
            flag("NAME TAKEN: run `swimlist doctor`", "name_taken"),
            flag("NOT A MEMBER: run `swimlist doctor`", "unlisted"),
            format!("{}  ", status.addr).into(),
            format!("up {}  ", age(status.uptime_ms)).into(),
        ]),
        line(&[
            figure("members", sample.stat("members")),
            alarm("suspect", sample.stat("suspects")),
            alarm("health score", sample.stat("health_score")),
            figure("store entries", sample.stat("store_entries")),
        ]),
        line(&[
            figure("probes", sample.stat("probes")),
            figure("indirect probes", sample.stat("indirect_probes")),
            figure("unanswered probes", sample.stat("failed_probes")),
            alarm("rejected traffic", REJECTIONS.iter().map(|name| sample.stat(name)).sum()),
        ]),
    ]
}

/// Cuts text to a number of columns, and marks the cut.
fn clip(text: &str, width: u16) -> String {
    let fits = |text: &str| Span::raw(text).width() <= usize::from(width);
    if fits(text) {
        return text.to_owned();
    }
    let cuts = text.char_indices().map(|(end, _)| format!("{}…", &text[..end]));
    cuts.take_while(|cut| fits(cut)).last().unwrap_or_default()
}

fn traffic_chart(label: &str, traffic: &Traffic) -> Sparkline<'static> {
    let rate: String = match traffic.0.front() {
        None => "-".to_owned(),
        Some(&bytes @ ..1000) => format!("{bytes} B/s"),
        Some(&bytes @ ..1_000_000) => format!("{:.1} kB/s", bytes as f64 / 1e3),
        Some(&bytes) => format!("{:.1} MB/s", bytes as f64 / 1e6),
    };
    Sparkline::default()
        .block(section(format!("{label} {rate}")))
        .data(traffic.0.iter().copied())
        .direction(RenderDirection::RightToLeft)
        .style(Style::new().cyan())
}

fn draw_members(frame: &mut Frame, area: Rect, model: &mut Model) {
    let members: &[Member] = &model.sample.members;
    model.page = usize::from(area.height.saturating_sub(2)).max(1);
    model.scroll = model.scroll.min(members.len().saturating_sub(model.page));
    let rows: Vec<[String; 6]> =
        members.iter().skip(model.scroll).take(model.page).map(Member::cells).collect();

    let columns: Vec<(usize, u16)> = fit_columns(&rows, area.width);
    let row = |cells: &[String; 6]| {
        Row::new(columns.iter().map(|&(column, width)| {
            let style: Style = if column == STATE { colour(&cells[column]) } else { Style::new() };
            Cell::new(clip(&cells[column], width)).style(style)
        }))
    };
    let title: String = match rows.len() {
        shown if shown == members.len() => "Members".to_owned(),
        shown => {
            format!("Members {}-{} of {}", model.scroll + 1, model.scroll + shown, members.len())
        }
    };
    let table = Table::new(rows.iter().map(row), columns.iter().map(|&(_, width)| width))
        .header(Row::new(columns.iter().map(|&(column, _)| Member::COLUMNS[column])).dim())
        .column_spacing(COLUMN_GAP)
        .block(section(title));
    frame.render_widget(table, area);
}

/// The columns that fit, each with its width.
fn fit_columns(rows: &[[String; 6]], width: u16) -> Vec<(usize, u16)> {
    let widest = |column: usize| -> u16 {
        let cells = rows.iter().map(|row| row[column].as_str()).chain([Member::COLUMNS[column]]);
        cells.map(|cell| Span::raw(cell).width()).max().unwrap_or(0).min(width.into()) as u16
    };
    // The state, the round trip and the uptime have fixed widths, so that the table holds still.
    let wanted: [(usize, u16); 6] = [
        (NAME, widest(NAME).min(width / 3)),
        (STATE, 7),
        (RTT, 9),
        (ADDRESS, widest(ADDRESS)),
        (UPTIME, 6),
        (META, 4),
    ];
    let mut room: u16 = width.saturating_add(COLUMN_GAP);
    let mut columns: Vec<(usize, u16)> = Vec::new();
    for (column, needs) in wanted {
        let Some(rest) = room.checked_sub(needs + COLUMN_GAP) else { break };
        room = rest;
        columns.push((column, if column == META { needs + rest } else { needs }));
    }
    columns.sort_by_key(|&(column, _)| column);
    columns
}

fn event_list(sample: &Sample) -> Paragraph<'static> {
    let line = |PastEvent { uptime_ms, event }: &PastEvent| {
        Line::from(vec![
            format!("{:>4} ago  ", age(sample.status.uptime_ms.saturating_sub(*uptime_ms))).dim(),
            Span::styled(format!("{:<10}", plain(&event.event)), colour(&event.event)),
            plain(&event.name).into(),
            format!("  {}", event.addr).dim(),
        ])
    };
    let lines: Vec<Line> = sample.status.recent.iter().map(line).collect();
    Paragraph::new(lines).block(section("Recent events".to_owned()))
}

fn footer_line(model: &Model) -> Line<'static> {
    if let Some(failure) = &model.trouble {
        return Line::from(format!("Stale: {}", plain(failure.to_string()))).red().bold();
    }
    let other: &str = match model.order {
        Order::State => "round trip",
        Order::RoundTrip => "state",
    };
    Line::from(format!("q quit  ↑↓ scroll  s sort by {other}")).dim()
}

/// The style of a state or of an event.
fn colour(word: &str) -> Style {
    match word {
        "alive" | "joined" | "recovered" => Style::new().green(),
        "suspect" | "suspected" => Style::new().yellow().bold(),
        "failed" | "conflict" => Style::new().red().bold(),
        _ => Style::new(),
    }
}

#[cfg(test)]
mod tests {
    use ratatui::Terminal;
    use ratatui::backend::TestBackend;
    use ratatui::crossterm::event::KeyCode;
    use serde_json::{Value, from_value, json};

    use super::*;

    fn sample(uptime_ms: u64, sent: u64) -> Sample {
        let member = |index: u32| {
            let state = if index == 7 { "suspect" } else { "alive" };
            json!({"name": format!("n{index:02}\x1b"), "addr": "127.0.0.1:1", "state": state,
                   "rtt_ms": index, "meta": "\u{202e}"})
        };
        let status = json!({"name": "n00", "addr": "127.0.0.1:1", "uptime_ms": uptime_ms,
                            "stats": {"packet_bytes_sent": sent}, "recent": []});
        let members: Value = (0..50).map(member).collect();
        Sample { status: from_value(status).unwrap(), members: from_value(members).unwrap() }
    }

    fn screen(model: &mut Model, width: u16, height: u16) -> String {
        let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
        terminal.draw(|frame| draw(frame, model)).unwrap();
        terminal.backend().to_string()
    }

    #[test]
    fn shows_suspects_first_rates_and_only_plain_text() {
        let mut model = Model::new(sample(1000, 0));
        model.update(Ok(sample(3000, 5000)));
        let text = screen(&mut model, 80, 24);
        assert!(text.find(r"n07\u{1b}").unwrap() < text.find(r"n01\u{1b}").unwrap(), "{text}");
        assert!(text.contains(r"\u{202e}") && text.contains("Out 2.5 kB/s"), "{text}");
    }

    #[test]
    fn shows_why_the_agent_is_not_ready() {
        let mut model = Model::new(sample(0, 0));
        assert!(!screen(&mut model, 80, 24).contains("not ready"));
        model.sample.status.unready_reason = Some("it is catching up (40 %)".into());
        assert!(screen(&mut model, 80, 24).contains("not ready: it is catching up (40 %)"));
    }

    #[test]
    fn scrolls_to_the_last_member_and_fits_any_window() {
        let mut model = Model::new(sample(0, 0));
        model.press(KeyCode::End);
        assert!(screen(&mut model, 40, 12).contains("n49"));
        assert!(screen(&mut model, 18, 12).contains("n49\\u…"));
        for (width, height) in [(1, 0), (1, 1), (5, 40), (300, 2)] {
            screen(&mut model, width, height);
        }
    }
}
