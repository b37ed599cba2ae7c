//! The public paths of `belfry_config` 0.1.0.

public! {
    mod belfry_config;
    use { EXAMPLE, EncodingError, decode_text, load }
    struct ChannelRule { pattern, open, expire, jwt, webhooks }
    struct ChannelRules { 0 }
    enum ConfigError {
        Unreadable { path, cause }, Syntax { path, line, problem }, UnknownKey { path, key, nearest },
        Invalid { key, origin, problem },
    }
    struct JwtKey { algorithm, secret, file }
    struct JwtRule { issuers, audiences, keys, claims, leeway }
    struct Loaded { settings, warnings }
    enum LogFormat { Text, Json }
    enum Origin { Default, File { 0 }, Variable { 0 }, Flag }
    struct Overrides { listen, public_url, data_dir, database_url, log_format, role, dev }
    enum Role { Api, Worker, All }
    impl Role { sends, serves }
    struct Seconds { 0 }
    impl Secret { expose, new }
    struct Settings {
        listen, public_url, dev, trusted_proxies, max_connections, max_topics_per_project,
        max_subscriptions_per_owner, buffer_bytes, ping_interval, drain_timeout, clock_step_delay, data_dir,
        database_url, role, nats_url, nats_replicas, nats_ca_file, tail_bytes, master_key, admin_key,
        metrics_token, allow_networks, ca_file, max_in_flight, max_in_flight_per_host,
        max_in_flight_per_subscription, suspend_after, templates_dir, smtp_url, smtp_from, smtp_connections,
        dkim_key_file, dkim_selector, dkim_domain, sms_url, sms_from, sms_max_segments, sms_country_codes,
        sms_daily_limit, webpush_contact, webpush_hosts, storage_url, ringcentral_max_subscriptions,
        ringcentral_recovery_timeout, ringcentral_idle_timeout, ringcentral_absolute_timeout, smn_region,
        smn_max_topics, smn_max_subscriptions, dsps_max_timeout, dsps_expire, dsps_channels, log_format,
        log_level,
    }
    struct WebhookRule { url, method, headers, timeout, retry_delays }
}
