//! A cluster of processes, and what each has reported.

use std::collections::HashMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rand::distr::{Alphanumeric, SampleString};

use crate::kind::Program;
use crate::node::load;
use crate::process::{Launch, Line, Process};
use crate::protocol::{ByteString, Command, Event, Plan, Reply};

/// The bound on each wait. News that takes longer counts as never arriving.
const PATIENCE: Duration = Duration::from_secs(90);

/// Nodes sit in numbered slots, and a replacement takes its predecessor's.
pub struct Cluster {
    programs: Vec<Program>,
    /// Its own loopback address, so that packets for a dead node's port reach no other cluster.
    ip: Ipv4Addr,
    nodes: Vec<Node>,
    launches: usize,
    messages: u64,
    sender: Sender<Line>,
    lines: Receiver<Line>,
}

struct Node {
    process: Process,
    name: String,
    addr: Option<SocketAddr>,
    /// Each member's metadata or each key's value, `None` for a member that is gone, and since
    /// when.
    view: HashMap<String, (Option<ByteString>, Instant)>,
    reply: Option<Reply>,
}

impl Cluster {
    /// Starts nodes that take turns to run `programs`, and waits until all know all.
    pub fn form(programs: &[Program], size: usize) -> Result<Cluster> {
        let (sender, lines) = mpsc::channel();
        let mut cluster = Cluster {
            programs: programs.iter().copied().cycle().take(size).collect(),
            ip: Ipv4Addr::new(127, rand::random_range(1..255), rand::random(), 1),
            nodes: Vec::new(),
            launches: 0,
            messages: 0,
            sender,
            lines,
        };
        for slot in 0..size {
            cluster.launch_member(slot)?;
            // Some libraries do not stagger their tickers, and hosts do not start in step.
            thread::sleep(Duration::from_millis(rand::random_range(0..6400 / size.max(16) as u64)));
        }
        cluster.until_formed()?;
        Ok(cluster)
    }

    pub fn size(&self) -> usize {
        self.programs.len()
    }

    pub fn pids(&self) -> Vec<u32> {
        self.nodes.iter().map(|node| node.process.pid()).collect()
    }

    /// Kills a node, and returns the seconds until every survivor reported it gone. Then replaces
    /// it.
    pub fn crash(&mut self, slot: usize) -> Result<f64> {
        self.until_formed()?;
        let Node { process, name, .. } = self.nodes.remove(slot);
        let start = Instant::now();
        drop(process);
        let seconds: f64 = self.until_all_see(&name, None, start)?;
        self.launch_member(slot)?;
        self.until_formed()?;
        Ok(seconds)
    }

    /// Gives a node 32 random bytes of metadata, and returns the seconds until all the others knew.
    pub fn spread(&mut self, slot: usize) -> Result<f64> {
        let meta = ByteString::new(&rand::random::<[u8; 32]>());
        let name: String = self.nodes[slot].name.clone();
        let (start, _) = self.call(slot, &Command::Meta { meta: meta.clone() })?;
        self.nodes[slot].view.insert(name.clone(), (Some(meta.clone()), start));
        self.until_all_see(&name, Some(meta), start)
    }

    /// Has each slot write its key and value, and returns the seconds until all had them all.
    pub fn write(&mut self, writes: &[(usize, String, String)]) -> Result<f64> {
        let mut first: Option<Instant> = None;
        for (slot, key, value) in writes {
            let (at, _) =
                self.call(*slot, &Command::Set { key: key.clone(), value: value.clone() })?;
            self.nodes[*slot].view.insert(key.clone(), (Some(ByteString::Text(value.clone())), at));
            first.get_or_insert(at);
        }
        let start: Instant = first.context("nothing to write")?;
        writes.iter().try_fold(0.0, |slowest: f64, (_, key, value)| {
            Ok(slowest.max(self.until_all_see(
                key,
                Some(ByteString::Text(value.clone())),
                start,
            )?))
        })
    }

