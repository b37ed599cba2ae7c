//! Seeded random histories of one topic, played against the real server and against a model of who may
//! be sent what. A message is published after every step. The mail that arrives must be exactly the
//! mail that has both consent and access: nothing more, and nothing less.

use std::collections::{BTreeMap, BTreeSet};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;

const SEEDS: u64 = 8;
const STEPS: usize = 90;
const ADDRESSES: [&str; 3] = [ADA, "grace@example.org", "lin@example.org"];
/// Subscriptions are named by their slot. The admin makes the last, and the owner's keys the others.
const SLOTS: usize = 3;
/// The server sends an address 20 confirmation requests per hour.
const MOST_REQUESTS: usize = 19;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Consent {
    Asked,
    Given,
    Withdrawn,
}

struct Modelled {
    sub: Sub,
    address: &'static str,
    consent: Consent,
    /// Which confirmation links are valid. It is never the same for two subscriptions.
    round: usize,
    paused: bool,
    /// Whether it lasts only while the owner has a key for the topic.
    needs_key: bool,
    revoked: bool,
    expired: bool,
    /// What it is owed once it is active. None while it has no place in the log.
    backlog: Option<Vec<usize>>,
}

impl Modelled {
    fn state(&self) -> &'static str {
        match self.consent {
            _ if self.expired => "expired",
            Consent::Withdrawn => "cancelled",
            _ if self.revoked => "suspended",
            Consent::Asked => "pending",
            Consent::Given if self.paused => "paused",
            Consent::Given => "active",
        }
    }
}

struct World {
    server: Server,
    sink: SmtpSink,
    random: StdRng,
    slots: [Option<Modelled>; SLOTS],
    /// The owner's keys for the topic. It always has one for another topic too.
    keys: Vec<Client>,
    opted_out: BTreeSet<&'static str>,
    rounds: usize,
    /// Each confirmation link that has been sent, with its address and round.
    requests: Vec<(String, &'static str, usize)>,
    /// How often each address is to have had each message.
    owed: BTreeMap<(String, usize), usize>,
    history: Vec<String>,
    /// The moves that took effect, and the states that were reached.
    seen: BTreeSet<&'static str>,
}

impl World {
    async fn start(seed: u64) -> Self {
        let (server, sink) = with_mail(Server::builder()).await;
        server.topic("news", json!({})).await;
        server.key(json!({"role": "subscribe", "owner": "acme", "topics": ["other"]})).await;
        Self {
            server,
            sink,
            random: StdRng::seed_from_u64(seed),
            slots: Default::default(),
            keys: Vec::new(),
            opted_out: BTreeSet::new(),
            rounds: 0,
            requests: Vec::new(),
            owed: BTreeMap::new(),
            history: vec![format!("seed {seed}")],
            seen: BTreeSet::new(),
        }
    }

    fn next_round(&mut self) -> usize {
        self.rounds += 1;
        self.rounds
    }

    fn at(&mut self, slot: usize) -> &mut Modelled {
        self.slots[slot].as_mut().unwrap()
    }

    /// Makes a random move, and names it. None if it does not apply.
    async fn step(&mut self) -> Option<&'static str> {
        let (choice, slot) = (self.random.random_range(0..28), self.random.random_range(0..SLOTS));
        let (address, pick) = (ADDRESSES[self.random.random_range(0..3)], self.random.random_range(0..1000));
        let live = self.slots[slot].as_ref().filter(|it| !it.expired).map(|it| it.sub.clone());
        let asked = |address| self.requests.iter().filter(|request| request.1 == address).count();
        if ADDRESSES.into_iter().any(|address| asked(address) >= MOST_REQUESTS) {
            return None;
        }
        self.history.push(format!("({choice}, slot {slot}, {address})"));
        Some(match (choice, live) {
            (8..10, _) => self.unsubscribe(pick).await?,
            (10..12, _) if self.keys.len() < 2 => self.add_key().await,
            (10..14, _) => self.delete_key().await?,
            (_, None) => self.create(slot, address).await?,
            (0..8, _) => self.confirm(pick).await?,
            (14..16, Some(sub)) => self.change_endpoint(slot, &sub, address).await?,
            (16..18, Some(sub)) => {
                let allowed = ["active", "paused"].contains(&self.at(slot).state());
                sub.post("/pause", json!({})).await.expect(if allowed { 200 } else { 409 });
                self.at(slot).paused |= allowed;
                "pause"
            }
            (18..22, Some(sub)) => self.resume(slot, &sub, pick % 2 == 0).await,
            (22, Some(sub)) => {
                sub.post("/renew", json!({"expires_in": 3600})).await.expect(200);
                "renew"
            }
            (23, Some(sub)) => {
                expire(&sub).await;
                self.at(slot).expired = true;
                "expire"
            }
            (24, Some(sub)) => {
                sub.delete("").await.expect(204);
                self.slots[slot] = None;
                "delete"
            }
            (25, _) if pick % 3 == 0 => {
                self.server.restart().await;
                "restart"
            }
            (_, Some(sub)) => {
                ["pending", "cancelled"].contains(&self.at(slot).state()).then_some(())?;
                sub.act("/request-confirmation").await;
                self.expect_request(slot).await;
                "ask again"
            }
        })
    }

