//! The account and extension that a key stands for, and the events that are not its own.

use belfry_broker::{Error, Filter, Metadata, Pattern, Result, Rights, Role};

const ACCOUNT_ID: &str = "account_id";
const EXTENSION_ID: &str = "extension_id";

#[derive(Clone, Copy)]
pub struct Extension<'a> {
    pub account_id: &'a str,
    pub id: &'a str,
}

impl<'a> Extension<'a> {
    /// A key that names no extension gets the first if it is an admin's, and otherwise one that nobody has.
    pub fn of(rights: &'a Rights) -> Self {
        let (account_id, id) = Self::stated(&rights.metadata);
        let unstated = if rights.role == Role::Admin { "1" } else { "0" };
        Self { account_id: account_id.unwrap_or("1"), id: id.unwrap_or(unstated) }
    }

    /// The account id and the extension id that a key was made with.
    pub fn stated(metadata: &Metadata) -> (Option<&str>, Option<&str>) {
        let text = |name| metadata.get(name).and_then(|value| value.as_str());
        (text(ACCOUNT_ID), text(EXTENSION_ID))
    }

    /// Puts the ids into a new key's metadata.
    pub fn state(metadata: &mut Metadata, account_id: Option<String>, id: Option<String>) -> Result<()> {
        for (name, value) in [(ACCOUNT_ID, account_id), (EXTENSION_ID, id)] {
            let Some(value) = value else { continue };
            // They become parts of paths and of patterns.
            let plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
            if !(1..=64).contains(&value.len()) || !value.bytes().all(plain) {
                return Err(Error::invalid(format!("`{name}` must be 1 to 64 letters, digits, `-` or `_`.")));
            }
            metadata.insert(name.into(), value.into());
        }
        Ok(())
    }

    /// Events of other accounts, of other extensions, and those that cover every extension.
    pub fn foreign_events(self) -> Filter {
        let account = format!("*/account/{}", self.account_id);
        let any = |paths: &[String]| Filter {
            types: Some(paths.iter().cloned().map(Pattern).collect()),
            ..Filter::default()
        };
        let tree = |path: String| any(&[format!("{path}/*"), format!("{path}?*"), path]);
        let all_but = |every: &str, own: String| Filter { none_of: vec![tree(own)], ..any(&[every.into()]) };
        let any_of = vec![
            all_but("*/account/*", account.clone()),
            all_but("*/extension/*", format!("{account}/extension/{}", self.id)),
            any(&[format!("{account}/presence*"), format!("{account}/telephony/*")]),
        ];
        Filter { any_of, ..Filter::default() }
    }
}

#[cfg(test)]
mod tests {
    use belfry_broker::Content;

    use super::*;

    #[test]
    fn only_an_extensions_own_and_common_events_are_not_foreign() {
        let foreign = Extension { account_id: "7", id: "20" }.foreign_events();
        for (path, expected) in [
            ("/restapi/v1.0/account/7/extension/20", false),
            ("/restapi/v1.0/account/7/extension/20/presence/dnd", false),
            ("/restapi/v1.0/account/7/extension", false),
            ("/restapi/v1.0/account/7/directory/entries", false),
            ("/team-messaging/v1/posts", false),
            ("/restapi/v1.0/account/7/extension/200/presence", true),
            ("/restapi/v1.0/account/7/extension/2", true),
            ("/restapi/v1.0/account/70/extension/20/presence", true),
            ("/restapi/v1.0/account/8/directory/entries", true),
            ("/restapi/v1.0/account/7/presence", true),
            ("/restapi/v1.0/account/7/telephony/sessions", true),
        ] {
            let mut content = Content::default();
            content.kind = path.into();
            assert_eq!(foreign.matches(&content), expected, "{path}");
        }
    }
}
