//! An HTTP server that records requests and answers by script. It writes HTTP itself, so that it
//! can misbehave.

use std::{
    io,
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use serde_json::Value;
use tokio::{
    io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader},
    net::TcpListener,
    sync::watch,
    task::JoinSet,
};
use tokio_rustls::TlsAcceptor;
use tokio_util::task::AbortOnDropHandle;

use super::{Authority, Journal};

/// One request.
#[derive(Debug, Clone)]
pub struct Hit {
    pub method: String,
    /// The path, with its query.
    pub path: String,
    /// Names are in lower case.
    pub headers: Vec<(String, String)>,
    pub body: Vec<u8>,
    pub at: Instant,
}

impl Hit {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|(known, _)| known == name).map(|(_, value)| value.as_str())
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    /// The body, or null if it is not JSON.
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_default()
    }

    pub fn position(&self) -> Option<u64> {
        self.json()["position"].as_u64()
    }

    /// Whether this is one of Belfry's own envelopes, such as a confirmation request.
    pub fn is_notice(&self) -> bool {
        self.text().contains("\"belfry.")
            && self.json()["type"].as_str().is_some_and(|t| t.starts_with("belfry."))
    }
}

#[derive(Debug, Clone, Default)]
pub struct Answer {
    status: u16,
    headers: Vec<(String, String)>,
    body: Vec<u8>,
    delay: Duration,
    manner: Manner,
}

#[derive(Debug, Clone, Copy, Default, PartialEq)]
enum Manner {
    #[default]
    Plain,
    Held,
    Reset,
    Endless,
}

impl Answer {
    pub fn status(status: u16) -> Self {
        Self { status, ..Self::default() }
    }

    pub fn ok() -> Self {
        Self::status(200)
    }

    /// Sends nothing until `Receiver::release`, and then 200.
    pub fn hang() -> Self {
        Self { manner: Manner::Held, ..Self::ok() }
    }

    /// A TCP reset in place of a reply.
    pub fn reset() -> Self {
        Self { manner: Manner::Reset, ..Self::default() }
    }

    /// A body that goes on until the peer hangs up.
    pub fn endless(status: u16) -> Self {
        Self { manner: Manner::Endless, ..Self::status(status) }
    }

    pub fn header(mut self, name: &str, value: impl ToString) -> Self {
        self.headers.push((name.into(), value.to_string()));
        self
    }

    pub fn body(self, body: impl Into<Vec<u8>>) -> Self {
        Self { body: body.into(), ..self }
    }

    pub fn after(self, seconds: f64) -> Self {
        Self { delay: Duration::from_secs_f64(seconds), ..self }
    }
}

type Script = Box<dyn FnMut(&Hit) -> Answer + Send>;

struct Shared {
    script: Mutex<Script>,
    hits: Journal<Hit>,
    released: watch::Sender<bool>,
    open: AtomicUsize,
    peak: AtomicUsize,
}

pub struct Receiver {
    pub address: SocketAddr,
    scheme: &'static str,
    shared: Arc<Shared>,
    _task: AbortOnDropHandle<()>,
}

impl Receiver {
    /// Answers 200 to everything.
    pub async fn start() -> Self {
        Self::listen("127.0.0.1:0", None).await
    }

    pub async fn answering(script: impl FnMut(&Hit) -> Answer + Send + 'static) -> Self {
        let receiver = Self::start().await;
        receiver.answer(script);
        receiver
    }

    /// With an authority, it speaks HTTPS under a certificate for `localhost` and `127.0.0.1`.
    pub async fn listen(address: &str, authority: Option<&Authority>) -> Self {
        let listener = TcpListener::bind(address).await.unwrap();
        let shared = Arc::new(Shared {
            script: Mutex::new(Box::new(|_| Answer::ok())),
            hits: Journal::default(),
            released: watch::Sender::new(false),
            open: AtomicUsize::new(0),
            peak: AtomicUsize::new(0),
        });
        Self {
            address: listener.local_addr().unwrap(),
            scheme: if authority.is_some() { "https" } else { "http" },
            shared: shared.clone(),
            _task: AbortOnDropHandle::new(tokio::spawn(accept(
                listener,
                authority.map(Authority::acceptor),
                shared,
            ))),
        }
    }

    /// `http://127.0.0.1:PORT/hook`
    pub fn url(&self) -> String {
        self.url_at("/hook")
    }

    pub fn url_at(&self, path: &str) -> String {
        format!("{}://{}{path}", self.scheme, self.address)
    }

    /// Replaces the script.
    pub fn answer(&self, script: impl FnMut(&Hit) -> Answer + Send + 'static) {
        *self.shared.script.lock() = Box::new(script);
    }