    async fn create(&mut self, slot: usize, address: &'static str) -> Option<&'static str> {
        let by_admin = slot == SLOTS - 1;
        let maker = if by_admin { &*self.server } else { self.keys.first()? };
        let settings = json!({
            "transport": "email", "name": slot.to_string(), "endpoint": address, "skip_confirmation": by_admin,
        });
        let sub = maker.subscribe("news", settings).await.through(&self.server);
        let consent = match (by_admin, self.opted_out.contains(address)) {
            (false, _) => Consent::Asked,
            (true, true) => Consent::Withdrawn,
            (true, false) => Consent::Given,
        };
        let (round, backlog) = (self.next_round(), (consent == Consent::Given).then(Vec::new));
        let (paused, revoked, expired, needs_key) = (false, false, false, !by_admin);
        self.slots[slot] =
            Some(Modelled { sub, address, consent, round, paused, needs_key, revoked, expired, backlog });
        if !by_admin {
            self.expect_request(slot).await;
        }
        Some(if self.opted_out.contains(address) { "re-create after an opt-out" } else { "create" })
    }

    async fn expect_request(&mut self, slot: usize) {
        let (address, round) = (self.at(slot).address, self.at(slot).round);
        let count = self.requests.iter().filter(|request| request.1 == address).count() + 1;
        let mails =
            self.sink.mails.wait(count, "requests", |mail| mail.to == address && is_request(mail)).await;
        self.requests.push((mails[count - 1].link(), address, round));
    }

    /// Presses one of the latest confirmation links, which may be void by now.
    async fn confirm(&mut self, pick: usize) -> Option<&'static str> {
        let (link, address, round) = self.requests.iter().rev().nth(pick % 3)?.clone();
        let status = press(&self.server, &link).await.status;
        let Some(it) = self.slots.iter_mut().flatten().find(|it| it.round == round && !it.expired) else {
            assert!([404, 410].contains(&status), "a void link got {status}: {:?}", self.history);
            return Some("confirm by a void link");
        };
        assert_eq!(status, 200, "{:?}", self.history);
        it.consent = Consent::Given;
        it.backlog.get_or_insert_default();
        self.opted_out.remove(address);
        Some("confirm")
    }

