//! The public paths of `belfry_delivery` 0.1.0.

use belfry_delivery::transport::{Report, Transports};
use url::Url;

public! {
    mod belfry_delivery;
    struct Gatekeeper { 0 }
    impl Links { base, url }
    struct Metrics { delivered, failed, latency_micros }
    impl Metrics { register }
    struct Outbound { transports, links, metrics, templates }
    impl Outbound { new, signer, take_sms, vapid }
    impl Pool { start, stop }
}

public! {
    mod belfry_delivery::crypto::certificate;
    struct Signer { certificate, id }
    impl Signer { new, sign }
    impl SignerPem { generate }
}

public! {
    mod belfry_delivery::crypto::ecb;
    use { seal }
}

public! {
    mod belfry_delivery::crypto::jwe;
    enum JweError { Malformed, Unauthentic }
    impl JweKey { kid, new, open, seal }
}

public! {
    mod belfry_delivery::crypto::standard_webhooks;
    use { challenge_response, check_challenge_response, new_challenge, sign, verify }
    enum VerifyError { Stale, Mismatch }
}

public! {
    mod belfry_delivery::crypto::webpush;
    use { BadKey, MAX_PLAINTEXT, encrypt }
    impl Vapid { authorization, generate, new, public_key }
}

public! {
    mod belfry_delivery::format;
    use { NATIVE, can_ask }
}

public! {
    mod belfry_delivery::format::dsps;
    use { POLLING, WEBHOOK, is_id, members, set_method }
}

public! {
    mod belfry_delivery::format::envelope;
    use { plain }
    impl Envelopes { is_for, jwe, message, of }
    enum Own {
        Confirm { subscription, url }, Expiring { subscription, expires_at }, Test { subscription },
        Gap { from, to },
    }
    impl Own { render }
}

public! {
    mod belfry_delivery::format::kakao;
    use { KAKAO, message }
    struct Options { push_batch_size, unwrap_payload, write_metadata, file_prefix, file_suffix, channel_count }
    impl Options { of, store }
}

public! {
    mod belfry_delivery::format::ringcentral;
    use { AGENT, FORMAT, TOPIC, uuid }
    struct Extension { account_id, id }
    impl Extension { foreign_events, of, state, stated }
    struct Notifications { profile }
    impl Notifications { message, of, reminder }
    struct Profile { extension_id, client, filters, events, reminder, encrypted, holder }
    impl Profile { of, store }
}

public! {
    mod belfry_delivery::format::smn;
    use {
        CONFIRM_PATH, FORMAT, UNSUBSCRIBE_PATH, certificate_file, protocol, spell_time, subscription_urn,
        topic_urn,
    }
    struct Profile { display_name, introduction, enterprise_project_id, tags }
    impl Profile { of, store }
}

public! {
    mod belfry_delivery::templates;
    use { Source }
    struct Facts {
        project, topic, endpoint, expires, read_in_browser, link, nonce, key, kid, jwe, status, detail,
    }
    impl Facts { of }
    enum TemplateError { Unreadable { 0, 1 }, Unknown { 0 }, NoLink { 0 }, Faulty { 0 } }
    impl Templates { load, render }
}

public! {
    mod belfry_delivery::transport;
    use { SetupError }
    struct Caught { number, time, message }
    enum CaughtMessage { Email { 0 }, Sms { 0 } }
    struct Email { to, sender_name, subject, text, html, message_id, unsubscribe_url, attachment, timeout }
    impl EmailSender { check, send }
    struct HttpOutcome { report, headers }
    struct HttpRequest { method, url, headers, body, timeout }
    impl HttpSender { check, push, send }
    impl Inbox { list }
    struct Object { path, body, timeout }
    struct Push { endpoint, p256dh, auth, payload, ttl, urgency, timeout }
    struct Report { verdict, status, error, cause, reply, provider, reference, operator_fault, earlier }
    impl Report { delivered, is_delivered, with_cause }
    struct Sms { to, text, reference, timeout }
    impl SmsSender { admit, check, echoes_reference, next_arrival, read_callback, send }
    impl StorageSender { check, send }
    struct Transports { http, email, sms, storage, push_services, inbox }
    impl Transports { new, shutdown }
    enum Verdict { Delivered, Retry { after }, Rejected, Gone }
}

public! {
    mod belfry_delivery::transport::email;
    use { Email, EmailSender }
}

public! {
    mod belfry_delivery::transport::sms;
    use { CALLBACK_PATH, Sms, SmsSender, id_spellings }
    struct Arrival { inbound }
    impl Arrival { stored }
    struct Callback { query, signature, body }
    enum CallbackError { UnknownProvider, Unauthentic }
    struct Consent { number, given, id }
    enum Inbound { Receipt { 0 }, Consent { 0 } }
    struct Receipt { reference, to, report }
}

public! {
    mod belfry_delivery::transport::webhook;
    use { HttpOutcome, HttpRequest, HttpSender }
}

fn generic_methods() {
    let _ = [Report::retry("why"), Report::retry_after(None, "why"), Report::rejected("why")];
    let _ = [Report::gone("why"), Report::operator_fault("why")];
    let _ = Report::delivered().with_status(200_u16).with_reply("reply").with_provider("provider");
}

/// The field's type has no public path, but its method can be called.
fn push_services(transports: &Transports, url: &Url) -> Result<(), String> {
    transports.push_services.check(url)
}
