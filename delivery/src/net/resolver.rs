//! Looks up the host names that users supply, on a limited number of threads.
//!
//! The system's resolver blocks, and cannot be cancelled when a send times out. On the runtime's
//! blocking threads, names whose servers hang would pile up in front of email, storage and the
//! database's own lookups, and hold up shutdown.

use std::collections::{HashMap, HashSet};
use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::Shared;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

/// Concurrent lookups of names that last resolved quickly. All other names get as many again.
const SHARE: usize = 128;
const PROMPTLY: Duration = Duration::from_secs(2);
const NAMES_REMEMBERED: usize = 50_000;

type Answer = Result<Vec<SocketAddr>, Arc<io::Error>>;
type Lookup = Shared<oneshot::Receiver<Answer>>;
type System = dyn Fn(&str) -> io::Result<Vec<SocketAddr>> + Send + Sync;

pub(super) struct Resolver {
    system: Box<System>,
    prompt_names: Arc<Semaphore>,
    other_names: Arc<Semaphore>,
    names: Mutex<Names>,
}

#[derive(Default)]
struct Names {
    /// Everyone who needs a name waits for the same lookup.
    running: HashMap<String, Lookup>,
    prompt: HashSet<String>,
}

impl Resolver {
    pub fn of_the_system() -> Arc<Self> {
        Self::new(SHARE, Box::new(|name| Ok((name, 0).to_socket_addrs()?.collect())))
    }

    fn new(share: usize, system: Box<System>) -> Arc<Self> {
        let [prompt_names, other_names] = [share; 2].map(|share| Arc::new(Semaphore::new(share)));
        Arc::new(Self { system, prompt_names, other_names, names: Mutex::default() })
    }

    pub async fn resolve(self: &Arc<Self>, name: &str) -> Answer {
        let (running, share) = {
            let names = self.names.lock();
            let share = if names.prompt.contains(name) { &self.prompt_names } else { &self.other_names };
            (names.running.get(name).cloned(), share.clone())
        };
        let lookup = match running {
            Some(lookup) => lookup,
            None => self.start(name, share.acquire_owned().await.map_err(io::Error::other)?)?,
        };
        lookup.await.map_err(io::Error::other)?
    }

    /// The thread keeps the permit until it ends, whether or not anyone still waits.
    fn start(self: &Arc<Self>, name: &str, permit: OwnedSemaphorePermit) -> io::Result<Lookup> {
        let mut names = self.names.lock();
        if let Some(lookup) = names.running.get(name) {
            return Ok(lookup.clone());
        }
        let (sender, receiver) = oneshot::channel();
        let (resolver, own_name) = (self.clone(), name.to_owned());
        std::thread::Builder::new().name("lookup".into()).spawn(move || {
            let started = Instant::now();
            let answer = (resolver.system)(&own_name).map_err(Arc::new);
            resolver.names.lock().finish(own_name, answer.is_ok() && started.elapsed() < PROMPTLY);
            drop(permit);
            // It fails only when nobody is left to tell.
            sender.send(answer).ok();
        })?;
        let lookup = receiver.shared();
        names.running.insert(name.into(), lookup.clone());
        Ok(lookup)
    }
}

impl Names {
    fn finish(&mut self, name: String, prompt: bool) {
        self.running.remove(&name);
        self.prompt.remove(&name);
        if prompt {
            if self.prompt.len() >= NAMES_REMEMBERED {
                self.prompt.clear();
            }
            self.prompt.insert(name);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn names_that_hang_take_a_thread_each_up_to_their_share_and_delay_no_proven_name() {
        let (asked, hang) = (Arc::new(Mutex::new(Vec::new())), Arc::new(Semaphore::new(0)));
        let (journal, gate, runtime) = (asked.clone(), hang.clone(), tokio::runtime::Handle::current());
        let system = move |name: &str| {
            journal.lock().push(name.to_owned());
            if name != "good" {
                runtime.block_on(gate.acquire()).ok();
            }
            Ok(vec![([127, 0, 0, 1], 0).into()])
        };
        let resolver = Resolver::new(2, Box::new(system));
        // Known to be prompt, however busy this machine is.
        resolver.names.lock().finish("good".into(), true);

        for abandoned in ["a", "a", "b", "c", "a", "d"] {
            assert!(resolver.resolve(abandoned).now_or_never().is_none());
        }
        assert_eq!(resolver.resolve("good").await.unwrap().len(), 1);

        let (mut first, mut second) = (Box::pin(resolver.resolve("a")), Box::pin(resolver.resolve("b")));
        assert!((&mut first).now_or_never().is_none() && (&mut second).now_or_never().is_none());
        hang.close();
        assert!(first.await.is_ok() && second.await.is_ok() && resolver.resolve("e").await.is_ok());
        asked.lock().sort();
        assert_eq!(*asked.lock(), ["a", "b", "e", "good"]);
    }
}