    /// Presses the link of any message that has ever arrived.
    async fn unsubscribe(&mut self, pick: usize) -> Option<&'static str> {
        let mut mails = self.sink.mails.matching(|mail| number_of(mail).is_some());
        mails.sort_by_cached_key(|mail| (number_of(mail), mail.to.clone()));
        let mail = mails.get(pick.checked_rem(mails.len())?)?;
        assert_eq!(press(&self.server, &mail.unsubscribe_link()).await.status, 200, "{:?}", self.history);
        let address = ADDRESSES.into_iter().find(|address| *address == mail.to)?;
        self.opted_out.insert(address);
        for it in self.slots.iter_mut().flatten().filter(|it| it.address == address) {
            if it.consent != Consent::Withdrawn {
                self.rounds += 1;
                (it.consent, it.round, it.backlog) = (Consent::Withdrawn, self.rounds, None);
            }
        }
        Some("unsubscribe")
    }

    async fn change_endpoint(
        &mut self,
        slot: usize,
        sub: &Sub,
        address: &'static str,
    ) -> Option<&'static str> {
        (self.at(slot).address != address && !self.at(slot).revoked).then_some(())?;
        sub.patch(json!({"endpoint": address})).await.expect(200);
        let round = self.next_round();
        let it = self.at(slot);
        (it.address, it.consent, it.round) = (address, Consent::Asked, round);
        self.expect_request(slot).await;
        Some("change the endpoint")
    }

    async fn resume(&mut self, slot: usize, sub: &Sub, by_admin: bool) -> &'static str {
        let key = self.keys.first().filter(|_| !by_admin && slot != SLOTS - 1).cloned();
        let it = self.at(slot);
        let allowed = it.state() != "cancelled" && (it.state() != "pending" || it.paused);
        let caller = key.as_ref().map_or_else(|| sub.clone(), |key| sub.through(key));
        caller.post("/resume", json!({})).await.expect(if allowed { 200 } else { 409 });
        it.paused &= !allowed;
        if !(allowed && it.revoked) {
            return "resume";
        }
        (it.revoked, it.needs_key) = (false, key.is_some());
        if it.consent == Consent::Asked {
            self.expect_request(slot).await;
        }
        "give access back"
    }

    async fn add_key(&mut self) -> &'static str {
        self.keys
            .push(self.server.key(json!({"role": "subscribe", "owner": "acme", "topics": ["news"]})).await);
        "add a key"
    }

    async fn delete_key(&mut self) -> Option<&'static str> {
        delete_key(&self.server, &self.keys.pop()?).await;
        for it in self.slots[..SLOTS - 1].iter_mut().flatten() {
            it.revoked |= self.keys.is_empty();
        }
        Some("delete a key")
    }

    /// Publishes a message, and compares the server with the model.
    async fn check(&mut self, number: usize) {
        self.server.publish("news", json!({"data": format!("Message {number}")})).await;
        for it in self.slots.iter_mut().flatten() {
            let state = it.state();
            assert_eq!(it.sub.state().await, state, "{:?}", self.history);
            self.seen.insert(state);
            let Some(backlog) = &mut it.backlog else { continue };
            backlog.push(number);
            if state == "active" {
                let has_access = !it.needs_key || !self.keys.is_empty();
                assert!(has_access && !self.opted_out.contains(it.address), "the model is wrong");
                backlog
                    .drain(..)
                    .for_each(|due| *self.owed.entry((it.address.into(), due)).or_default() += 1);
                it.sub.drained().await;
            }
        }
        let mut arrived = BTreeMap::new();
        for mail in self.sink.mails.all() {
            if let Some(number) = number_of(&mail) {
                *arrived.entry((mail.to, number)).or_default() += 1;
            }
        }
        assert_eq!(arrived, self.owed, "{:?}", self.history);
        assert_eq!(self.sink.mails.matching(is_request).len(), self.requests.len(), "{:?}", self.history);
    }
}

fn is_request(mail: &Mail) -> bool {
    mail.raw.contains("To agree")
}

fn number_of(mail: &Mail) -> Option<usize> {
    mail.raw.split_once("\r\n\r\nMessage ")?.1.split_whitespace().next()?.parse().ok()
}

#[tokio::test]
async fn exactly_what_has_consent_and_access_is_sent() {
    let histories = (0..SEEDS).map(async |seed| {
        let mut world = World::start(seed).await;
        world.add_key().await;
        for number in 0..STEPS {
            if let Some(name) = world.step().await {
                world.history.push(name.into());
                world.seen.insert(name);
                world.check(number).await;
            }
        }
        (world.seen, world.owed.len())
    });
    let (seen, sent): (Vec<_>, Vec<_>) = futures_util::future::join_all(histories).await.into_iter().unzip();
    // All 16 kinds of move and all 6 states, so that the histories cannot quietly become dull.
    let seen: BTreeSet<_> = seen.into_iter().flatten().collect();
    assert_eq!(seen.len(), 16 + 6, "{seen:?}");
    assert!(sent.iter().sum::<usize>() > 200, "{sent:?}");
}
