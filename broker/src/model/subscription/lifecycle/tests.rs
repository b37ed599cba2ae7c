use super::*;

const NOW: Timestamp = Timestamp::from_micros(1_000_000_000);

#[test]
fn resuming_is_no_way_round_confirmation() {
    let mut lifecycle = Lifecycle::new(Start::Now);
    assert!(lifecycle.resume(NOW).is_err());
    assert!(lifecycle.suspend("why", NOW));
    lifecycle.resume(NOW).unwrap();
    assert_eq!((lifecycle.state(NOW), lifecycle.take_start()), (State::Pending, None));
}

#[test]
fn a_new_endpoint_keeps_the_position_and_a_cancellation_does_not() {
    let mut lifecycle = Lifecycle::new(Start::Earliest);
    assert!(lifecycle.confirm() && !lifecycle.confirm());
    assert_eq!(lifecycle.take_start(), Some(Start::Earliest));
    lifecycle.change_endpoint();
    lifecycle.confirm();
    assert_eq!(lifecycle.take_start(), None);
    lifecycle.cancel("why", NOW);
    lifecycle.confirm();
    assert_eq!(
        (lifecycle.state(NOW), lifecycle.take_start(), lifecycle.link_epoch),
        (State::Active, Some(Start::Now), 2)
    );
}

#[test]
fn nothing_that_the_endpoint_does_lifts_a_pause_a_suspension_or_a_revocation() {
    type Move = fn(&mut Lifecycle) -> bool;
    let stops: [(Move, State); 3] = [
        (|it| it.pause(NOW).is_ok(), State::Paused),
        (|it| it.suspend("why", NOW), State::Suspended),
        (|it| it.revoke("why", NOW), State::Suspended),
    ];
    for (stop, state) in stops {
        let mut lifecycle = Lifecycle::new(Start::Now);
        assert!(lifecycle.confirm() && stop(&mut lifecycle) && lifecycle.cancel("why", NOW));
        lifecycle = serde_json::from_str(&serde_json::to_string(&lifecycle).unwrap()).unwrap();
        assert_eq!(lifecycle.state(NOW), State::Cancelled);
        lifecycle.confirm();
        assert_eq!(lifecycle.state(NOW), state);
    }
}

#[test]
fn the_stored_form_shows_whether_a_key_is_needed() {
    for needs_key in [false, true] {
        let mut lifecycle = Lifecycle::new(Start::Now);
        lifecycle.grant(needs_key);
        assert_eq!(Lifecycle::may_need_key(&serde_json::to_string(&lifecycle).unwrap()), needs_key);
    }
}

#[test]
fn reminders_repeat_until_expiry_or_renewal() {
    let seconds = Duration::from_secs;
    let (lifetime, reminders) =
        (Some(seconds(100)), Reminders { threshold: seconds(15), interval: seconds(5) });
    let mut lifecycle = Lifecycle::new(Start::Now);
    lifecycle.renew(lifetime, NOW);
    for at in [85, 90, 95].map(|after| NOW + seconds(after)) {
        assert_eq!(lifecycle.next_milestone(lifetime, Some(reminders)), Some((at, Milestone::Remind)));
        lifecycle.remind(at);
    }
    assert_eq!(
        lifecycle.next_milestone(lifetime, Some(reminders)),
        Some((NOW + seconds(100), Milestone::Expire))
    );
    lifecycle.renew(lifetime, NOW + seconds(96));
    assert_eq!(
        lifecycle.next_milestone(lifetime, Some(reminders)),
        Some((NOW + seconds(181), Milestone::Remind))
    );
}

#[test]
fn an_expiry_time_leads_to_a_reminder_then_expiry_then_removal() {
    let lifetime = Some(Duration::from_secs(100));
    let after = |seconds| NOW + Duration::from_secs(seconds);
    let mut lifecycle = Lifecycle::new(Start::Now);
    lifecycle.renew(lifetime, NOW);
    assert_eq!(lifecycle.next_milestone(lifetime, None), Some((after(90), Milestone::Remind)));
    lifecycle.reminded = true;
    assert_eq!(lifecycle.next_milestone(lifetime, None), Some((after(100), Milestone::Expire)));
    assert_eq!(lifecycle.state(after(100)), State::Expired);
    lifecycle.expire();
    assert_eq!(lifecycle.next_milestone(lifetime, None), Some((after(100 + 7 * 86_400), Milestone::Remove)));
}
