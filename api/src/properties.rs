//! Properties that the APIs' parsers must have for any input. The tests here and the targets in
//! `.fuzz/` run the same checks. Each API keeps its own checks beside its parsers.
//!
//! A check reads its fields as lines of text, panics if a property is broken, and returns whether the
//! input was accepted.

#[path = "../../.fuzz/kit.rs"]
pub(crate) mod kit;

use belfry_delivery::crypto::standard_webhooks;

use self::kit::{edited, fields};
pub use crate::dialect::dsps::properties::{channel_template, go_duration, json_web_token};
pub use crate::dialect::kakao::properties::kakao_duration;
pub use crate::dialect::ringcentral::properties::{bookmark, event_filters, gateway_frame};
pub use crate::dialect::smn::properties::{request_signature, urns};

/// The input's lines are an id, an edit of the header, and a body. Returns true if the edited header
/// still verifies.
pub fn webhook_signature(input: &str) -> bool {
    let [id, edit, body] = fields(input);
    let header = standard_webhooks::sign(&[b"old", b"new"], id, 7, body.as_bytes());
    let verifies = |key: &[u8], id: &str, time, body: &str, header: &str| {
        standard_webhooks::verify(&[key], id, time, body.as_bytes(), header, 7).is_ok()
    };
    assert!(verifies(b"old", id, 7, body, &header) && verifies(b"new", id, 7, body, &header));
    assert!(!verifies(b"other", id, 7, body, &header) && !verifies(b"new", id, 8, body, &header));
    assert!(!verifies(b"new", &format!("{id}."), 7, body, &header));
    assert!(!verifies(b"new", id, 7, &format!("{body} "), &header));

    let (own, changed) = (header.split_once(' ').unwrap().1, edited(&header, edit));
    let intact = format!(" {changed} ").contains(&format!(" {own} "));
    assert_eq!(verifies(b"new", id, 7, body, &changed), intact);
    intact
}

/// Converts a decimal number of some unit to nanoseconds, without floating point. It saturates on overflow.
pub(crate) fn exact_nanos(number: &str, unit: &str) -> u128 {
    let size: u128 = match unit {
        "h" => 3_600_000_000_000,
        "m" => 60_000_000_000,
        "s" => 1_000_000_000,
        "ms" => 1_000_000,
        "ns" => 1,
        _ => 1000,
    };
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let value = |digit: u8| u128::from(digit - b'0');
    let whole = whole.bytes().fold(0_u128, |sum, digit| sum.saturating_mul(10).saturating_add(value(digit)));
    let fraction = fraction.bytes().rev().fold(0, |sum, digit| (sum + value(digit) * size) / 10);
    whole.saturating_mul(size).saturating_add(fraction)
}

#[cfg(test)]
mod tests {
    use super::kit::holds;
    use super::*;

    const EDIT: &str = "[0-9]{1,3} [012] [ ,.=/a0é]?";

    #[test]
    fn go_durations_agree_with_exact_arithmetic() {
        holds(
            go_duration,
            "durations",
            r"[+-]?(0|([0-9]{0,8}(\.[0-9]{0,12})?(ns|us|µs|ms|s|m|h|d|\.|)){1,3})",
        );
    }

    #[test]
    fn kakao_durations_agree_with_exact_arithmetic_and_read_back() {
        holds(kakao_duration, "durations", r"[+-]{0,1}[0-9]{0,6}(\.[0-9]{0,10})?(ms|s|m|h|d|e1s|)");
    }

    #[test]
    fn urns_agree_with_their_grammar() {
        holds(
            urns,
            "urns",
            "urn:(smn|smn|sms):[a-]{0,2}:[pq]{0,2}:?([aé: \t]{0,3}|a{254,256})(:[0aF]{31,32})?",
        );
    }

    #[test]
    fn a_request_signature_covers_the_request_however_it_is_spelled() {
        let request = "[a/:%+ é~]{0,8}\n([ab]{1,2}=[a+%é /]{0,3}&){0,3}\n[a \té]{0,6}\n[a{é]{0,4}";
        holds(request_signature, "signatures", &format!("(scoped)?\n{EDIT}\n{request}"));
    }

    #[test]
    fn a_json_web_token_opens_only_what_its_claims_say() {
        let time = r#"(,"exp":(9[0-9]{2}|1[0-9]{3}|"x"))?(,"nbf":(9[0-9]{2}|10[0-9]{2}))?"#;
        let claims = format!(r#"\{{"iss":"(us|us|them)","room":(7|"7"|"8"|\[7\]){time}\}}"#);
        holds(json_web_token, "signatures", &format!("{EDIT}\n{claims}"));
    }

    #[test]
    fn a_webhook_signature_covers_id_time_and_body() {
        holds(webhook_signature, "signatures", &format!("[a.é]{{0,4}}\n{EDIT}\n[a.é\n]{{0,6}}"));
    }

    #[test]
    fn channel_templates_agree_with_their_grammar() {
        holds(channel_template, "templates", r"([{}aé]|\{\{ ?\.channel\.(id|id|kind|no) ?\}\}){0,5}");
    }

    #[test]
    fn event_filters_match_their_own_events_and_read_back() {
        let path = r"/restapi/v1\.0/account/(~|~|7|8)(/extension/(~|~|20|21))?/(presence|sms|telephony/sessions|\*)/?";
        let query = r"(\?(type|to|other)=(a|\+1|%41|%ff)(&type=b)?)?";
        let reminder = r"(\n/restapi/v1\.0/subscription/~\?threshold=[0-9]{2}&interval=[0-9])?";
        holds(event_filters, "filters", &format!("(admin)?(\n{path}{query}){{1,2}}{reminder}"));
    }

    #[test]
    fn gateway_frames_are_read_and_answered_faithfully() {
        let value = r#"(null|[0-9]|"[aé]?(,--Boundary)?"|\{"a":\[",--Boundary"\]\})"#;
        let request = r#"(,"method":("get"|"POST"|1))?(,"path":"/[a?]{0,3}")?"#;
        let meta = format!(r#"\{{"type":"(Heartbeat|ClientRequest|X)"(,"messageId":{value})?{request}\}}"#);
        holds(gateway_frame, "frames", &format!(r"(\[{meta}(,{value})?\]|\[{meta}\]|\[?{value}\]?)"));
    }

    #[test]
    fn recovery_tokens_read_back() {
        holds(bookmark, "handles", r"([aZ0]{1,3}|a{64,65}|é)-[aZ0]{0,3}--?\+?[0-9]{0,21}");
    }
}
