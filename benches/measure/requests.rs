//! Requests and reliable messages between two nodes, one at a time, beside a bare TCP echo. Both
//! ends share this process and a runtime of two threads.

use std::time::{Duration, Instant};

use swimlist::{Bytes, Config, Context, Delegate, Memberlist, Request, TcpConfig};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::authority::Authority;
use crate::{Result, median, short, table};

const SIZES: [usize; 4] = [100, 2000, 4000, 1_000_000];
const ROUNDS: usize = 7;
const ROUND: Duration = Duration::from_millis(200);

struct Echo;

impl Delegate for Echo {
    fn on_request(&self, _: &Context, request: Request) {
        let payload: Bytes = request.payload().clone();
        request.reply(payload);
    }
}

#[tokio::main(flavor = "multi_thread", worker_threads = 2)]
pub(crate) async fn run() -> Result {
    let udp: [Memberlist; 2] = pair(None).await?;
    let tls: [Memberlist; 2] = pair(Some(Authority::new().issue(&["127.0.0.1"]).config())).await?;
    table(&[
        "bytes",
        "bare TCP echo (µs)",
        "request, UDP and TCP (µs)",
        "request, TLS (µs)",
        "reliable message, UDP and TCP (µs)",
        "reliable message, TLS (µs)",
    ]);
    for size in SIZES {
        let payload = Bytes::from(Vec::from_iter(rand::random_iter::<u8>().take(size)));
        let (mut stream, mut echoed) = (bare_echo(size).await?, vec![0; size]);
        let mut echo = async || -> Result {
            stream.write_all(&payload).await?;
            stream.read_exact(&mut echoed).await?;
            Ok(())
        };
        let request = async |from: &Memberlist| -> Result {
            let answer: Bytes = from.request("b", payload.clone()).await?;
            if answer.len() == size { Ok(()) } else { Err("the answer is cut short".into()) }
        };
        let send = async |from: &Memberlist| Ok(from.send_reliable("b", payload.clone()).await?);
        let mut samples: [Vec<f64>; 5] = Default::default();
        // Taking turns spreads the machine's moods evenly.
        for _ in 0..ROUNDS {
            samples[0].push(mean_time(&mut echo).await?);
            samples[1].push(mean_time(async || request(&udp[0]).await).await?);
            samples[2].push(mean_time(async || request(&tls[0]).await).await?);
            samples[3].push(mean_time(async || send(&udp[0]).await).await?);
            samples[4].push(mean_time(async || send(&tls[0]).await).await?);
        }
        println!("| {size} | {} |", samples.map(median).map(short).join(" | "));
    }
    Ok(())
}

/// The nodes `a` and `b`, once `a` lists `b`.
async fn pair(tcp: Option<TcpConfig>) -> Result<[Memberlist; 2]> {
    let start = |name: &str| {
        let builder = Memberlist::builder(Config::lan().name(name).bind(([127, 0, 0, 1], 0)));
        tcp.clone().into_iter().fold(builder, |it, tcp| it.tcp(tcp)).delegate(Echo).start()
    };
    let (a, b) = (start("a").await?, start("b").await?);
    a.join([b.local_member().addr()]).await?;
    Ok([a, b])
}

/// An open connection whose other end reads `size` bytes and sends them back, again and again.
async fn bare_echo(size: usize) -> Result<TcpStream> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let near = TcpStream::connect(listener.local_addr()?).await?;
    let (mut far, _) = listener.accept().await?;
    near.set_nodelay(true)?;
    far.set_nodelay(true)?;
    tokio::spawn(async move {
        let mut bytes: Vec<u8> = vec![0; size];
        while far.read_exact(&mut bytes).await.is_ok() && far.write_all(&bytes).await.is_ok() {}
    });
    Ok(near)
}

/// The microseconds that one call takes, over one round of them.
async fn mean_time(mut call: impl AsyncFnMut() -> Result) -> Result<f64> {
    let (start, mut count) = (Instant::now(), 0_u32);
    while start.elapsed() < ROUND {
        call().await?;
        count += 1;
    }
    Ok(start.elapsed().as_secs_f64() * 1e6 / f64::from(count))
}
