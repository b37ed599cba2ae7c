//! The public paths of `belfry_broker` 0.1.0.

use belfry_broker::{
    Broker, Caller, Code, CopyProgress, Cursor, Endpoint, Error, Filter, Gate, Key, Message, Result,
    Settings, Subscription, SubscriptionId, Timestamp, TopicName, TopicSettings, Transport, Update,
};

public! {
    mod belfry_broker;
    use {
        CopyProgress, DEFAULT_PROJECT, DIRECT_TOPIC, EVENTS_TOPIC, Gate, LAST_POSITION, MAX_DATA_BYTES,
        Metadata, OWN_TYPE_PREFIX, Result, TemplateName, TopicName, copy_database, database_queries,
        random_token, rate_quota, same_secret,
    }
    enum Action { Ack, Retry { 0 }, Park, Skip, Extend { 0 } }
    struct Attempt { message, position, outcome, status, error, reply, provider, reference, duration, time }
    enum AttemptOutcome { Delivered, Failed, Rejected, Gone, Received, Undelivered }
    impl AttemptOutcome { WORDS, as_str }
    enum Attribute { One { 0 }, Many { 0 } }
    impl Attribute { values }
    struct Batching { size, wait }
    impl Batching { STORAGE }
    struct Bounds { first, head }
    impl Broker {
        ack_through, attempts, authenticate, block, check_ready, claim_notices, close, confirm,
        count_dead_letters, create_key, dead_letters, dead_message, delete_key, delete_record,
        delete_subscription, delete_template, delete_topic, deliveries, discard_dead_letters, drain, draining,
        end, ensure_root_key, fill_template, finish_notice, follow, follow_since, follow_topic, in_project,
        is_deleted, keys, message, message_at, next_ready, nodes, notice_due, open, open_link, pause, peek,
        projects, publish, pull, put_project, put_template, read, read_by_link, record_receipt, refund, renew,
        renew_by_link, replace_root_key, replay_dead_letters, report_failing_provider, request_confirmation,
        resume, root_key, rotate_secrets, seek, send_direct_sms, send_test, settle, settlements, spend, status,
        still_admits, still_wants, subscribable_topic, subscribe, subscription, subscription_count,
        subscription_named, subscription_with_secrets, subscriptions, suspend, template, template_by_id,
        templates, topic, topic_of, topics, total_backlog, unblock, unsubscribe, unsubscribe_by_id,
        update_subscription, watch_clock,
    }
    impl Caller { delegate, is_admin, is_root, key, project, require, require_on, spend, vouched }
    enum Class {
        Unauthenticated, Forbidden, NotFound, Conflict, Gone, TooLarge, Invalid, RateLimited, Unavailable,
        Internal,
    }
    enum Closed { Expired, Deleted, Suspended, Revoked, Draining }
    enum Code {
        Unauthenticated, Forbidden, ProjectNotFound, KeyNotFound, TopicNotFound, SubscriptionNotFound,
        MessageNotFound, LinkNotFound, TemplateNotFound, AlreadyExists, WrongState, FixedSetting,
        IdempotencyConflict, WrongPosition { head }, QuotaExceeded, Expired, LinkExpired, TooLarge,
        InvalidValue, EndpointForbidden, TransportUnavailable, RateLimited, Unavailable, Internal,
    }
    impl Code { as_str, class }
    struct Confirmed { subscription, first }
    struct Content { kind, subject, attributes, variants, ttl, metadata, publisher_id }
    impl Content { as_json, as_text, bytes, content_type, data, json, raw, text }
    impl Cursor {
        active, forget_failures, may_have_work, next_due, note_failure, record, report, rings, rung_since, save,
        still_holds, subscription, take,
    }
    enum Data { Json { 0 }, Text { 0 }, Binary { 0 } }
    enum Database { Sqlite { 0 }, Postgres { 0 } }
    struct DeadLetter { number, message, position, cause, detail, attempts, time }
    struct DeadLetters { cause, positions, from, below }
    struct Delivery { subscription, state, time, dead_letter }
    enum DeliveryState { Waiting, Delivered, Retrying, Dead, Filtered, Skipped, Expired, Lost }
    impl DeliveryState { WORDS, as_str }
    impl Endpoint { as_str, parse, read }
    struct Error { code, detail, retry_after }
    impl Error { retry_after }
    enum Event { Messages { 0 }, Gap { from, to }, Expiring { 0 }, Test { 0 }, Closed { 0 } }
    enum Expect { Anything, Position { 0 }, NotEmpty }
    enum Fate { Delivered, Retry { 0 }, Dead { cause, detail }, Untried }
    struct Filter { types, attributes, fields, any_of, none_of }
    impl Filter { is_empty, matches }
    impl Follower {
        ack, changed, ended, give_up_earlier, keep_newest, next, position, subscription, try_next, waiting,
    }
    struct Format { name, carries_jwe }
    enum Identity { Endpoint, NameInTopic { 0 }, NameInProject { 0 }, None }
    struct JetStreamOptions { urls, replicas, ca_file }
    struct Key { id, project, owner, root, rights, created_at }
    impl Key { secret, token }
    struct Leased { message, attempt, receipt }
    enum Link { Confirm { until }, Renew, Unsubscribe, Read { position } }
    enum LogKind { Sql, JetStream }
    impl LogKind { WORDS, as_str }
    impl Maintenance {
        add_master_key, check_integrity, check_master_key, close, copy_to, examine, examine_header, is_set_up,
        open, retire_master_keys_before,
    }
    struct Message { id, position, published_at, content }
    impl Message { expires_at, size }
    struct MessageId { 0 }
    impl MessageId { from_hex, hex, random }
    enum Missing { Refuse, CreateForAdmin, Create { 0 } }
    enum Mode { Upsert, CreateOnly }
    struct NewKey { rights, owner }
    struct NewSubscription { transport, format, identity, mode, start, missing, quota, update }
    struct Node { id, name, role, version, started_at, seen_at, share, is_this }
    struct NodeOptions { name, seat, role, works }
    struct Notice { id, kind, subscription, attempt, created_at }
    impl Notice { confirmation_link }
    enum NoticeKind { Confirm, Expiring, Test, Farewell }
    impl NoticeKind { WORDS, as_str }
    struct Options { database, master_key, tail_bytes, quotas, gate, node, jetstream }
    enum Outcome { Delivered, Acknowledged, Dead, Skipped, Expired, Lost }
    impl Outcome { WORDS, as_str }
    struct Pattern { 0 }
    impl Pattern { matches }
    struct Peeked { subscription, messages, more }
    struct Project { name, created_at }
    struct Publish { messages, missing, expect, repeat }
    struct Published { id, position, published_at, repeated }
    struct PushKeys { p256dh, auth }
    impl PushKeys { parse }
    struct Quotas { topics_per_project, subscriptions_per_owner }
    struct Receipt { position }
    struct Reminders { threshold, interval }
    enum Repeat { MustMatch, KeepFirst }
    struct Rights { role, topics, filter, rate_limit, name, metadata }
    impl Rights { check, covers, of }
    enum Role { Publish, Subscribe, Admin }
    impl Role { WORDS, as_str }
    struct Rule { values, or_absent }
    struct Secrets { signing, encryption_key }
    impl Secrets { signing_keys }
    struct Settings {
        filter, encrypted, ordered, lease, reminders, idle_expiry, retention, retry_delays, retry_forever,
        timeout, rate_limit, batching, success_statuses, ack_deadline, max_attempts, description, metadata,
        headers, secret_metadata, push_keys,
    }
    impl Settings { ack_deadline, check, retry_delays, timeout }
    struct Settlement { outcome, positions, opened_at, closed_at }
    impl SigningSecret { key, reveal }
    enum Source { Any, Due, Fresh }
    enum Start { Now, Earliest, Position { 0 }, Time { 0 } }
    enum State { Pending, Active, Paused, Suspended, Cancelled, Expired }
    impl State { WORDS, as_str }
    struct Status {
        backlog, in_flight, retrying, first_unsettled, head, leases, next_dead_letter, failing_since,
    }
    struct Subscription {
        id, topic_id, project, topic, owner, name, transport, format, endpoint, settings, key_filter, secrets,
        sensitive, created_at, updated_at,
    }
    impl Subscription {
        batching, expires_at, link, parse_handle, parse_receipt, reminded_at, spell_handle, spell_receipt,
        start_position, state, state_reason, suspended_at, token,
    }
    struct SubscriptionId { 0 }
    impl SubscriptionId { abridged, from_hex, hex, random }
    struct Taken { message, attempt }
    struct Template { id, name, variant, text, created_at, updated_at }
    impl TemplateText { as_str, variables }
    impl Timestamp { EPOCH, NEVER, from_micros, micros, now, since, system, to_datetime, unix_seconds }
    struct Topic { id, project, name, settings, created_at, updated_at }
    impl Topic { bounds }
    struct TopicId { 0 }
    struct TopicSettings { description, retention, sensitive, log, metadata }
    enum Transport { Webhook, Email, Sms, WebSocket, Pull, Storage, WebPush }
    impl Transport { WORDS, as_str, is_push, needs_confirmation }
    enum Unfilled { Refuse, Empty }
    struct Update { endpoint, skip_confirmation, endpoint_agreed, signing_secret, renew, settings }
    enum Variant { Default, Email, EmailHtml, Sms, Http, Https }
    impl Variant { WORDS, as_str }
}

