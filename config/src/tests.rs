use std::{path::Path, time::Duration};

use crate::{load::merge, settings::FIELDS, *};

fn read(file: &str, variables: &[(&str, &str)], flags: Overrides) -> Result<Loaded, ConfigError> {
    let variables = variables.iter().map(|(k, v)| (k.into(), v.into()));
    merge(Path::new("belfry.toml"), file, variables, flags)
}

fn settings(file: &str, variables: &[(&str, &str)]) -> Settings {
    read(file, variables, Overrides::default()).unwrap().settings
}

fn error(file: &str, variables: &[(&str, &str)]) -> String {
    read(file, variables, Overrides::default()).unwrap_err().to_string()
}

#[test]
fn flags_beat_variables_which_beat_the_file() {
    let file = "listen = '127.0.0.1:1'\ndata_dir = 'file'\nmax_in_flight = 5\nlog_level = 'warn'";
    let variables =
        [("BELFRY_LISTEN", "127.0.0.1:2"), ("BELFRY_DATA_DIR", "variable"), ("BELFRY_LOG_LEVEL", "")];
    let flags = Overrides { listen: "127.0.0.1:3".parse().ok(), ..Overrides::default() };
    let settings = read(file, &variables, flags).unwrap().settings;
    assert_eq!(settings.listen.port(), 3);
    assert_eq!(settings.data_dir, Path::new("variable"));
    assert_eq!(settings.max_in_flight, 5);
    assert_eq!(settings.log_level, "warn");
    assert_eq!(settings.tail_bytes, 64 << 20);
}

#[test]
fn values_are_read_by_the_type_of_their_setting() {
    let settings = settings(
        "drain_timeout = 0.25\ntrusted_proxies = ['10.0.0.0/8', '::1']\nsms_country_codes = [1, '+44']",
        &[
            ("BELFRY_METRICS_TOKEN", "007"),
            ("BELFRY_SMS_FROM", "+14155550100"),
            ("BELFRY_ALLOW_NETWORKS", "127.0.0.0/8, 192.168.1.20,"),
            ("BELFRY_MASTER_KEY", "BwcHBwcHBwcHBwcHBwcHBwcHBwcHBwcHBwcHBwcHBwc=\n"),
        ],
    );
    assert_eq!(settings.drain_timeout, Duration::from_millis(250));
    assert_eq!(settings.trusted_proxies[1].to_string(), "::1/128");
    assert_eq!(settings.sms_country_codes, [1, 44]);
    assert_eq!(settings.metrics_token.unwrap().expose(), "007");
    assert_eq!(settings.sms_from.unwrap(), "+14155550100");
    assert_eq!(settings.allow_networks.len(), 2);
    assert_eq!(settings.master_key.unwrap().expose(), &[7; 32]);
}

#[test]
fn an_unknown_key_names_the_nearest_known_one() {
    assert_eq!(
        error("smpt_url = 'x'", &[]),
        "unknown setting `smpt_url` in belfry.toml; the nearest known one is `smtp_url`"
    );
}

#[test]
fn unknown_variables_only_warn() {
    let variables = [
        ("BELFRY_PORT", "tcp://10.0.0.1:8470"),
        ("BELFRY_LISTN", "x"),
        ("BELFRY_KEY", "a.b"),
        ("BELFRY_TEST_DATABASE", "x"),
        ("PATH", "/bin"),
    ];
    assert_eq!(
        read("", &variables, Overrides::default()).unwrap().warnings,
        [
            "BELFRY_LISTN is not a setting and is ignored; did you mean BELFRY_LISTEN?",
            "BELFRY_PORT is not a setting and is ignored",
        ]
    );
}

#[test]
fn errors_name_the_key_and_its_source() {
    for (name, value) in [
        ("BELFRY_DRAIN_TIMEOUT", "-1"),
        ("BELFRY_DRAIN_TIMEOUT", "1e18"),
        ("BELFRY_PING_INTERVAL", "NaN"),
        ("BELFRY_MAX_IN_FLIGHT", "0"),
        ("BELFRY_PUBLIC_URL", "localhost:8470"),
        ("BELFRY_ALLOW_NETWORKS", "10.0.0.0/33"),
        ("BELFRY_SMTP_URL", "smtp://localhost"),
    ] {
        let key = name["BELFRY_".len()..].to_lowercase();
        let error = error("", &[(name, value)]);
        assert!(error.starts_with(&format!("`{key}` (from {name}) ")), "{error}");
    }
    assert!(error("listen = [1]", &[]).starts_with("`listen` (from belfry.toml) takes one value"));
    assert!(error("dev = true\nlisten = '0.0.0.0:1'", &[]).contains("must be a loopback address"));
}

#[test]
fn secrets_never_show() {
    let shown = [
        error("", &[("BELFRY_MASTER_KEY", "hunter2")]),
        error("", &[("BELFRY_ADMIN_KEY", "hunter2")]),
        error("", &[("BELFRY_SMS_URL", "twilio://a:hunter2/@host")]),
        error("\nadmin_key = hunter2", &[]),
        format!("{:?}", settings("admin_key = 'a.hunter2'\nsms_url = 'smpp://a:hunter2@h'", &[])),
    ];
    assert!(shown[3].contains("line 2"), "{}", shown[3]);
    for text in shown {
        assert!(!text.contains("hunter2"), "{text}");
    }
}

#[test]
fn files_from_windows_editors_are_read() {
    let text = "data_dir = 'données'\r\ndev = true\r\n";
    let marked = format!("\u{feff}{text}");
    for bytes in [
        marked.clone().into_bytes(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
    ] {
        let settings = settings(&decode_text(&bytes).unwrap(), &[]);
        assert_eq!(settings.data_dir, Path::new("données"));
    }
    assert!(decode_text(b"donn\xe9es").is_err());
}

#[test]
fn a_named_file_must_exist() {
    let error = load(Some(Path::new("absent.toml")), Overrides::default()).unwrap_err();
    assert!(matches!(error, ConfigError::Unreadable { .. }));
}

#[test]
fn the_example_states_the_defaults() {
    assert_eq!(settings(EXAMPLE, &[]), Settings::default());
    let lines = EXAMPLE.lines().filter(|line| line.ends_with("# default"));
    let file: Vec<_> = lines.map(|line| &line[1..]).collect();
    assert!(file.len() > 10);
    assert_eq!(settings(&file.join("\n"), &[]), Settings::default());
}

#[test]
fn the_manual_lists_every_setting_with_its_default() {
    let rows: Vec<_> = include_str!("../../docs/reference/settings.md")
        .lines()
        .filter_map(|line| line.strip_prefix("| `")?.split_once("` | "))
        .collect();
    for (key, _) in &rows {
        assert!(FIELDS.iter().any(|field| field.key == *key), "`{key}` is not a setting");
    }
    for key in FIELDS.iter().map(|field| field.key) {
        let Some((_, row)) = rows.iter().find(|row| row.0 == key) else {
            panic!("docs/reference/settings.md needs a row for `{key}`");
        };
        let prefix = format!("#{key} = ");
        let example = EXAMPLE.lines().find_map(|line| line.strip_prefix(&prefix));
        if let Some(default) = example.unwrap().strip_suffix("  # default") {
            let default = format!("`{}`", default.trim_matches('"'));
            assert!(row.starts_with(&default), "the row of `{key}` should show {default}");
        }
    }
}
