//! Simultaneous sessions: what the server selects, and how the client follows.

use std::time::Instant;

use Activity::{Listening, Talking};
use Focus::{LockedIn, Primary, Secondary};

use super::*;

const HOLD: Duration = Duration::from_secs(4);
const IDLE: Activity = Activity::Idle { hold: HOLD };
const PRIMARY: Preference = Preference::new(true, false);
const LOCKED: Preference = Preference::new(false, true);

/// In sessions `p`, the primary one, `a` and `b`.
fn selector(now: Instant) -> Selector<char> {
    let mut selector = Selector::default();
    selector.join(now, 'p', PRIMARY);
    ['a', 'b'].into_iter().for_each(|key| selector.join(now, key, Preference::default()));
    selector
}

fn after(selector: &mut Selector<char>, now: Instant, key: char, activity: Activity) -> char {
    selector.set_activity(now, key, activity);
    selector.select(now).unwrap()
}

#[test]
fn the_primary_interrupts_and_the_oldest_burst_follows_it() {
    let now = Instant::now();
    let mut selector = selector(now);
    let steps = [('b', Listening), ('a', Listening), ('p', Listening), ('p', IDLE)];
    assert_eq!(steps.map(|(key, it)| after(&mut selector, now, key, it)), ['b', 'b', 'p', 'b']);
}

#[test]
fn a_secondary_is_kept_for_its_hold_time() {
    let now = Instant::now();
    let mut selector = selector(now);
    let steps = [('a', Listening), ('b', Listening), ('a', IDLE), ('a', Listening), ('a', IDLE)];
    assert_eq!(steps.map(|(key, it)| after(&mut selector, now, key, it)), ['a'; 5]);
    assert_eq!(selector.poll_timeout(), Some(now + HOLD));
    assert_eq!((selector.select(now + HOLD), selector.poll_timeout()), (Some('b'), None));
}

#[test]
fn a_lock_outranks_the_primary_and_the_users_own_burst_outranks_the_lock() {
    let now = Instant::now();
    let mut selector = selector(now);
    selector.join(now, 'b', LOCKED);
    selector.join(now, 'a', LOCKED);
    let steps = [('p', Listening), ('b', Talking), ('b', IDLE)];
    assert_eq!(steps.map(|(key, it)| after(&mut selector, now, key, it)), ['a', 'b', 'a']);
    selector.leave('a');
    assert_eq!(selector.select(now), Some('p'), "the older lock is gone for good");
}

/// 6.2.10, 6.2.11.
#[test]
fn the_client_follows_media_grants_and_its_own_settings() {
    type Step = fn(&mut Sessions<char>);
    let steps: [(Step, Focus<char>); 17] = [
        (|it| it.establish('a'), Secondary('a')),
        (|it| it.establish('b'), Secondary('a')),
        (|it| it.establish('p'), Secondary('a')),
        (|it| it.set_primary(Some('p')), Primary('p')),
        (|it| assert!(it.handle_media('b')), Secondary('b')),
        (|it| assert!(it.handle_media('p')), Primary('p')),
        (|it| it.handle_granted('a'), Secondary('a')),
        (|it| it.set_locked(Some('b')), LockedIn('b')),
        (|it| assert!(!it.handle_media('p')), LockedIn('b')),
        (|it| it.set_primary(Some('p')), LockedIn('b')),
        (|it| it.handle_granted('b'), LockedIn('b')),
        (|it| it.set_locked(None), Primary('p')),
        (|it| it.set_locked(Some('b')), LockedIn('b')),
        (|it| it.handle_granted('a'), Secondary('a')),
        (|it| it.set_locked(Some('a')), LockedIn('a')),
        (|it| it.release('a'), Primary('p')),
        (|it| it.release('p'), Secondary('b')),
    ];
    let mut sessions = Sessions::default();
    for (number, (step, focus)) in steps.into_iter().enumerate() {
        step(&mut sessions);
        assert_eq!(sessions.focus(), Some(focus), "step {number}");
    }
    sessions.release('b');
    assert_eq!(sessions.focus(), None);
}
