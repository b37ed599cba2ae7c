use std::time::Duration;

use serde_json::json;

use super::kit::{edited, fields};
use crate::model::Lifecycle;
use crate::{
    LAST_POSITION, Link, Receipt, Start, Subscription, SubscriptionId, Timestamp, TopicId, Transport,
};

#[derive(Debug, PartialEq)]
enum Proof {
    Link(Link),
    Receipt(Receipt),
    Handle(u64),
}

/// A position, a serial, and an edit of their tokens. Accepted if the edit changes nothing.
pub fn proofs(input: &str) -> bool {
    let [position, serial, edit] = fields(input);
    let (Ok(position), Ok(serial)) = (position.parse(), serial.parse()) else { return false };
    let (own, recreated) = (subscription(1), subscription(2));
    let until = Timestamp::EPOCH + Duration::from_secs(serial % (1 << 40));
    let mut untouched = true;
    for proof in [
        Proof::Handle(position),
        Proof::Receipt(Receipt { position, serial }),
        Proof::Link(Link::Read { position: position & LAST_POSITION }),
        Proof::Link(Link::Confirm { until }),
        Proof::Link(Link::Renew),
        Proof::Link(Link::Unsubscribe),
    ] {
        let token = match proof {
            Proof::Link(link) => own.link(link),
            Proof::Receipt(receipt) => own.spell_receipt(receipt),
            Proof::Handle(position) => own.spell_handle(position),
        };
        assert_eq!(readings(&own, &token), [proof]);
        assert_eq!(readings(&recreated, &token), []);
        let changed = edited(&token, edit);
        assert_eq!(readings(&own, &changed).is_empty(), changed != token);
        untouched &= changed == token;
    }
    untouched
}

fn readings(subscription: &Subscription, token: &str) -> Vec<Proof> {
    let link = subscription.parse_link(token).ok().map(|(link, _)| Proof::Link(link));
    let receipt = subscription.parse_receipt(token).map(Proof::Receipt);
    link.into_iter().chain(receipt).chain(subscription.parse_handle(token).map(Proof::Handle)).collect()
}

/// The subscriptions that this returns differ only in their keys.
fn subscription(key: u8) -> Subscription {
    let key = hex::encode([key; 32]);
    let secrets = json!({"signing": key, "encryption_key": key, "token": "", "proof_key": key});
    Subscription {
        id: SubscriptionId(7),
        topic_id: TopicId(1),
        project: "default".into(),
        topic: "orders".into(),
        owner: "root".into(),
        name: None,
        transport: Transport::Pull,
        format: "belfry".into(),
        endpoint: None,
        settings: Default::default(),
        key_filter: Default::default(),
        secrets: serde_json::from_value(secrets).unwrap(),
        sensitive: false,
        created_at: Timestamp::EPOCH,
        updated_at: Timestamp::EPOCH,
        identity: None,
        carries_jwe: true,
        lifecycle: Lifecycle::new(Start::Now),
    }
}
