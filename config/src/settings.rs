//! The one list of settings. The struct, its defaults, its parser and the example file all come
//! from it.

use std::{net::SocketAddr, path::PathBuf, str::FromStr, time::Duration};

use ipnet::IpNet;
use url::Url;

use crate::{
    ChannelRules, Role, Secret,
    value::{Raw, Value},
};

/// An entry is `key: Type, default VALUE;`, or `key: Type, example VALUE;` for one that starts
/// unset. The value is written as in the file.
macro_rules! settings {
    (@initial default $value:literal) => {
        Value::parse(concat!($value)).expect("a default is a valid value")
    };
    (@initial example $value:literal) => {
        Default::default()
    };
    ($($(#[doc = $doc:literal])+ $key:ident: $type:ty, $kind:ident $value:literal;)*) => {
        #[derive(Debug, Clone, PartialEq)]
        pub struct Settings {
            $($(#[doc = $doc])+ pub $key: $type,)*
        }

        impl Default for Settings {
            fn default() -> Self {
                Self { $($key: settings!(@initial $kind $value),)* }
            }
        }

        /// A `belfry.toml` with every setting explained and commented out.
        pub const EXAMPLE: &str = concat!(
            "# Belfry's settings. Each is also a variable: `smtp_url` is BELFRY_SMTP_URL.\n",
            "# Variables override this file, and flags override both. Durations are seconds.\n",
            $(
                "\n", $("#", $doc, "\n",)+
                "#", stringify!($key), " = ", stringify!($value), "  # ", stringify!($kind), "\n",
            )*
        );

        pub(crate) const FIELDS: &[Field] = &[$(Field {
            key: stringify!($key),
            set: |settings, raw| Value::from_raw(raw).map(|value| settings.$key = value),
        },)*];
    };
}

pub(crate) struct Field {
    pub key: &'static str,
    pub set: fn(&mut Settings, &Raw) -> Result<(), String>,
}

settings! {
    /// The address of the one port that serves every API and the console.
    listen: SocketAddr, default "127.0.0.1:8470";
    /// The base URL of every link that Belfry sends. If unset, it comes from `listen`.
    public_url: Option<Url>, example "https://belfry.example.com";
    /// Allows loopback endpoints, and catches email and SMS that have no provider. `listen` must be a
    /// loopback address.
    dev: bool, default false;
    /// Proxies whose X-Forwarded-For header is trusted.
    trusted_proxies: Vec<IpNet>, example "10.0.0.0/8";
    /// The maximum number of open client connections, including sockets and event streams.
    max_connections: usize, default 50000;
    /// The maximum number of topics per project. Only an admin key can create more.
    max_topics_per_project: usize, default 100000;
    /// The maximum number of subscriptions per owner. Only an admin key can add more.
    max_subscriptions_per_owner: usize, default 100000;
    /// The maximum size, in bytes, of the messages that one topic stores. If unset, there is no limit.
    max_bytes_per_topic: Option<u64>, example 1073741824;
    /// The maximum size, in bytes, of the messages that one project stores. If unset, there is no limit.
    max_bytes_per_project: Option<u64>, example 10737418240;
    /// The memory, in bytes, for large request bodies. Large replies and batches that are being filled each
    /// get the same amount.
    buffer_bytes: usize, default 268435456;
    /// The time between pings on sockets and event streams.
    ping_interval: Duration, default 30;
    /// How long a shutdown waits for requests and sends in flight.
    drain_timeout: Duration, default 20;
    /// How long a jump of the system clock must last before Belfry follows it.
    clock_step_delay: Duration, default 600;

    /// The folder of the SQLite file and the generated master key.
    data_dir: PathBuf, default "belfry-data";
    /// A PostgreSQL database to use in place of SQLite.
    database_url: Option<Secret>, example "postgres://belfry:password@localhost/belfry";
    /// The most connections that this node opens to PostgreSQL. It has no effect on SQLite.
    database_connections: usize, default 20;
    /// What this node of a cluster does: api, worker or all.
    role: Role, default "all";
    /// NATS servers, which let a topic keep its log on JetStream.
    nats_url: Vec<Secret<Url>>, example "nats://user:password@nats1:4222, nats://nats2:4222";
    /// The number of replicas of a new topic's stream. If unset, 3 on a NATS cluster and 1 on a single
    /// server.
    nats_replicas: Option<usize>, example 3;
    /// A PEM file of root certificates to trust for NATS, instead of the system's.
    nats_ca_file: Option<PathBuf>, example "/etc/belfry/nats-ca.pem";
    /// A NATS credentials file to log in with, which holds a user's JWT and seed.
    nats_credentials_file: Option<PathBuf>, example "/etc/belfry/nats.creds";
    /// A file with the NKey seed of a NATS user to log in as.
    nats_nkey_file: Option<PathBuf>, example "/etc/belfry/nats.nk";
    /// The memory, in bytes, for the cache of recent messages.
    tail_bytes: usize, default 67108864;
    /// How many idle subscriptions stay in memory. The others are read from the database when they are needed.
    cached_subscriptions: usize, default 50000;

    /// Encrypts secrets at rest: 32 bytes in base64. If unset, one is generated in the data folder.
    master_key: Option<Secret<[u8; 32]>>, example "<openssl rand -base64 32>";
    /// The root key, in letters and digits. If unset, one is generated and shown once.
    admin_key: Option<Secret>, example "<id>.<secret>";
    /// A bearer token that reads /metrics and nothing else.
    metrics_token: Option<Secret>, example "<token>";

    /// Networks that endpoints may use besides public addresses.
    allow_networks: Vec<IpNet>, example "10.1.0.0/16, 192.168.1.20";
    /// A PEM file of root certificates to trust besides the system's, for HTTPS, SMTP and SMS providers.
    ca_file: Option<PathBuf>, example "/etc/belfry/ca.pem";
    /// The maximum number of sends in flight.
    max_in_flight: usize, default 8192;
    /// The maximum number of sends in flight per host.
    max_in_flight_per_host: usize, default 256;
    /// The maximum number of sends in flight per subscription.
    max_in_flight_per_subscription: usize, default 64;
    /// How long a subscription may fail without a success before it is suspended.
    suspend_after: Duration, default 432000;
    /// How long attempts, dead letters and the delivery status of messages are kept.
    history_retention: Duration, default 1209600;
    /// How long a subscription that was never confirmed is kept. If unset, until it is deleted.
    pending_retention: Option<Duration>, example 2592000;
    /// How long a cancelled subscription is kept. Its opt-out stays. If unset, until it is deleted.
    cancelled_retention: Option<Duration>, example 7776000;
    /// A folder of templates that replace the wording and look of confirmation texts and pages.
    templates_dir: Option<PathBuf>, example "/etc/belfry/templates";

    /// The mail server. smtp:// is unencrypted; ?tls=required (STARTTLS) and smtps:// use TLS.
    smtp_url: Option<Secret<Url>>, example "smtp://user:password@mail.example.com?tls=required";
    /// The sender of email.
    smtp_from: Option<String>, example "Belfry <belfry@example.com>";
    /// The maximum number of connections to the mail server.
    smtp_connections: usize, default 8;
    /// The most mails per second to the mail server. If unset, Belfry slows down when it is deferred.
    smtp_rate: Option<f64>, example 14;
    /// A PEM file with the RSA or Ed25519 private key that signs email by DKIM.
    dkim_key_file: Option<PathBuf>, example "/etc/belfry/dkim.pem";
    /// The DKIM selector: the public key is published at SELECTOR._domainkey.DOMAIN.
    dkim_selector: String, default "belfry";
    /// The DKIM signing domain. If unset, it is the sender's domain.
    dkim_domain: Option<String>, example "example.com";

    /// SMS providers, tried in this order.
    sms_url: Vec<Secret<Url>>, example "twilio://SID:TOKEN@api.twilio.com";
    /// The sender of SMS: a number, a name, or a Twilio messaging service.
    sms_from: Option<String>, example "+14155550100";
    /// The maximum number of segments per SMS. A longer text becomes a dead letter.
    sms_max_segments: usize, default 10;
    /// The calling codes, or longer prefixes, that SMS may go to. If unset, all are allowed.
    sms_country_codes: Vec<u32>, example "1, 44";
    /// The maximum number of SMS segments per project in 24 hours. 0 means no limit.
    sms_daily_limit: u64, default 10000;
    /// More words or phrases by which a reply opts out, besides STOP and the other built-in ones.
    sms_stop_words: Vec<String>, example "BAJA, STOPP";

    /// Where push services can reach the operator. If unset, it comes from `public_url`.
    webpush_contact: Option<Url>, example "mailto:ops@example.com";
    /// The push services that Web Push may go to. A * stands for any text.
    webpush_hosts: Vec<String>, default "fcm.googleapis.com, jmt17.google.com, *.push.services.mozilla.com, *.push.apple.com, *.notify.windows.com";

    /// Where storage subscriptions write: file:// or s3://. If unset, a folder in the data folder.
    storage_url: Option<Secret<Url>>, example "s3://ID:SECRET@bucket/prefix?region=eu-west-1";

    /// The maximum number of live subscriptions per owner made through RingCentral's API.
    ringcentral_max_subscriptions: usize, default 10000;
    /// How long a RingCentral socket's subscription can be recovered after its connection ends.
    ringcentral_recovery_timeout: Duration, default 180;
    /// How long a RingCentral socket may go without a request, heartbeat or notification.
    ringcentral_idle_timeout: Duration, default 1800;
    /// How long one connection to the RingCentral gateway may last.
    ringcentral_absolute_timeout: Duration, default 86400;

    /// The region in the URNs that the SMN API gives out.
    smn_region: String, default "local";
    /// The number of topics per project at which the SMN API refuses to create more.
    smn_max_topics: usize, default 3000;
    /// The number of subscriptions per topic at which the SMN API refuses to add more.
    smn_max_subscriptions: usize, default 10000;

    /// The maximum time that a DSPS poll waits.
    dsps_max_timeout: Duration, default 30;
    /// How long an unused DSPS subscriber lives, unless a rule for its channel says otherwise.
    dsps_expire: Duration, default 1800;
    /// Rules that open DSPS channels, accept JWTs or add webhooks: [[dsps_channels]] tables, or JSON.
    dsps_channels: ChannelRules, example "[{\"pattern\": \"lobby\", \"open\": true}]";

    /// The format of log lines: text or json.
    log_format: LogFormat, default "text";
    /// What is logged: a level, or a filter such as "info,belfry_delivery=debug".
    log_level: String, default "info";
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LogFormat {
    Text,
    Json,
}

impl FromStr for LogFormat {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.to_ascii_lowercase().as_str() {
            "text" => Ok(Self::Text),
            "json" => Ok(Self::Json),
            _ => Err("must be text or json".into()),
        }
    }
}