    /// Starts a node, has it join through `seed`, and returns the seconds until all the others knew.
    /// Its name is that of a message, so they note the time as they do under load.
    pub fn join(&mut self, seed: usize, grace: Duration) -> Result<f64> {
        let slot: usize = self.size();
        self.programs.push(self.programs[0]);
        self.launch(slot, load::key(self.messages), false)?;
        let addrs: Vec<SocketAddr> = self.nodes[seed].addr.into_iter().collect();
        let plan: Plan = self.begin(slot, 0, 1, Duration::ZERO)?;
        thread::sleep(Duration::from_micros(plan.start_us.saturating_sub(load::now_us())));
        self.nodes[slot].process.send(&Command::Join { addrs })?;
        thread::sleep(grace);
        self.until(Instant::now(), |nodes| nodes[slot].reply.as_ref().map(drop))?;
        ensure!(self.nodes[slot].reply.take().is_some_and(|reply| reply.ok), "the join failed");
        Ok(self.collect(slot, plan, grace)?[0])
    }

    /// Has the first `senders` nodes take turns to send `count` messages, `interval` apart. Returns
    /// the seconds from when each was due until all had it, which is infinite if some node still
    /// lacked it `grace` after the last was due.
    pub fn load(
        &mut self,
        senders: usize,
        count: u64,
        interval: Duration,
        grace: Duration,
    ) -> Result<Vec<f64>> {
        let plan: Plan = self.begin(self.size(), senders, count, interval)?;
        let length: Duration = interval * count as u32 + grace;
        thread::sleep(Duration::from_micros(plan.start_us.saturating_sub(load::now_us())) + length);
        self.collect(self.size(), plan, length)
    }

    /// Gives the first `nodes` nodes a plan that starts shortly.
    fn begin(
        &mut self,
        nodes: usize,
        senders: usize,
        count: u64,
        interval: Duration,
    ) -> Result<Plan> {
        const LEAD_US: u64 = 700_000;
        let (first, start_us) = (self.messages, load::now_us() + LEAD_US);
        let (interval_ns, senders) = (interval.as_nanos() as u64, senders as u64);
        let plan = Plan { first, count, start_us, interval_ns, senders, slot: 0 };
        self.messages += count;
        for slot in 0..nodes {
            self.call(slot, &Command::Load { plan: Plan { slot: slot as u64, ..plan } })?;
        }
        ensure!(load::now_us() < start_us, "the nodes were too slow to take the plan");
        Ok(plan)
    }

    /// Each message's longest delay at the first `nodes` nodes, counting only the plan's first `length`.
    fn collect(&mut self, nodes: usize, plan: Plan, length: Duration) -> Result<Vec<f64>> {
        let mut slowest: Vec<f64> = vec![0.0; plan.count as usize];
        for slot in 0..nodes {
            let delays = self.call(slot, &Command::Arrivals)?.1.delays_us.context("no delays")?;
            for (index, (slowest, micros)) in (0..).zip(slowest.iter_mut().zip(delays)) {
                let due = Duration::from_nanos(plan.interval_ns * index);
                let delay = u64::try_from(micros).ok().map(Duration::from_micros);
                let delay = delay.filter(|delay| due + *delay <= length);
                *slowest = slowest.max(delay.map_or(f64::INFINITY, |delay| delay.as_secs_f64()));
            }
        }
        Ok(slowest)
    }

    /// The payload bytes that all nodes have sent.
    pub fn bytes_sent(&mut self) -> Result<u64> {
        (0..self.size())
            .map(|slot| {
                self.call(slot, &Command::Traffic)?.1.bytes.context("no count in the reply")
            })
            .sum()
    }

    /// Seconds for a command that sends no packet to go down a node's pipe and be answered.
    pub fn pipe_round_trip(&mut self, slot: usize) -> Result<f64> {
        Ok(self.call(slot, &Command::Traffic)?.0.elapsed().as_secs_f64())
    }

