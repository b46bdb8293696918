//! `keys`: lists and changes one agent's encryption keys, or the whole cluster's.

use std::io::{self, Write};
use std::path::PathBuf;

use hyper::Method;
use hyper::body::Bytes;

use super::Output;
use crate::api::InstalledKey;
use crate::api::serf::MemberKeys;
use crate::client::{Client, Unfinished, escape};
use crate::failure::Failure;
use crate::text::plain;
use crate::{files, secrets};

const ROTATION: &str = "`rotate` and `cluster` act on every member, and the others on this agent \
    alone. An agent with a key file saves each change to it.";

#[derive(Debug, clap::Args)]
#[command(after_help = ROTATION)]
pub(crate) struct Keys {
    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(Debug, clap::Subcommand)]
enum Action {
    /// List the fingerprints of the installed keys (the default)
    List,
    /// List the fingerprints of every member's keys
    Cluster,
    /// Make a new key the only one of the whole cluster, in steps that cut no member off
    Rotate {
        /// A file with the key in base64, or - for stdin [default: a random key, if the agent has a key file]
        file: Option<PathBuf>,
    },
    /// Accept traffic under another key too
    Install {
        /// A file with the key in base64 [default: stdin]
        file: Option<PathBuf>,
    },
    /// Encrypt with an installed key from now on
    Use {
        /// As `swimlist keys` lists it
        fingerprint: String,
    },
    /// Stop accepting a key
    Remove {
        /// As `swimlist keys` lists it
        fingerprint: String,
    },
}

pub(super) async fn keys(args: Keys, client: &Client, output: Output) -> Result<(), Failure> {
    let (method, rest, body): (Method, String, Bytes) = match args.action.unwrap_or(Action::List) {
        Action::List => (Method::GET, String::new(), Bytes::new()),
        Action::Cluster => return of_cluster(client, output).await,
        Action::Rotate { file } => return rotate(file, client, output).await,
        Action::Install { file } => (Method::POST, String::new(), read_keys(file)?.into()),
        Action::Use { fingerprint } => {
            (Method::PUT, format!("/{}/primary", escape(&fingerprint)), Bytes::new())
        }
        Action::Remove { fingerprint } => {
            (Method::DELETE, format!("/{}", escape(&fingerprint)), Bytes::new())
        }
    };
    let keys: Vec<InstalledKey> = client.json(method, &format!("/v1/keys{rest}"), body).await?;
    output.table(&keys, ["FINGERPRINT", "ROLE"], |key| {
        [plain(&key.fingerprint), if key.primary { "primary" } else { "accepted" }.to_owned()]
    })
}

/// Fails if a member's keys are not known.
async fn of_cluster(client: &Client, output: Output) -> Result<(), Failure> {
    let members: Vec<MemberKeys> = client.get("/v1/keys/cluster").await?;
    print_members(&members, output)?;
    match names_where(&members, |member| member.problem.is_some()) {
        Some(names) => Err(Failure::Failed(format!("the list is not complete; see {names}"))),
        None => Ok(()),
    }
}

async fn rotate(file: Option<PathBuf>, client: &Client, output: Output) -> Result<(), Failure> {
    let key: String = if file.is_some() { read_keys(file)? } else { String::new() };
    let unfinished = Unfinished {
        if_late: "the agent goes on with the rotation, and `swimlist keys cluster` shows how far it is",
        if_lost: "the rotation may be half done, which cuts no member off; run it again",
    };
    let members: Vec<MemberKeys> = client.job("/v1/keys/rotate", key.into(), unfinished).await?;
    print_members(&members, output)?;
    for (unsaved, who) in [
        (Some(true), "these members have no key file"),
        (None, "these Serf agents save it only if they run with -keyring-file"),
    ] {
        if let Some(names) = names_where(&members, |member| member.unsaved == unsaved) {
            writeln!(io::stderr(), "warning: a restart needs the new key, and {who}: {names}")?;
        }
    }
    Ok(())
}

/// The first few, as plain text, if there are any.
fn names_where(members: &[MemberKeys], passes: impl Fn(&MemberKeys) -> bool) -> Option<String> {
    const SHOWN: usize = 10;
    let names: Vec<&str> = members.iter().filter(|it| passes(it)).map(|it| &*it.name).collect();
    match names.len() {
        0 => None,
        1..=SHOWN => Some(plain(names.join(", "))),
        all => Some(format!("{} and {} more", plain(names[..SHOWN].join(", ")), all - SHOWN)),
    }
}

fn print_members(members: &[MemberKeys], output: Output) -> Result<(), Failure> {
    output.table(members, ["MEMBER", "KEYS, THE PRIMARY FIRST", "NOTE"], |member| {
        let note: &str = match (&member.problem, member.unsaved) {
            (Some(problem), _) => problem,
            (None, Some(true)) => "no key file: give it these keys before a restart",
            (None, Some(false)) => "",
            (None, None) => "a Serf agent: without -keyring-file, a restart loses these keys",
        };
        [plain(&member.name), plain(member.fingerprints.join(" ")), plain(note)]
    })
}

/// Checks the file here, so that the wrong one never leaves this host.
fn read_keys(file: Option<PathBuf>) -> Result<String, Failure> {
    let (place, text): (String, String) = match file.filter(|path| path.as_os_str() != "-") {
        Some(path) => (path.display().to_string(), files::read(&path)?),
        None => ("stdin".to_owned(), files::read_from(io::stdin(), "stdin")?),
    };
    secrets::parse_keys(&text).map_err(|reason| Failure::at(&place, reason))?;
    Ok(text)
}