    /// Ends every `Answer::hang`, now and later.
    pub fn release(&self) {
        self.shared.released.send_replace(true);
    }

    /// Requests that have no answer yet, and whose sender still waits.
    pub fn open(&self) -> usize {
        self.shared.open.load(SeqCst)
    }

    /// The largest number of requests that were open at once.
    pub fn peak(&self) -> usize {
        self.shared.peak.load(SeqCst)
    }

    /// Every request.
    pub fn hits(&self) -> &Journal<Hit> {
        &self.shared.hits
    }

    /// Every request but Belfry's own envelopes, whatever the answer was.
    pub fn messages(&self) -> Vec<Hit> {
        self.hits().matching(|hit| !hit.is_notice())
    }

    /// The positions of `messages`, in order of arrival.
    pub fn positions(&self) -> Vec<u64> {
        self.hits().all().iter().filter_map(Hit::position).collect()
    }

    /// `messages`, once there are at least `count`.
    pub async fn wait(&self, count: usize) -> Vec<Hit> {
        self.hits().wait(count, "messages at the webhook", |hit| !hit.is_notice()).await
    }

    /// The first envelope of a type, such as `belfry.subscription.confirm`.
    pub async fn wait_type(&self, kind: &str) -> Hit {
        self.hits().wait(1, kind, |hit| hit.json()["type"] == kind).await.remove(0)
    }
}

async fn accept(listener: TcpListener, tls: Option<TlsAcceptor>, shared: Arc<Shared>) {
    let mut connections = JoinSet::new();
    loop {
        let (mut stream, _) = listener.accept().await.unwrap();
        while connections.try_join_next().is_some() {}
        let (tls, shared) = (tls.clone(), shared.clone());
        connections.spawn(async move {
            stream.set_nodelay(true)?;
            match tls {
                Some(tls) => converse(tls.accept(&mut stream).await?, &shared).await?,
                None => converse(&mut stream, &shared).await?,
            }
            stream.set_zero_linger()
        });
    }
}

/// Returns when the connection is to be reset. A peer that hangs up is an error.
async fn converse(stream: impl AsyncRead + AsyncWrite + Unpin, shared: &Shared) -> io::Result<()> {
    let mut stream = BufReader::new(stream);
    loop {
        let hit = read_request(&mut stream).await?;
        let answer = shared.script.lock()(&hit);
        shared.peak.fetch_max(shared.open.fetch_add(1, SeqCst) + 1, SeqCst);
        shared.hits.push(hit);
        let due = async {
            if answer.manner == Manner::Held {
                shared.released.subscribe().wait_for(|released| *released).await.unwrap();
            } else if !answer.delay.is_zero() {
                tokio::time::sleep(answer.delay).await;
            }
        };
        let hung_up = tokio::select! {
            biased;
            () = due => false,
            _ = stream.read_u8() => true,
        };
        shared.open.fetch_sub(1, SeqCst);
        if hung_up || answer.manner == Manner::Reset {
            return Ok(());
        }
        write_answer(&mut stream, &answer).await?;
    }
}

async fn read_request(stream: &mut BufReader<impl AsyncRead + Unpin>) -> io::Result<Hit> {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        if stream.read_line(&mut head).await? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
    let mut words = head.split(' ').map(str::to_owned);
    let fields = head.lines().skip(1).filter_map(|line| line.split_once(':'));
    let mut hit = Hit {
        method: words.next().unwrap_or_default(),
        path: words.next().unwrap_or_default(),
        headers: fields.map(|(name, value)| (name.to_lowercase(), value.trim().into())).collect(),
        body: Vec::new(),
        at: Instant::now(),
    };
    hit.body = vec![0; hit.header("content-length").map_or(0, |length| length.parse().unwrap())];
    stream.read_exact(&mut hit.body).await?;
    Ok(hit)
}

async fn write_answer(stream: &mut (impl AsyncWrite + Unpin), answer: &Answer) -> io::Result<()> {
    let mut head = format!("HTTP/1.1 {} Scripted\r\n", answer.status);
    for (name, value) in &answer.headers {
        head += &format!("{name}: {value}\r\n");
    }
    if answer.manner == Manner::Endless {
        stream.write_all(format!("{head}\r\n").as_bytes()).await?;
        let filler = vec![b'x'; 64 * 1024];
        loop {
            stream.write_all(&filler).await?;
        }
    }
    head += &format!("content-length: {}\r\n\r\n", answer.body.len());
    stream.write_all(&[head.as_bytes(), &answer.body].concat()).await?;
    stream.flush().await
}
