//! Talks to an agent's control API.

use std::env;
use std::fmt::Display;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use http_body_util::{BodyExt, Full};
use hyper::body::{Bytes, Incoming};
use hyper::header::{AUTHORIZATION, HOST};
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::de::DeserializeOwned;
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::failure::Failure;
use crate::secrets::Token;
use crate::text::plain;
use crate::{api, files};

/// How to reach the agent.
#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Agent")]
#[group(skip)]
pub(crate) struct Args {
    /// The agent's control API
    #[arg(long, value_name = "HOST:PORT", global = true)]
    #[arg(env = "SWIMLIST_HTTP", default_value = api::DEFAULT_ADDR, value_parser = parse_authority)]
    http: String,
    /// A file with the bearer token, in place of SWIMLIST_TOKEN
    #[arg(long, value_name = "PATH", env = "SWIMLIST_TOKEN_FILE", global = true)]
    token_file: Option<PathBuf>,
    /// How long to wait for an answer
    #[arg(long, value_name = "DURATION", global = true)]
    #[arg(default_value = "45s", value_parser = humantime::parse_duration)]
    timeout: Duration,
}

/// Takes a URL too, and the wildcard address from an environment that is shared with the agent.
fn parse_authority(text: &str) -> Result<String, &'static str> {
    let text: &str = text.trim().trim_start_matches("http://").trim_end_matches('/');
    if let Ok(mut addr) = text.parse::<SocketAddr>() {
        match addr {
            _ if !addr.ip().is_unspecified() => {}
            SocketAddr::V4(_) => addr.set_ip(Ipv4Addr::LOCALHOST.into()),
            SocketAddr::V6(_) => addr.set_ip(Ipv6Addr::LOCALHOST.into()),
        }
        return Ok(addr.to_string());
    }
    match text.parse::<hyper::http::uri::Authority>() {
        Ok(authority) if authority.port().is_some() => Ok(text.to_owned()),
        _ => Err("give HOST:PORT, such as 127.0.0.1:7380; the API speaks plain HTTP"),
    }
}

/// Makes text fit for one segment of a path, or for one value in a query.
pub(crate) fn escape(text: &str) -> impl Display {
    utf8_percent_encode(text, NON_ALPHANUMERIC)
}

pub(crate) struct Client {
    authority: String,
    token: Option<Token>,
    timeout: Duration,
}

impl Client {
    pub(crate) fn new(args: &Args) -> Result<Client, Failure> {
        let source: Option<(String, String)> = match &args.token_file {
            Some(path) => Some((path.display().to_string(), files::read(path)?)),
            None => env::var_os("SWIMLIST_TOKEN")
                .map(|text| ("SWIMLIST_TOKEN".to_owned(), text.to_string_lossy().into_owned())),
        };
        let parse = |(place, text): (String, String)| {
            Token::parse(&text).map_err(|reason| Failure::at(&place, reason))
        };
        let token: Option<Token> = source.map(parse).transpose()?;
        Ok(Client { authority: args.http.clone(), token, timeout: args.timeout })
    }

    pub(crate) async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T, Failure> {
        self.json(Method::GET, path, Bytes::new()).await
    }

    pub(crate) async fn json<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        body: Bytes,
    ) -> Result<T, Failure> {
        self.decode(&self.bytes(method, path, body).await?)
    }

    pub(crate) async fn bytes(
        &self,
        method: Method,
        path: &str,
        body: Bytes,
    ) -> Result<Bytes, Failure> {
        self.in_time(async { self.collect(self.send(method, path, body).await?).await }).await
    }

    /// The body of a response that has no end.
    pub(crate) async fn stream(&self, path: &str) -> Result<Incoming, Failure> {
        self.in_time(self.send(Method::GET, path, Bytes::new())).await
    }

    pub(crate) fn decode<T: DeserializeOwned>(&self, json: &[u8]) -> Result<T, Failure> {
        serde_json::from_slice(json).map_err(|_| self.unreachable("the answer is not an agent's"))
    }

    pub(crate) fn unreachable(&self, reason: impl Display) -> Failure {
        Failure::Unreachable(format!("no agent answers at {}: {reason}", self.authority))
    }

    async fn in_time<T>(
        &self,
        work: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Failure> {
        let late = |_| self.unreachable(format_args!("timed out after {:?}", self.timeout));
        timeout(self.timeout, work).await.map_err(late)?
    }

    async fn collect(&self, body: Incoming) -> Result<Bytes, Failure> {
        Ok(body.collect().await.map_err(|error| self.unreachable(error))?.to_bytes())
    }

    /// Makes one request on a connection of its own, and turns a refusal into an error.
    async fn send(&self, method: Method, path: &str, body: Bytes) -> Result<Incoming, Failure> {
        let mut request = Request::builder().method(method).uri(path).header(HOST, &self.authority);
        if let Some(token) = &self.token {
            request = request.header(AUTHORIZATION, token.header());
        }
        let request: Request<Full<Bytes>> =
            request.body(Full::new(body)).map_err(|error| Failure::Usage(error.to_string()))?;
        let socket: TcpStream = TcpStream::connect(&self.authority).await.map_err(|error| {
            self.unreachable(format_args!("{error}; start one with `swimlist agent --http`"))
        })?;
        let exchange = async {
            let (mut sender, io) =
                hyper::client::conn::http1::handshake(TokioIo::new(socket)).await?;
            tokio::spawn(io);
            sender.send_request(request).await
        };
        let response: Response<Incoming> = exchange.await.map_err(|error| {
            self.unreachable(format_args!("{error}; is that the --http port, not the gossip port?"))
        })?;
        let (status, body) = (response.status(), response.into_body());
        if status.is_success() {
            return Ok(body);
        }
        let api::Problem { error } = self.decode(&self.collect(body).await?)?;
        let reason: String = plain(error);
        Err(match status {
            StatusCode::BAD_REQUEST => Failure::Usage(reason),
            StatusCode::NOT_FOUND => Failure::NotFound(reason),
            StatusCode::FORBIDDEN => Failure::Denied(reason),
            StatusCode::UNAUTHORIZED => {
                Failure::Denied(format!("{reason}; set SWIMLIST_TOKEN or --token-file"))
            }
            _ => Failure::Failed(reason),
        })
    }
}
