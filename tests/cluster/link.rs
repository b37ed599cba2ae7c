//! A TCP proxy between Belfry and one of its servers, whose connections can be made to fail.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU16, Ordering::SeqCst};

use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio_util::task::AbortOnDropHandle;
use url::Url;

use crate::kit::*;

/// Its methods act on the connections on which Belfry has sent a given text so far.
pub struct Link {
    /// The server's URL, by way of this link.
    pub url: String,
    connections: Journal<Arc<Connection>>,
    server: Arc<AtomicU16>,
    _task: AbortOnDropHandle<()>,
}

#[derive(Default)]
struct Connection {
    sent: Mutex<String>,
    silent: AtomicBool,
    cut: Notify,
}

impl Link {
    pub async fn to(url: &str) -> Self {
        let mut url = Url::parse(url).unwrap();
        let (server, listener) = (url.port().unwrap(), TcpListener::bind("127.0.0.1:0").await.unwrap());
        url.set_port(Some(listener.local_addr().unwrap().port())).unwrap();
        let connections = Journal::<Arc<Connection>>::default();
        let server = Arc::new(AtomicU16::new(server));
        let (journal, port) = (connections.clone(), server.clone());
        let task = tokio::spawn(async move {
            let mut relays = JoinSet::new();
            while let Ok((client, _)) = listener.accept().await {
                let connection = Arc::<Connection>::default();
                journal.push(connection.clone());
                let server = port.load(SeqCst);
                relays.spawn(async move { connection.relay(client, server).await });
            }
        });
        Self { url: url.into(), connections, server, _task: AbortOnDropHandle::new(task) }
    }

    /// New connections go to this port, as when a host's name is given another address.
    pub fn lead_to(&self, port: u16) {
        self.server.store(port, SeqCst);
    }

    pub fn count(&self, text: &str) -> usize {
        self.having_sent(text).len()
    }

    /// The connections stay open but carry no more data, as when a machine loses power.
    pub fn silence(&self, text: &str) {
        self.having_sent(text).iter().for_each(|connection| connection.silent.store(true, SeqCst));
    }

    pub fn cut(&self, text: &str) {
        self.having_sent(text).iter().for_each(|connection| connection.cut.notify_one());
    }

    fn having_sent(&self, text: &str) -> Vec<Arc<Connection>> {
        self.connections.matching(|connection| connection.sent.lock().contains(text))
    }
}

impl Connection {
    async fn relay(&self, mut client: TcpStream, server: u16) -> Option<()> {
        let mut server = TcpStream::connect(("127.0.0.1", server)).await.ok()?;
        client.set_nodelay(true).and(server.set_nodelay(true)).ok()?;
        let (mut up, mut down) = ([0; 8192], [0; 8192]);
        loop {
            let (bytes, to) = tokio::select! {
                () = self.cut.notified() => return None,
                read = client.read(&mut up) => {
                    let bytes = &up[..read.ok().filter(|count| *count > 0)?];
                    self.sent.lock().push_str(&String::from_utf8_lossy(bytes));
                    (bytes, &mut server)
                }
                read = server.read(&mut down) => (&down[..read.ok().filter(|count| *count > 0)?], &mut client),
            };
            if !self.silent.load(SeqCst) {
                to.write_all(bytes).await.ok()?;
            }
        }
    }
}
