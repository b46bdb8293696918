//! Balances HTTP requests over backends that join, drain, crash and restart.
//!
//! ```sh
//! cargo run --example balancer --features tower
//! ```
//!
//! The program starts itself again for each backend, on loopback. It never retries, so it shows
//! what each change costs: only a crash loses requests, for the moment until it is found.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use axum::body::{Body, to_bytes};
use axum::http::Request;
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use swimlist::{Config, Member, Memberlist, View};
use tokio::net::TcpListener;
use tokio::process::{Child, Command};
use tokio::time::sleep;
use tower::balance::p2c::Balance;
use tower::buffer::Buffer;
use tower::load::{CompleteOnResponse, PendingRequestsDiscover};
use tower::util::BoxCloneService;
use tower::{BoxError, ServiceExt};

/// Takes a path, and gives the answer of one of the backends.
type Balancer = BoxCloneService<String, String, BoxError>;

/// How many requests each backend has answered, and how many were "lost".
type Tally = BTreeMap<String, u64>;

/// How long a backend serves on after its goodbye, for the requests that are on their way.
const GRACE: Duration = Duration::from_millis(500);

const ANY_PORT: &str = "127.0.0.1:0";

/// All that a client needs. The view adds and removes the backends.
fn balance(backends: &View) -> Balancer {
    let services = backends.discover(|backend: &Member| {
        let addr: String = backend.tag("http").unwrap_or_default().to_owned();
        let client = Client::builder(TokioExecutor::new()).build_http();
        tower::service_fn(move |path: String| {
            let request = Request::get(format!("http://{addr}{path}")).body(Body::empty());
            let response = request.map(|request| client.request(request));
            async move {
                let body = to_bytes(Body::new(response?.await?.into_body()), 1024).await?;
                Ok::<String, BoxError>(String::from_utf8(body.into())?)
            }
        })
    });
    let balancer =
        Balance::new(PendingRequestsDiscover::new(services, CompleteOnResponse::default()));
    BoxCloneService::new(Buffer::new(balancer, 64))
}

/// Serves until its input ends, which stands in for SIGTERM here.
async fn run_backend(name: String, bind: SocketAddr, seed: &str) -> Result<(), BoxError> {
    let listener = TcpListener::bind(ANY_PORT).await?;
    let config = Config::lan().name(&name).bind(bind).seeds([seed]);
    let config = config.tag("http", listener.local_addr()?.to_string());
    let list = Memberlist::builder(config).start().await?;

    let app = axum::Router::new().fallback(async move || {
        sleep(Duration::from_millis(10)).await;
        name
    });
    let drained = async move {
        let _ended = tokio::task::spawn_blocking(|| std::io::stdin().lines().count()).await;
        if let Err(error) = list.leave().await {
            eprintln!("cannot leave: {error}");
        }
        sleep(GRACE).await;
    };
    Ok(axum::serve(listener, app).with_graceful_shutdown(drained).await?)
}

/// Sends requests from eight callers, during `change` and for two seconds after it.
async fn under_load(
    what: &str,
    balancer: &Balancer,
    change: impl Future<Output = Result<(), BoxError>>,
) -> Result<Tally, BoxError> {
    let (results, mut received) = tokio::sync::mpsc::unbounded_channel::<String>();
    let (stop, stopped) = tokio::sync::watch::channel(false);
    for _ in 0..8 {
        let (balancer, results, stopped) = (balancer.clone(), results.clone(), stopped.clone());
        tokio::spawn(async move {
            while !*stopped.borrow() {
                let answer = balancer.clone().oneshot("/".to_owned()).await;
                let _ended = results.send(answer.unwrap_or_else(|_| "lost".to_owned()));
                sleep(Duration::from_millis(5)).await;
            }
        });
    }
    drop(results);
    sleep(Duration::from_millis(200)).await;
    change.await?;
    sleep(Duration::from_secs(2)).await;
    stop.send_replace(true);

    let mut tally = Tally::new();
    while let Some(result) = received.recv().await {
        *tally.entry(result).or_default() += 1;
    }
    println!("{what:<22}{tally:?}");
    Ok(tally)
}

async fn run_client() -> Result<(), BoxError> {
    let config = Config::lan().name("client").bind(ANY_PORT.parse::<SocketAddr>()?);
    let list = Memberlist::builder(config).start().await?;
    let backends: View = list.view(|member| member.tag("http").is_some());
    let balancer: Balancer = balance(&backends);

    let start = |name: &str, bind: &str| -> std::io::Result<Child> {
        let mut command = Command::new(std::env::current_exe()?);
        command.args([name, bind, &list.local_member().addr().to_string()]);
        command.stdin(std::process::Stdio::piped()).kill_on_drop(true).spawn()
    };
    let mut all: Vec<Child> = Vec::new();

    let tally = under_load("a, b and c join", &balancer, async {
        for name in ["a", "b", "c"] {
            all.push(start(name, ANY_PORT)?);
        }
        Ok(backends.wait_for(|members| members.len() == 3).await.map(drop)?)
    });
    assert!(tally.await?.keys().eq(["a", "b", "c"]));

    // `wait` closes the backend's input first.
    let tally = under_load("a drains", &balancer, async { Ok(all[0].wait().await.map(drop)?) });
    assert!(!tally.await?.contains_key("lost"));

    let tally = under_load("b crashes, restarts", &balancer, async {
        let old: Member = list.member("b").ok_or("b is no member")?;
        all[1].kill().await?;
        all[1] = start("b", &old.addr().to_string())?;
        let is_new = |b: &Member| b.generation() != old.generation();
        Ok(backends.wait_for(|members| members.member("b").is_some_and(is_new)).await.map(drop)?)
    });
    tally.await?;

    let tally = under_load("c crashes", &balancer, async {
        all[2].kill().await?;
        Ok(backends.wait_for(|members| members.member("c").is_none()).await.map(drop)?)
    });
    tally.await?;

    assert!(under_load("b serves alone", &balancer, async { Ok(()) }).await?.keys().eq(["b"]));
    Ok(())
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    match &std::env::args().skip(1).collect::<Vec<String>>()[..] {
        [name, bind, seed] => run_backend(name.clone(), bind.parse()?, seed).await,
        _ => run_client().await,
    }
}
