//! What a `postgres://` URL names. The driver reads only one host, and logs each parameter that it does not
//! know together with its value, so it is given one URL per host and only the parameters that it knows.

use sea_orm::sqlx::ConnectOptions;
use sea_orm::sqlx::postgres::PgConnectOptions;
use url::{Url, form_urlencoded};

use crate::model::{Error, Result};

const KNOWN_TO_DRIVER: &str = "application_name dbname host hostaddr options password port ssl-ca ssl-cert \
    ssl-key ssl-mode ssl-root-cert sslcert sslkey sslmode sslrootcert statement-cache-capacity user";
/// These are safe to name in the log. Any other name may be the rest of a password with an `&` in it.
const KNOWN_TO_LIBPQ: &str = "channel_binding client_encoding connect_timeout gssencmode keepalives \
    keepalives_count keepalives_idle keepalives_interval load_balance_hosts passfile require_auth service \
    sslcrl sslnegotiation sslpassword sslsni target_session_attrs tcp_user_timeout";

pub(super) struct Host {
    /// For display. It holds no secret.
    pub name: String,
    pub options: PgConnectOptions,
}

pub(super) struct DatabaseUrl {
    /// Never empty.
    pub hosts: Vec<Host>,
    /// The parameters that have no effect.
    pub ignored: Vec<&'static str>,
}

type Parameters = Vec<(String, String)>;

impl DatabaseUrl {
    pub fn parse(url: &str) -> Result<Self> {
        let (scheme, rest) =
            url.split_once("://").ok_or_else(|| invalid("it must start with postgres://"))?;
        let (authority, rest) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
        let (login, addresses) = authority.split_at(authority.rfind('@').map_or(0, |at| at + 1));
        let located = rest.split('#').next().unwrap_or_default();
        let (path, query) = located.split_once('?').unwrap_or((located, ""));
        let (parameters, ignored) = sort_parameters(query)?;

        let addresses: Vec<&str> = addresses.split(',').collect();
        let lists = parameters.iter().filter(|(name, _)| is_list(name));
        let count = lists.map(|(_, list)| list.split(',').count()).fold(addresses.len(), usize::max);
        let host = |index: usize| {
            let text = format!("{scheme}://{login}{}{path}", item(&addresses, index, count)?);
            let mut url = Url::parse(&text).map_err(|cause| invalid(&cause.to_string()))?;
            for (name, value) in &parameters {
                let list: Vec<&str> = if is_list(name) { value.split(',').collect() } else { vec![value] };
                url.query_pairs_mut().append_pair(name, item(&list, index, count)?);
            }
            let options = PgConnectOptions::from_url(&url).map_err(|cause| invalid(&cause.to_string()))?;
            let name = match options.get_socket() {
                // A `/`, `?` or `#` may have cut a password short, whose start then looks like a port.
                _ if rest.contains('@') => format!("host {}", index + 1),
                Some(folder) => folder.display().to_string(),
                None => format!("{}:{}", options.get_host(), options.get_port()),
            };
            Ok(Host { name, options })
        };
        Ok(Self { hosts: (0..count).map(host).collect::<Result<_>>()?, ignored })
    }
}

fn sort_parameters(query: &str) -> Result<(Parameters, Vec<&'static str>)> {
    let (mut kept, mut ignored) = (Vec::new(), Vec::new());
    for (name, value) in form_urlencoded::parse(query.as_bytes()).into_owned() {
        let among = |names: &'static str| names.split_whitespace().find(|known| *known == name);
        if among(KNOWN_TO_DRIVER).is_some() || name.starts_with("options[") {
            kept.push((name, value));
        } else if [("ssl", "true"), ("requiressl", "1")].contains(&(&*name, &*value)) {
            // libpq's other names for this mode. It goes first, so that a stated `sslmode` holds.
            kept.insert(0, ("sslmode".into(), "require".into()));
        } else if (&*name, &*value) == ("gssencmode", "require") {
            return Err(invalid(
                "GSSAPI encryption is not supported, so use `sslmode` in place of `gssencmode`",
            ));
        } else if !(name == "target_session_attrs" && ["read-write", "primary"].contains(&&*value)) {
            ignored.push(among(KNOWN_TO_LIBPQ).unwrap_or("an unknown one"));
        }
    }
    Ok((kept, ignored))
}

fn is_list(parameter: &str) -> bool {
    ["host", "hostaddr", "port"].contains(&parameter)
}

/// A list has one item for each host, or one for all.
fn item<'a>(list: &[&'a str], index: usize, count: usize) -> Result<&'a str> {
    match list {
        [only] => Ok(only),
        _ if list.len() == count => Ok(list[index]),
        _ => Err(invalid("its lists of hosts and ports differ in length")),
    }
}

fn invalid(reason: &str) -> Error {
    Error::invalid(format!("The database URL is not valid: {reason}."))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn names(url: &str) -> Vec<String> {
        DatabaseUrl::parse(url).unwrap().hosts.into_iter().map(|host| host.name).collect()
    }

    #[test]
    fn hosts_are_listed_as_for_libpq() {
        assert_eq!(names("postgres://u:p,w@a:1,b:2,[::1]:3/d"), ["a:1", "b:2", "[::1]:3"]);
        assert_eq!(names("postgresql:///d?host=a,b&port=1,2"), ["a:1", "b:2"]);
        assert_eq!(names("postgres://a,b/d?port=7"), ["a:7", "b:7"]);
        assert_eq!(names("postgres://u@%2Frun%2Fpostgresql/d"), ["/run/postgresql"]);
        assert!(DatabaseUrl::parse("postgres:///d?host=a,b,c&port=1,2").is_err());

        let url = DatabaseUrl::parse("postgres://ada@a,b/shop?options=-c%20x%3D1,2").unwrap();
        let last = &url.hosts[1].options;
        assert_eq!((last.get_username(), last.get_database()), ("ada", Some("shop")));
        assert!(last.get_options().unwrap().ends_with("-c x=1,2"));
    }

    #[test]
    fn no_part_of_a_password_is_named() {
        let url = "postgres://a/d?sslpassword=hidden&password=hid&den&target_session_attrs=read-write";
        assert_eq!(DatabaseUrl::parse(url).unwrap().ignored, ["sslpassword", "an unknown one"]);
        assert_eq!(names("postgres://ada:1234/5678@a/d"), ["host 1"]);
        let error = DatabaseUrl::parse("postgres://ada:hid/den@a/d").err().unwrap();
        assert!(!error.to_string().contains("hid"), "{error}");
    }
}
