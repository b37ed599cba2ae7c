use crate::TemplateText;

/// A template's text. Accepted if it is within the limits and has a variable.
pub fn template_text(input: &str) -> bool {
    let mut pieces = input.split('{');
    let (mut expected, mut names) = (pieces.next().unwrap_or_default().to_owned(), Vec::new());
    for piece in pieces {
        match piece.split_once('}').filter(|(name, _)| is_variable(name)) {
            Some((name, rest)) => {
                expected += &format!("<{{{name}}}>{rest}");
                names.push(name);
            }
            None => expected += &format!("{{{piece}"),
        }
    }
    let places = names.len();
    let mut seen = std::collections::HashSet::new();
    names.retain(|name| seen.insert(*name));
    let fits = (1..=256 << 10).contains(&input.len()) && !input.contains('\0');

    let parsed = input.parse::<TemplateText>();
    assert_eq!(parsed.is_ok(), fits && places <= 256 && names.len() <= 90);
    let Ok(text) = parsed else { return false };
    assert_eq!(text.variables(), names);
    // Each value looks like a variable itself, and must be left so.
    assert_eq!(text.fill(|name| Ok(format!("<{{{name}}}>").into())).unwrap(), expected);
    places > 0
}

fn is_variable(name: &str) -> bool {
    let allowed = |(at, c): (usize, char)| c.is_ascii_alphanumeric() || (at > 0 && "._-".contains(c));
    (1..=21).contains(&name.len()) && name.char_indices().all(allowed)
}
