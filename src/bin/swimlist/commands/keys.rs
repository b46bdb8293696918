//! `keys`: lists and rotates one agent's encryption keys.

use std::io;
use std::path::PathBuf;

use hyper::Method;
use hyper::body::Bytes;

use super::Output;
use crate::api::InstalledKey;
use crate::client::{Client, escape};
use crate::failure::Failure;
use crate::text::plain;
use crate::{files, secrets};

const ROTATION: &str = "To rotate, finish each step on every agent before the next: install the \
    new key, use it, remove the old one. Change the key files too: a restart reads them again.";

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

/// Checks the file here, so that the wrong one never leaves this host.
fn read_keys(file: Option<PathBuf>) -> Result<String, Failure> {
    let (place, text): (String, String) = match file.filter(|path| path.as_os_str() != "-") {
        Some(path) => (path.display().to_string(), files::read(&path)?),
        None => ("stdin".to_owned(), files::read_from(io::stdin(), "stdin")?),
    };
    secrets::parse_keys(&text).map_err(|reason| Failure::at(&place, reason))?;
    Ok(text)
}
