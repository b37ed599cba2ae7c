//! What must hold of the core's parsers, whatever the input. The tests here and the targets in `.fuzz/`
//! run the same checks.
//!
//! A check takes its fields as lines of text, panics if a property is broken, and says whether the
//! input was accepted.

mod filter;
#[path = "../../../.fuzz/kit.rs"]
mod kit;
mod progress;
mod proof;
mod template;

pub use filter::{filters, patterns};
pub use progress::stored_progress;
pub use proof::proofs;
pub use template::template_text;

#[cfg(test)]
mod tests {
    use super::kit::holds;
    use super::*;

    #[test]
    fn patterns_agree_with_a_plain_matcher() {
        holds(patterns, "filters", "[aé*]{0,5}\n[aé*]{0,4}\n[aé*]{0,6}");
    }

    #[test]
    fn shortcuts_on_filters_never_contradict_matching() {
        let types = r#""types":\["[ab*]{1,2}"(,"[ab*]")?\]"#;
        let rule = r#""attributes":\{"[kl]":\{"values":\["[xy]"(,"y")?\](,"or_absent":true)?\}\}"#;
        let field = r#""fields":\{"n":\["[12]"\]\}"#;
        let part = format!("({types}|{rule}|{field})");
        let nested = format!(r#""(any|none)_of":\[\{{{part}\}}(,\{{{part}\}})?\]"#);
        let filter = format!(r"\{{({part}|{nested}|{types},{rule}|{part},{nested})\}}");
        let message =
            r#"[ab]{1,2}\n\{("[kl]":("[xy]"|\["x","[yz]"\]))?\}\n(\{"n":([12]|"1"|null|\[\])\}|text)"#;
        holds(filters, "filters", &format!("{filter}\n{filter}\n{message}"));
    }

    #[test]
    fn only_an_untouched_link_receipt_or_handle_is_taken() {
        holds(proofs, "handles", "[0-9]{1,19}\n[0-9]{1,19}\n[0-9]{1,2} [012] [-_=A-Za-z0-9é]{0,1}");
    }

    #[test]
    fn templates_agree_with_a_plain_reader() {
        holds(template_text, "templates", r"([{}aé_.]|\{[ab1._é-]{0,3}\}|\{a{20,22}\}){0,8}");
    }

    #[test]
    fn stored_progress_is_refused_or_consistent() {
        let run = r"\[[1-3]?[0-9],[0-9],-?[0-9],[0-3],[0-2],(true|false)\]";
        holds(stored_progress, "progress", &format!(r#"[1-4][0-9]\n\{{"runs":\[{run}(,{run}){{0,3}}\]\}}"#));
    }
}
