//! Finds what the rules are about in a crate's sources. It follows `mod` declarations from the root
//! file, and leaves out test code. It reads tokens and not syntax, so it also sees into macros.

use proc_macro2::{Delimiter, Spacing, TokenStream, TokenTree};

pub struct Finding {
    pub file: String,
    pub line: usize,
    /// The path of the module that it is in. For a `Kind::Module`, the path of that module.
    pub module: Vec<String>,
    pub kind: Kind,
}

#[derive(PartialEq)]
pub enum Kind {
    Module,
    /// A path that starts with `crate`, `super` or `self`. `target` is that path from the crate's root.
    Path {
        target: Vec<String>,
        is_reexport: bool,
    },
    ImplBroker,
    MacroDefinition,
    /// `#[macro_use]`
    MacroUse,
}

pub fn scan(root: &str, read: &dyn Fn(&str) -> Option<String>) -> Vec<Finding> {
    let mut scanner = Scanner { read, findings: Vec::new() };
    scanner.file(&[root.into()], &[]);
    scanner.findings
}

struct Scanner<'a> {
    read: &'a dyn Fn(&str) -> Option<String>,
    findings: Vec<Finding>,
}

impl Scanner<'_> {
    /// Scans the first of `candidates` that exists.
    fn file(&mut self, candidates: &[String], module: &[String]) {
        let found = candidates.iter().find_map(|file| Some((file, (self.read)(file)?)));
        let (file, text) = found.unwrap_or_else(|| panic!("none of {candidates:?} can be read"));
        self.tokens(file, module, &lex(text.parse().unwrap_or_else(|error| panic!("{file}: {error}"))));
    }

    fn tokens(&mut self, file: &str, module: &[String], mut tokens: &[Token]) {
        let mut is_reexport = false;
        while let [first, rest @ ..] = tokens {
            let mut note = |module: &[String], kind| {
                self.findings.push(Finding {
                    file: file.into(),
                    line: first.line,
                    module: module.into(),
                    kind,
                });
            };
            tokens = rest;
            match (first.text.as_str(), rest) {
                ("#", [attribute, item @ ..]) if is_for_tests(attribute) => tokens = after_item(item),
                ("mod", [name, body, after @ ..]) if matches!(body.text.as_str(), ";" | "{") => {
                    let child = [module, std::slice::from_ref(&name.text)].concat();
                    note(&child, Kind::Module);
                    if body.text == ";" {
                        let path = child.join("/");
                        self.file(&[format!("{path}.rs"), format!("{path}/mod.rs")], &child);
                    } else {
                        self.tokens(file, &child, &body.inside);
                    }
                    tokens = after;
                }
                ("crate" | "super" | "self", [next, ..]) if starts_path(first, next) => {
                    let mut targets = Vec::new();
                    tokens = resolve(first, rest, module.into(), &mut targets);
                    targets.into_iter().for_each(|target| note(module, Kind::Path { target, is_reexport }));
                }
                ("pub", [next, ..]) if next.text == "use" => is_reexport = true,
                (";", _) => is_reexport = false,
                ("impl", _) if is_impl_broker(rest) => note(module, Kind::ImplBroker),
                ("macro_rules", _) => note(module, Kind::MacroDefinition),
                ("macro_use", _) => note(module, Kind::MacroUse),
                _ => self.tokens(file, module, &first.inside),
            }
        }
    }
}

/// A word, a literal, a punctuation mark, `::`, or an opening bracket with the tokens inside it.
struct Token {
    text: String,
    line: usize,
    inside: Vec<Token>,
}

