use super::kit::fields;
use crate::{Content, Filter, Pattern};

/// Two patterns and a text. Accepted if the first matches.
pub fn patterns(input: &str) -> bool {
    let [wide, narrow, text] = fields(input);
    let (wide, narrow) = ([Pattern(wide.into())], [Pattern(narrow.into())]);
    let matched = wide[0].matches(text);
    assert_eq!(matched, plainly_matches(&wide[0].0, text));
    if Pattern::all_within(Some(&narrow), Some(&wide)) {
        assert!(matched || !narrow[0].matches(text), "a pattern is taken for narrower than it is");
        assert!(plainly_matches(&wide[0].0, &narrow[0].0.replace('*', text)));
    }
    assert!(matched || !Pattern::all_within(None, Some(&wide)), "a pattern is taken to match everything");
    matched
}

/// A reference matcher. It tracks every prefix of the text that the pattern so far can match.
fn plainly_matches(pattern: &str, text: &str) -> bool {
    let mut reached: Vec<bool> = (0..=text.len()).map(|length| length == 0).collect();
    for wanted in pattern.bytes() {
        let before = reached.clone();
        reached[0] &= wanted == b'*';
        for (at, byte) in text.bytes().enumerate() {
            reached[at + 1] =
                if wanted == b'*' { before[at + 1] || reached[at] } else { before[at] && byte == wanted };
        }
    }
    reached[text.len()]
}

/// Two filters, then a message's type, attributes and data. Accepted if the first matches.
///
/// Rights depend on `is_within`, and waking a subscription depends on `exact_types`.
pub fn filters(input: &str) -> bool {
    let [one, other, kind, attributes, data] = fields(input);
    let read = |json| serde_json::from_str::<Filter>(json).ok().filter(|filter| filter.check().is_ok());
    let (Some(one), Some(other)) = (read(one), read(other)) else { return false };
    let mut content = Content::bytes("application/json", data.to_owned().into());
    (content.kind, content.attributes) = (kind.into(), serde_json::from_str(attributes).unwrap_or_default());
    let (by_one, by_other) = (one.matches(&content), other.matches(&content));

    assert_eq!(read(&serde_json::to_string(&one).unwrap()).as_ref(), Some(&one));
    assert!(one.is_within(&one) && one.is_within(&Filter::default()));
    assert!(!(one.is_within(&other) && by_one && !by_other), "a filter is taken for narrower than it is");
    assert!(!by_one || one.exact_types().is_none_or(|types| types.contains(&kind)));

    let both = vec![one, other];
    assert_eq!(Filter { any_of: both.clone(), ..Filter::default() }.matches(&content), by_one || by_other);
    assert_eq!(Filter { none_of: both, ..Filter::default() }.matches(&content), !by_one && !by_other);
    by_one
}
