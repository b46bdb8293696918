//! Reads the settings that choose the transport.

use std::path::PathBuf;

use swimlist::TcpConfig;

use super::Settings;
use crate::failure::Failure;

const TLS_KEYS: [&str; 5] = ["tls_ca", "tls_cert", "tls_key", "tls_server_name", "tls_overlap"];

impl Settings {
    /// How to run without UDP, if the node is to.
    pub(crate) fn tcp_config(&self) -> Result<Option<TcpConfig>, Failure> {
        let tls_entry = TLS_KEYS.iter().find_map(|key| self.0.get(key));
        let config: Option<TcpConfig> =
            match (self.get::<String>("transport")?.as_deref(), tls_entry) {
                (Some("tls"), _) | (None, Some(_)) => Some(self.tls_config()?),
                (Some(other), Some(entry)) => {
                    return Err(
                        entry.blame(format_args!("the transport is {other}, which has no TLS"))
                    );
                }
                (Some("tcp"), None) => Some(TcpConfig::plain()),
                (_, None) => None,
            };
        match (config, self.get::<usize>("max_connections")?) {
            (Some(config), Some(count)) => Ok(Some(config.max_connections(count))),
            (None, Some(_)) => {
                Err(self.0["max_connections"].blame("only the transports tcp and tls use it"))
            }
            (config, None) => Ok(config),
        }
    }

    fn tls_config(&self) -> Result<TcpConfig, Failure> {
        let path = |key: &str| {
            self.get::<PathBuf>(key)?.ok_or_else(|| {
                let flag: String = key.replace('_', "-");
                Failure::Usage(format!(
                    "TLS needs --{flag}; `swimlist certs` makes files to try it with"
                ))
            })
        };
        let mut config = TcpConfig::tls(path("tls_ca")?, path("tls_cert")?, path("tls_key")?);
        if let Some(text) = self.get::<String>("tls_overlap")? {
            let overlap = humantime::parse_duration(&text);
            config = config.overlap(overlap.map_err(|why| self.0["tls_overlap"].blame(why))?);
        }
        Ok(match self.get::<String>("tls_server_name")? {
            Some(name) => config.server_name(name),
            None => config,
        })
    }
}