fn lex(stream: TokenStream) -> Vec<Token> {
    let (mut trees, mut tokens) = (stream.into_iter().peekable(), Vec::new());
    while let Some(tree) = trees.next() {
        let line = tree.span().start().line;
        let is_colon = |tree: &TokenTree| matches!(tree, TokenTree::Punct(mark) if mark.as_char() == ':');
        let (text, inside) = match &tree {
            TokenTree::Group(group) => {
                let bracket = if group.delimiter() == Delimiter::Brace { "{" } else { "(" };
                (bracket.into(), lex(group.stream()))
            }
            TokenTree::Punct(mark)
                if is_colon(&tree)
                    && mark.spacing() == Spacing::Joint
                    && trees.next_if(is_colon).is_some() =>
            {
                ("::".into(), Vec::new())
            }
            TokenTree::Literal(literal) => (literal.to_string(), path_in_string(&literal.to_string(), line)),
            _ => (tree.to_string(), Vec::new()),
        };
        tokens.push(Token { text, line, inside });
    }
    tokens
}

/// Some attributes take a path as a string, as in `#[serde(with = "crate::model::seconds")]`.
fn path_in_string(literal: &str, line: usize) -> Vec<Token> {
    let text = literal.trim_matches('"');
    let is_path = text.starts_with("crate::") || text.starts_with("super::");
    let tokens = if is_path { text.parse().map(lex).unwrap_or_default() } else { Vec::new() };
    tokens.into_iter().map(|token| Token { line, ..token }).collect()
}

/// `self as u8` is a cast, but `crate as root` renames a module.
fn starts_path(first: &Token, next: &Token) -> bool {
    next.text == "::" || (next.text == "as" && first.text != "self")
}

/// Follows the path that starts at `first` from the module `base`. A group such as `a::{b, c}` gives
/// one target per member. Returns the tokens after the path.
fn resolve<'a>(
    first: &Token,
    rest: &'a [Token],
    mut base: Vec<String>,
    targets: &mut Vec<Vec<String>>,
) -> &'a [Token] {
    match first.text.as_str() {
        "{" => {
            for member in first.inside.split(|token| token.text == ",") {
                if let [first, rest @ ..] = member {
                    resolve(first, rest, base.clone(), targets);
                }
            }
            return rest;
        }
        "crate" => base.clear(),
        "super" => drop(base.pop()),
        "self" => {}
        name => base.push(name.into()),
    }
    match rest {
        [separator, next, rest @ ..] if separator.text == "::" && next.text != "<" => {
            resolve(next, rest, base, targets)
        }
        _ => {
            targets.push(base);
            rest
        }
    }
}

/// Whether the attribute is a `cfg` that no ordinary build meets.
fn is_for_tests(attribute: &Token) -> bool {
    matches!(&attribute.inside[..], [name, condition] if name.text == "cfg" && needs_tests(&condition.inside))
}

fn needs_tests(condition: &[Token]) -> bool {
    match condition {
        [flag] => matches!(flag.text.as_str(), "test" | "fuzzing"),
        [operator, operands] => {
            let mut operands = operands.inside.split(|token| token.text == ",");
            match operator.text.as_str() {
                "any" => operands.all(needs_tests),
                "all" => operands.any(needs_tests),
                _ => false,
            }
        }
        _ => false,
    }
}

/// The tokens after the item, statement or field that `tokens` start with.
fn after_item(tokens: &[Token]) -> &[Token] {
    // A comma ends a field, but it also separates an item's generic parameters.
    let mut is_item = false;
    let last = tokens.iter().position(|token| {
        is_item |=
            matches!(token.text.as_str(), "fn" | "impl" | "struct" | "enum" | "type" | "static" | "let");
        matches!(token.text.as_str(), ";" | "{") || (token.text == "," && !is_item)
    });
    last.map_or(&[], |last| &tokens[last + 1..])
}

/// `header` is what follows the word `impl`.
fn is_impl_broker(header: &[Token]) -> bool {
    let words: Vec<_> =
        header.iter().map(|token| token.text.as_str()).take_while(|word| *word != "{").collect();
    matches!(words[..], ["Broker"] | [.., "::", "Broker"]) && !words.contains(&"for")
}
