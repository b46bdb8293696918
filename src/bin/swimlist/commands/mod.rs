//! The commands that drive a running agent through its control API.

mod cluster;
mod doctor;
mod info;
mod keys;
mod output;
mod serf;
mod tags;
mod watch;

use self::output::Output;
use crate::client::{self, Client};
use crate::failure::Failure;

#[derive(Debug, clap::Subcommand)]
pub(crate) enum Command {
    /// List the live members
    Members(With<cluster::Members>),
    /// Join the agent to a cluster
    Join(With<cluster::Join>),
    /// Make the agent leave its cluster and exit
    Leave(With<Nothing>),
    /// Retire failed members, so that no node dials them again
    Forget(With<cluster::Forget>),
    /// Find out why the agent is not in its cluster
    Doctor(With<Nothing>),
    /// List or change the agent's tags
    Tags(With<tags::Args>),
    /// Send an event to every member
    Event(With<serf::Event>),
    /// Ask the members a question, and print their replies
    Query(With<serf::Query>),
    /// Answer a query that `watch` has shown
    Respond(With<serf::Respond>),
    /// Estimate the round trip between two members
    Rtt(With<serf::Rtt>),
    /// Print a value from the store, or list its entries
    Get(With<info::Get>),
    /// Write a value to the store
    Set(With<info::Set>),
    /// Remove a key from the store
    Del(With<info::Del>),
    /// Print the members and entries, then every change, event and query
    Watch(With<watch::Watch>),
    /// List and rotate encryption keys
    Keys(With<keys::Keys>),
}

// A command's own arguments, with those that they all have.
#[derive(Debug, clap::Args)]
pub(crate) struct With<T: clap::Args> {
    #[command(flatten)]
    own: T,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(flatten)]
    agent: client::Args,
}

#[derive(Debug, clap::Args)]
pub(crate) struct Nothing {}

impl<T: clap::Args> With<T> {
    async fn run(
        self,
        command: impl AsyncFnOnce(T, &Client, Output) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        command(self.own, &Client::new(&self.agent)?, Output { json: self.json }).await
    }
}

#[tokio::main(flavor = "current_thread")]
pub(crate) async fn run(command: Command) -> Result<(), Failure> {
    match command {
        Command::Members(args) => args.run(cluster::members).await,
        Command::Join(args) => args.run(cluster::join).await,
        Command::Leave(args) => args.run(cluster::leave).await,
        Command::Forget(args) => args.run(cluster::forget).await,
        Command::Doctor(args) => args.run(doctor::doctor).await,
        Command::Tags(args) => args.run(tags::tags).await,
        Command::Event(args) => args.run(serf::event).await,
        Command::Query(args) => args.run(serf::query).await,
        Command::Respond(args) => args.run(serf::respond).await,
        Command::Rtt(args) => args.run(serf::rtt).await,
        Command::Get(args) => args.run(info::get).await,
        Command::Set(args) => args.run(info::set).await,
        Command::Del(args) => args.run(info::del).await,
        Command::Watch(args) => args.run(watch::watch).await,
        Command::Keys(args) => args.run(keys::keys).await,
    }
}
