//! This API's checks for [`crate::properties`].

use belfry_broker::{Content, Rights, Role, Settings};
use belfry_delivery::format::ringcentral::{Extension, Profile};
use serde_json::{Value, json};

use super::filters::EventFilters;
pub use super::gateway::properties::{bookmark, gateway_frame};
use crate::properties::kit::fields;

/// The input's first line is the word `admin` or anything else. Each further line is a filter, for
/// extension 20 of account 7.
pub fn event_filters(input: &str) -> bool {
    let [role, list] = fields(input);
    let mut rights = Rights::of(if role == "admin" { Role::Admin } else { Role::Subscribe });
    Extension::state(&mut rights.metadata, Some("7".into()), Some("20".into())).unwrap();
    let apply = |list: Value| {
        let (mut settings, mut profile) = (Settings::default(), Profile::default());
        EventFilters::parse(&list, &rights).ok()?.apply(&mut settings, &mut profile);
        Some((settings, profile))
    };
    let Some((settings, profile)) = apply(list.split('\n').collect()) else { return false };

    // Clients send back what they were shown, when they update a subscription.
    let (again, shown_again) = apply(json!(profile.filters)).expect("the filters that are shown");
    assert!(again == settings && shown_again.filters == profile.filters);

    assert_eq!(profile.events.len(), settings.filter.any_of.len());
    for (shown, filter) in profile.events.iter().zip(&settings.filter.any_of) {
        let mut event = Content::default();
        event.kind = shown.split('?').next().unwrap().trim_end_matches('/').into();
        assert!(filter.matches(&event), "{shown} misses its own event");
        let foreign = Extension::of(&rights).foreign_events().matches(&event);
        assert!(rights.role == Role::Admin || !foreign, "{shown} is another extension's");
        event.kind += "/below";
        assert!(!filter.matches(&event), "{shown} matches more than its path");
    }
    true
}