async fn generic_operations(broker: &Broker, caller: &Caller, id: SubscriptionId, name: &TopicName) {
    let _ = broker.authenticate_key("id", |_: &str| true).await;
    let _ = broker.verify_key("id", |_: &str| true).await;
    let _ = broker.authenticate_subscription(id, |_: &Subscription| true).await;
    let _ = broker.leases(caller, id, 1, |_: &Message| true).await;
    let _ = broker.record::<u8>("space", "key").await;
    let _ = broker.put_record("space", "key", &1_u8, Timestamp::NEVER).await;
    let _ = broker.update_record("space", "key", |_: Option<u8>| (Some((1, Timestamp::NEVER)), ())).await;
    let _ = broker.put_topic(caller, name, |_: &mut TopicSettings, _: bool| Ok(())).await;
    let _ = broker.put_topic_on(caller, name, None, |_: &mut TopicSettings, _: bool| Ok(())).await;
}

fn generic_methods(cursor: &Cursor, message: &Message) {
    let _ = [Code::Internal.because("why"), Error::invalid("why")];
    let _ = Error::unavailable("why").caused_by(std::fmt::Error);
    let _ = (cursor.leave(0, 1_u8), cursor.recall::<u8>());
    let _ = message.rendered("format", || "text".into());
    let _ = Update::new(|_: &mut Settings| Ok(()));
}

/// Implements the traits, so a new method without a default fails too.
struct Program;

#[async_trait::async_trait]
impl Gate for Program {
    async fn admit(&self, _: Transport, _: &Endpoint) -> Result<()> {
        Ok(())
    }

    fn withheld(&self, _: &Key, _topic: &str) -> Option<Filter> {
        None
    }
}

impl CopyProgress for Program {
    fn started(&mut self, _rows: u64) {}

    fn advanced(&mut self, _table: &str, _rows: u64) {}
}
