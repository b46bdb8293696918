//! Decides who may use the API.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::header::{
    AUTHORIZATION, CONNECTION, HOST, ORIGIN, WWW_AUTHENTICATE, X_CONTENT_TYPE_OPTIONS,
};
use axum::http::uri::Authority;
use axum::http::{HeaderValue, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use tokio::sync::watch;

use super::reply::Refusal;
use crate::secrets::Token;

pub(super) const HEALTH_PATH: &str = "/healthz";
pub(super) const READY_PATH: &str = "/readyz";

/// Whether a request needs no token. Supervisors seldom have one, and these paths change nothing.
fn is_probe(request: &Request) -> bool {
    [HEALTH_PATH, READY_PATH].contains(&request.uri().path())
}

pub(super) struct Guard {
    loopback: bool,
    token: watch::Receiver<Option<Token>>,
}

#[derive(Clone)]
pub(super) struct TokenChanges(watch::Receiver<Option<Token>>);

impl TokenChanges {
    /// Ends at the next change, or when the server closes.
    pub(super) fn next(mut self) -> impl Future<Output = ()> {
        self.0.mark_unchanged();
        async move { drop(self.0.changed().await) }
    }
}

impl Guard {
    pub(super) fn new(addr: SocketAddr, token: watch::Receiver<Option<Token>>) -> Guard {
        Guard { loopback: addr.ip().to_canonical().is_loopback(), token }
    }

    pub(super) fn token_changes(&self) -> TokenChanges {
        TokenChanges(self.token.clone())
    }

    fn admit(&self, request: &Request) -> Result<(), Refusal> {
        let header = |name: &str| request.headers().get(name).map(|v| v.to_str().unwrap_or(""));
        // The API serves no pages, so whatever a page sends is foreign. Browsers leave Origin off
        // some GETs, and mark those with Sec-Fetch-Site, which is `none` for a typed address.
        if header(ORIGIN.as_str()).is_some()
            || header("sec-fetch-site").is_some_and(|s| s != "none")
        {
            return Err(Refusal::new(StatusCode::FORBIDDEN, "web pages may not use this API"));
        }
        // A page can point its own domain at loopback, and is then no longer foreign to a browser.
        // Every browser sends a Host, and a health check over HTTP/1.0 may not.
        if self.loopback && !header(HOST.as_str()).is_none_or(is_loopback) {
            let reason = "the Host header must be localhost or a loopback address";
            return Err(Refusal::new(StatusCode::FORBIDDEN, reason));
        }
        if let Some(token) = &*self.token.borrow()
            && !is_probe(request)
            && !header(AUTHORIZATION.as_str()).is_some_and(|offered| token.admits(offered))
        {
            let reason = "the bearer token is missing or wrong";
            return Err(Refusal::new(StatusCode::UNAUTHORIZED, reason));
        }
        Ok(())
    }
}

fn is_loopback(host: &str) -> bool {
    host.parse::<Authority>().is_ok_and(|authority| {
        let name: &str = authority.host().trim_matches(['[', ']']);
        name.eq_ignore_ascii_case("localhost")
            || name.parse::<IpAddr>().is_ok_and(|ip| ip.to_canonical().is_loopback())
    })
}

pub(super) async fn check(
    State(guard): State<Arc<Guard>>,
    request: Request,
    next: Next,
) -> Response {
    let verdict: Result<(), Refusal> = guard.admit(&request);
    let anonymous: bool = verdict.is_err() || is_probe(&request);
    let mut response: Response = match verdict {
        Ok(()) => next.run(request).await,
        Err(refusal) => refusal.into_response(),
    };
    if anonymous {
        // Connections are few, and a client without the token must not be able to keep one.
        response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    }
    if response.status() == StatusCode::UNAUTHORIZED {
        response.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    // Values come from the network, and a browser must never take one for a page or a script.
    response.headers_mut().insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}
