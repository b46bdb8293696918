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

/// The agent sends a comment every 15 s, so a longer silence than this means that it is gone.
const MAX_SILENCE: Duration = Duration::from_secs(60);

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

/// What to tell the user of a [job](Client::job) whose end was not seen.
pub(crate) struct Unfinished {
    /// The timeout came first.
    pub(crate) if_late: &'static str,
    /// The connection broke.
    pub(crate) if_lost: &'static str,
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

    /// Posts work that takes the agent a while, and that it goes on with if nobody waits.
    pub(crate) async fn job<T: DeserializeOwned>(
        &self,
        path: &str,
        body: Bytes,
        Unfinished { if_late, if_lost }: Unfinished,
    ) -> Result<T, Failure> {
        let socket: TcpStream = self.in_time(self.connect()).await?;
        let work =
            async { self.collect(self.send_on(socket, Method::POST, path, body).await?).await };
        match timeout(self.timeout, work).await {
            Ok(Err(Failure::Unreachable(_))) => Err(Failure::Unreachable(format!(
                "lost the agent at {}: {if_lost}",
                self.authority
            ))),
            Ok(answer) => self.decode(&answer?),
            Err(_) => Err(Failure::Failed(format!("not done after {:?}: {if_late}", self.timeout))),
        }
    }

    /// Makes a request whose answer is server-sent events.
    pub(crate) async fn events(
        &self,
        method: Method,
        path: &str,
        body: Bytes,
    ) -> Result<EventStream<'_>, Failure> {
        let body: Incoming = self.in_time(self.send(method, path, body)).await?;
        Ok(EventStream { client: self, body, unread: Vec::new() })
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

    async fn connect(&self) -> Result<TcpStream, Failure> {
        TcpStream::connect(&self.authority).await.map_err(|error| {
            self.unreachable(format_args!("{error}; start one with `swimlist agent --http`"))
        })
    }

    async fn send(&self, method: Method, path: &str, body: Bytes) -> Result<Incoming, Failure> {
        self.send_on(self.connect().await?, method, path, body).await
    }

    /// Makes one request on a connection of its own, and turns a refusal into an error.
    async fn send_on(
        &self,
        socket: TcpStream,
        method: Method,
        path: &str,
        body: Bytes,
    ) -> Result<Incoming, Failure> {
        let mut request = Request::builder().method(method).uri(path).header(HOST, &self.authority);
        if let Some(token) = &self.token {
            request = request.header(AUTHORIZATION, token.header());
        }
        let request: Request<Full<Bytes>> =
            request.body(Full::new(body)).map_err(|error| Failure::Usage(error.to_string()))?;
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

/// Server-sent events, each with JSON as its data.
pub(crate) struct EventStream<'a> {
    client: &'a Client,
    body: Incoming,
    unread: Vec<u8>,
}

impl EventStream<'_> {
    /// The next event, or `None` once the stream has ended or broken.
    pub(crate) async fn next<T: DeserializeOwned>(&mut self) -> Result<Option<T>, Failure> {
        let mut searched: usize = 0;
        loop {
            if let Some(end) = self.unread[searched..].iter().position(|&byte| byte == b'\n') {
                let line: Vec<u8> = self.unread.drain(..=searched + end).collect();
                if let Some(json) = line.strip_prefix(b"data:") {
                    return self.client.decode(json).map(Some);
                }
                searched = 0;
                continue;
            }
            searched = self.unread.len();
            let Ok(Some(Ok(frame))) = timeout(MAX_SILENCE, self.body.frame()).await else {
                return Ok(None);
            };
            self.unread.extend(frame.into_data().unwrap_or_default());
        }
    }
}
