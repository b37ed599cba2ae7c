//! The account and extension that a key stands for, and the events that are not its own.

use belfry_broker::{Error, Filter, Metadata, Pattern, Result, Rights, Role};
use serde_json::Value;

const ACCOUNT_ID: &str = "account_id";
const EXTENSION_ID: &str = "extension_id";
const PRESENCE_OF: &str = "presence_of";
/// In `presence_of`, this stands for every extension of the account.
const EVERY: &str = "*";
const MAX_WATCHED: usize = 100;
/// The resources of an extension that `presence_of` opens.
const PRESENCE_RESOURCES: [&str; 2] = ["presence", "presence/dnd"];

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
            if !is_id(&value) {
                return Err(Error::invalid(format!("`{name}` must be 1 to 64 letters, digits, `-` or `_`.")));
            }
            metadata.insert(name.into(), value.into());
        }
        Ok(())
    }

    /// The colleagues whose presence a key may watch, if it was made with any.
    pub fn presence_of(metadata: &Metadata) -> Option<Vec<&str>> {
        Some(metadata.get(PRESENCE_OF)?.as_array()?.iter().filter_map(Value::as_str).collect())
    }

    /// Lets a new key watch the presence of these extensions of its account, or with `*` of all.
    pub fn allow_presence_of(metadata: &mut Metadata, mut ids: Vec<String>) -> Result<()> {
        if !(1..=MAX_WATCHED).contains(&ids.len()) || !ids.iter().all(|id| id == EVERY || is_id(id)) {
            return Err(Error::invalid(
                "`presence_of` must list 1 to 100 extensions, each `*` or 1 to 64 letters, digits, `-` or `_`.",
            ));
        }
        // Keys share subscriptions only if the same is withheld from them, so the order must not matter.
        ids.sort_unstable();
        ids.dedup();
        metadata.insert(PRESENCE_OF.into(), ids.into());
        Ok(())
    }

    /// What a key with these rights must not get, unless it is an admin's: the foreign events, except for
    /// the presence that it may watch.
    pub fn withheld_from(rights: &Rights) -> Filter {
        let (own, watched) = (Extension::of(rights), Self::presence_of(&rights.metadata));
        Filter {
            none_of: watched.iter().map(|ids| own.presence_events(ids)).collect(),
            ..own.foreign_events()
        }
    }

    fn presence_events(self, ids: &[&str]) -> Filter {
        let account = format!("/restapi/v1.0/account/{}", self.account_id);
        let of =
            |id: &str| PRESENCE_RESOURCES.map(|tail| Pattern(format!("{account}/extension/{id}/{tail}")));
        let mut types: Vec<_> = ids.iter().flat_map(|id| of(id)).collect();
        types.extend(ids.contains(&EVERY).then(|| Pattern(format!("{account}/presence"))));
        // A `*` also matches slashes, so deeper paths must be excluded.
        let deeper = Filter { types: Some(of("*/*").into()), ..Filter::default() };
        Filter { types: Some(types), none_of: vec![deeper], ..Filter::default() }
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

/// Ids become parts of paths and of patterns.
fn is_id(text: &str) -> bool {
    (1..=64).contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
}

#[cfg(test)]
mod tests {
    use belfry_broker::Content;

    use super::*;

    /// A subscription stores this filter, and its key reaches it only while the two are equal.
    #[test]
    fn a_key_without_presence_of_is_withheld_exactly_the_foreign_events() {
        let rights = Rights::of(Role::Subscribe);
        assert_eq!(Extension::withheld_from(&rights), Extension::of(&rights).foreign_events());
    }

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