    fn launch_member(&mut self, slot: usize) -> Result<()> {
        self.launches += 1;
        self.launch(slot, format!("node-{:05}", self.launches - 1), true)
    }

    fn launch(&mut self, slot: usize, name: String, join: bool) -> Result<()> {
        let launch = Launch {
            program: self.programs[slot],
            name: &name,
            meta: &Alphanumeric.sample_string(&mut rand::rng(), 32),
            bind: (self.ip, 0).into(),
            join: self.nodes.first().and_then(|seed| seed.addr).filter(|_| join),
            cluster_size: self.size(),
        };
        let process = Process::spawn(&launch, self.sender.clone())?;
        let node = Node { process, name, addr: None, view: HashMap::new(), reply: None };
        self.nodes.insert(slot, node);
        let ready = self.until(Instant::now(), |nodes| nodes[slot].addr)?;
        ready.map(drop).with_context(|| format!("{:?} did not start", self.programs[slot]))
    }

    /// Returns when the command was sent, and its reply.
    fn call(&mut self, slot: usize, command: &Command) -> Result<(Instant, Reply)> {
        let sent: Instant = self.nodes[slot].process.send(command)?;
        self.until(sent, |nodes| nodes[slot].reply.as_ref().map(drop))?;
        let reply: Reply = self.nodes[slot].reply.take().context("a node did not reply")?;
        ensure!(reply.ok, "{command:?} failed: {}", reply.error.unwrap_or_default());
        Ok((sent, reply))
    }

    fn until_formed(&mut self) -> Result<()> {
        let knows = |node: &Node, other: &Node| {
            node.name == other.name || matches!(node.view.get(&other.name), Some((Some(_), _)))
        };
        let formed = self.until(Instant::now(), |nodes| {
            nodes.iter().all(|node| nodes.iter().all(|other| knows(node, other))).then_some(())
        })?;
        formed.with_context(|| format!("the cluster of {:?} did not form", self.programs[0]))
    }

    /// Seconds from `start` until the last node saw this of a member or key, or infinity.
    fn until_all_see(
        &mut self,
        subject: &str,
        expected: Option<ByteString>,
        start: Instant,
    ) -> Result<f64> {
        let last: Option<Instant> = self.until(start, |nodes| {
            nodes.iter().try_fold(start, |last: Instant, node| {
                let (value, since) = node.view.get(subject)?;
                (*value == expected).then_some(last.max(*since))
            })
        })?;
        Ok(last.map_or(f64::INFINITY, |last| (last - start).as_secs_f64()))
    }

    /// Takes in lines until `check` has an answer, or patience has run out since `start`.
    fn until<T>(
        &mut self,
        start: Instant,
        check: impl Fn(&[Node]) -> Option<T>,
    ) -> Result<Option<T>> {
        loop {
            while let Ok(line) = self.lines.try_recv() {
                self.record(line)?;
            }
            let answer: Option<T> = check(&self.nodes);
            let left: Duration = PATIENCE.saturating_sub(start.elapsed());
            if answer.is_some() || left.is_zero() {
                return Ok(answer);
            }
            if let Ok(line) = self.lines.recv_timeout(left) {
                self.record(line)?;
            }
        }
    }

    fn record(&mut self, Line { pid, at, event }: Line) -> Result<()> {
        let Some(node) = self.nodes.iter_mut().find(|node| node.process.pid() == pid) else {
            return Ok(());
        };
        let mut see = |subject: String, value: Option<ByteString>| {
            if node.view.get(&subject).is_none_or(|(old, _)| *old != value) {
                node.view.insert(subject, (value, at));
            }
        };
        match event.with_context(|| format!("{} failed", node.name))? {
            Event::Ready { addr } => node.addr = Some(addr),
            Event::Updated { name, meta } => see(name, Some(meta)),
            Event::Gone { name } => see(name, None),
            Event::Set { key, value } => see(key, Some(ByteString::Text(value))),
            Event::Reply(reply) => node.reply = Some(reply),
            Event::Other => {}
        }
        Ok(())
    }
}
