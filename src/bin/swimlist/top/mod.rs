//! `swimlist top`: a live view of one agent.

mod model;
mod view;

use std::io::{self, IsTerminal};
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyEvent, KeyEventKind, KeyModifiers};
use tokio::runtime::Runtime;

use self::model::{Model, Sample};
use crate::client::{self, Client};
use crate::failure::Failure;

/// How long to wait for a key before looking for a new sample.
const INPUT_POLL: Duration = Duration::from_millis(100);

const MIN_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// How often to refresh
    #[arg(long, value_name = "DURATION")]
    #[arg(default_value = "1s", value_parser = humantime::parse_duration)]
    interval: Duration,
    #[command(flatten)]
    agent: client::Args,
}

pub(crate) fn run(args: &Args) -> Result<(), Failure> {
    if !io::stdout().is_terminal() {
        let reason = "top needs a terminal; for a script, use `members --json` or `watch --json`";
        return Err(Failure::Usage(reason.to_owned()));
    }
    let (client, runtime) = (Client::new(&args.agent)?, Runtime::new()?);
    let model = Model::new(runtime.block_on(sample(&client))?);

    // Samples come from another thread, so that keys work while the agent hangs.
    let (sender, samples) = mpsc::channel();
    let interval: Duration = args.interval.max(MIN_INTERVAL);
    runtime.spawn(async move {
        loop {
            tokio::time::sleep(interval).await;
            if sender.send(sample(&client).await).is_err() {
                break;
            }
        }
    });

    let result = ratatui::try_init().and_then(|terminal| interact(terminal, model, &samples));
    ratatui::restore();
    runtime.shutdown_background();
    Ok(result?)
}

async fn sample(client: &Client) -> Result<Sample, Failure> {
    let (status, members) = tokio::try_join!(client.get("/v1/status"), client.get("/v1/members"))?;
    Ok(Sample { status, members })
}

fn interact(
    mut terminal: DefaultTerminal,
    mut model: Model,
    samples: &Receiver<Result<Sample, Failure>>,
) -> io::Result<()> {
    loop {
        terminal.draw(|frame| view::draw(frame, &mut model))?;
        // Anything that happens, a resize included, is a reason to draw again.
        loop {
            if let Ok(sample) = samples.try_recv() {
                model.update(sample);
                break;
            }
            if event::poll(INPUT_POLL)? {
                match event::read()? {
                    Event::Key(key) if quits(key) => return Ok(()),
                    Event::Key(key) if key.kind != KeyEventKind::Release => model.press(key.code),
                    _ => {}
                }
                break;
            }
        }
    }
}

fn quits(key: KeyEvent) -> bool {
    matches!(
        (key.code, key.modifiers),
        (KeyCode::Char('q') | KeyCode::Esc, _) | (KeyCode::Char('c'), KeyModifiers::CONTROL)
    )
}
