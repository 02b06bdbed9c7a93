//! The client machines, clause by clause.

use std::time::Instant;

use State::*;

use super::*;

const LIFETIME: Option<u32> = Some(3600);
const ASK: Message = Message::Request(Request::new(None, None));
const GRANT: Granted = Granted::new(30, Some(2), None);

struct Phone {
    client: Client,
    now: Instant,
    notices: Vec<Notice>,
}

fn queueing() -> Terms {
    let mut terms = Terms::default();
    (terms.queueing, terms.timestamps, terms.max_priority) = (true, true, priority::HIGH);
    terms
}

fn msrp() -> Terms {
    let mut terms = Terms::default();
    terms.has_rtp = false;
    terms
}

fn taken() -> Message {
    Message::Taken(built(|it: &mut Taken| (it.wants_ack, it.ssrc) = (true, Ssrc(7))))
}

fn revoked(reason: u16, retry_after: u16) -> Message {
    Message::Revoke { reason, retry_after }
}

impl Phone {
    fn with(terms: Terms, pre_established: Option<Acceptance>) -> Self {
        let mut settings = ClientSettings::new(Ssrc(1));
        (settings.dialect, settings.media_lifetime) = (stand_ins(), LIFETIME);
        (settings.pre_established, settings.buffer_packets) = (pre_established, 8);
        let now = Instant::now();
        Self { client: Client::new(now, settings, terms), now, notices: Vec::new() }
    }

    fn in_state(terms: Terms, state: State) -> Self {
        let mut phone = Self::with(terms, None);
        match state {
            NoPermission => {}
            LimitedSegment | PendingRevoke => phone.client.originate(phone.now, false, 2),
            _ => _ = phone.act(Action::Request(Request::default())),
        }
        match state {
            Queued => _ = phone.hear(&Message::QueueStatus { priority: 1, position: 1 }),
            Permitted | PendingRelease => _ = phone.hear(&Message::Granted(GRANT)),
            PendingRevoke => {
                phone.speak(1..=3);
                phone.hear(&revoked(revoke::PREEMPTED, 0));
            }
            _ => {}
        }
        if state == PendingRelease {
            phone.act(Action::Release);
        }
        assert_eq!(phone.client.state(), state);
        phone.notices.clear();
        phone
    }

    fn sent(&mut self) -> Vec<Message> {
        let mut sent = Vec::new();
        while let Some(output) = self.client.poll_output() {
            match output {
                Output::Send(datagram) => sent.push(decode(&datagram)),
                Output::Notice(notice) => self.notices.push(notice),
                other => panic!("{other:?}"),
            }
        }
        sent
    }

    #[track_caller]
    fn act(&mut self, action: Action) -> Vec<Message> {
        self.client.handle_action(self.now, action).unwrap();
        self.sent()
    }

    fn try_to_ask(&mut self) -> Result<(), Refusal> {
        self.client.handle_action(self.now, Action::Request(Request::default()))
    }

    fn hear(&mut self, message: &Message) -> Vec<Message> {
        let _ = self.client.handle_packet(self.now, packet(&encode(message)));
        self.sent()
    }

    fn wait(&mut self, seconds: u32) -> Vec<Message> {
        for _ in 0..seconds {
            self.now += SECOND;
            self.client.handle_timeout(self.now);
        }
        self.sent()
    }

    /// Tells how many packets it took.
    fn speak(&mut self, sequences: impl Iterator<Item = u8>) -> usize {
        sequences.filter(|&sequence| self.client.push_media(vec![0x80, 0, 0, sequence])).count()
    }

    fn media(&mut self) -> Vec<u8> {
        std::iter::from_fn(|| self.client.poll_media(self.now)).map(|it| it[3]).collect()
    }
}

/// 6.2.8.2 to 6.2.8.9, 6.2.12.3, 6.2.12.7, 6.2.13.2 to 6.2.13.5.
#[test]
fn each_message_leads_each_state_where_the_text_says() {
    const NO: State = NoPermission;
    let messages = [
        Message::Granted(GRANT),
        taken(),
        Message::Deny { reason: 1, phrase: String::new() },
        Message::Idle,
        revoked(revoke::NO_PERMISSION, 0),
        Message::QueueStatus { priority: 1, position: 2 },
    ];
    let (basic, asking, ending) = (Terms::default(), PendingRequest, PendingRelease);
    let (limited, flushing) = (LimitedSegment, PendingRevoke);
    // The last column is RTP.
    let table = [
        (basic, NO, [NO; 7]),
        (basic, asking, [Permitted, NO, NO, asking, asking, asking, NO]),
        (
            basic,
            Permitted,
            [Permitted, Permitted, Permitted, Permitted, ending, Permitted, Permitted],
        ),
        (basic, ending, [ending, NO, ending, NO, ending, ending, NO]),
        (basic, flushing, [flushing, NO, flushing, NO, flushing, flushing, NO]),
        (basic, limited, [Permitted, NO, NO, limited, ending, limited, limited]),
        (queueing(), limited, [Permitted, asking, NO, limited, ending, Queued, limited]),
        (queueing(), asking, [Permitted, asking, NO, asking, asking, Queued, asking]),
        (queueing(), Queued, [Permitted, Queued, NO, Queued, Queued, Queued, Queued]),
        (msrp(), asking, [Permitted, NO, NO, asking, asking, asking, NO]),
        (msrp(), ending, [ending, NO, ending, NO, ending, ending, NO]),
    ];
    for (terms, state, expected) in table {
        let after = std::array::from_fn(|column| {
            let mut phone = Phone::in_state(terms, state);
            match messages.get(column) {
                Some(message) => _ = phone.hear(message),
                None => _ = phone.client.handle_media(phone.now),
            }
            phone.client.state()
        });
        assert_eq!(after, expected, "from {state:?} with {terms:?}");

        let mut phone = Phone::in_state(terms, state);
        assert_eq!(phone.hear(&taken()).contains(&Message::TakenAck), state != Permitted);
        assert_eq!(phone.hear(&Message::Disconnect), [Message::DisconnectAck]);
        assert_eq!((phone.client.state(), phone.client.poll_timeout()), (Releasing, None));
    }
}

/// 6.2.12.2.1, 6.2.12.3.4, 6.2.12.3.5.
#[test]
fn a_request_is_capped_and_repeated_with_its_first_timestamp() {
    let asked = Action::Request(request(Some(priority::PREEMPTIVE), Some(77)));
    let mut phone = Phone::with(queueing(), None);
    let sent = [phone.act(asked), phone.wait(9)].concat();
    assert_eq!(sent, vec![Message::Request(request(Some(priority::HIGH), Some(77))); 4]);
    assert_eq!((phone.client.state(), phone.notices), (NoPermission, vec![Notice::RequestLost]));

    let sent = Phone::with(Terms::default(), None).act(asked);
    assert_eq!(sent, [Message::Request(request(Some(priority::NORMAL), None))]);
    let mut listener = queueing();
    listener.max_priority = priority::NONE;
    assert_eq!(Phone::with(listener, None).try_to_ask(), Err(Refusal::ListenOnly));
}

#[test]
fn media_lifetime_is_in_every_release_that_ends_a_burst() {
    // 6.2.8.4.2, and its repeats of 6.2.8.5.1.
    let mut phone = Phone::in_state(Terms::default(), Permitted);
    assert_eq!((phone.speak(8..=9), phone.media()), (2, vec![8, 9]));
    let sent = [phone.act(Action::Release), phone.wait(9)].concat();
    assert_eq!(sent, vec![release(Some(9), LIFETIME); 4]);
    assert_eq!(phone.client.state(), NoPermission);
    // 6.2.8.6.5.
    let mut phone = Phone::in_state(Terms::default(), PendingRevoke);
    assert_eq!((phone.speak(4..=4), phone.media()), (0, vec![1, 2, 3]));
    assert_eq!(phone.sent(), [release(Some(3), LIFETIME)]);
    // 6.2.8.9.7.
    let mut phone = Phone::in_state(Terms::default(), LimitedSegment);
    assert_eq!((phone.speak(1..=1), phone.media()), (1, vec![1]));
    assert_eq!(phone.act(Action::Release), [release(None, LIFETIME)]);
    // 6.2.13.4.2, 6.2.13.5.2.
    let mut phone = Phone::in_state(msrp(), Permitted);
    phone.act(Action::SetLifetime(Some(5)));
    assert_eq!(
        [phone.act(Action::Release), phone.wait(1)].concat(),
        vec![release(None, Some(5)); 2]
    );
    // 6.2.8.3.7 and 6.2.12.7.5 end no burst.
    for (state, after) in [(PendingRequest, PendingRelease), (Queued, NoPermission)] {
        let mut phone = Phone::in_state(queueing(), state);
        assert_eq!(phone.act(Action::Release), [release(None, None)]);
        assert_eq!(phone.client.state(), after);
    }
}

/// 6.2.8.3.1, 6.2.8.4.4, 6.2.13.3.1.
#[test]
fn t17_alerts_before_the_revocation_or_releases_at_it() {
    let granted_with = |terms, alert_margin| {
        let mut phone = Phone::in_state(terms, PendingRequest);
        phone.hear(&Message::Granted(Granted::new(30, Some(2), alert_margin)));
        phone.notices.clear();
        phone
    };
    let mut phone = granted_with(Terms::default(), Some(5));
    assert!(phone.wait(24).is_empty() && phone.notices.is_empty());
    assert_eq!((phone.wait(1), phone.notices), (vec![], vec![Notice::Alert(5)]));
    assert_eq!(granted_with(Terms::default(), Some(0)).wait(30), [release(None, LIFETIME)]);
    for (terms, margin) in [(msrp(), Some(5)), (queueing(), None), (queueing(), Some(30))] {
        assert_eq!(granted_with(terms, margin).client.poll_timeout(), None);
    }
}

#[test]
fn after_a_grant_in_the_answer_the_first_granted_starts_t17() {
    let mut phone = Phone::with(Terms::default(), None);
    phone.client.originate(phone.now, true, 0);
    let granted = Message::Granted(Granted::new(30, Some(2), Some(5)));
    assert_eq!(phone.hear(&granted), []);
    assert_eq!(phone.notices, [Notice::Granted(Granted::default())]);
    phone.notices.clear();
    phone.wait(10);
    phone.hear(&granted);
    assert!(phone.wait(14).is_empty() && phone.notices.is_empty());
    assert_eq!((phone.wait(1), phone.notices), (vec![], vec![Notice::Alert(5)]));
}

/// 6.2.8.4.3, 6.2.8.5.3, 6.2.13.4.3.
#[test]
fn t12_holds_requests_back_until_it_ends_or_idle_answers_the_release() {
    for terms in [Terms::default(), msrp()] {
        let mut phone = Phone::in_state(terms, Permitted);
        assert_eq!(phone.hear(&revoked(revoke::TOO_LONG, 6)), [release(None, LIFETIME)]);
        phone.wait(5);
        assert_eq!(phone.try_to_ask(), Err(Refusal::RetryAfter));
        phone.wait(1);
        assert_eq!(phone.try_to_ask(), Ok(()));

        let mut phone = Phone::in_state(terms, Permitted);
        phone.hear(&revoked(revoke::TOO_LONG, 6));
        phone.hear(&Message::Idle);
        assert_eq!(phone.try_to_ask(), Ok(()));
    }
}

/// 6.2.8.9.
#[test]
fn a_limited_segment_goes_ahead_and_the_rest_waits_for_the_grant() {
    let mut phone = Phone::in_state(Terms::default(), LimitedSegment);
    assert_eq!((phone.speak(1..=20), phone.media()), (8, vec![1, 2]));
    assert_eq!(phone.wait(2), [ASK; 2]);
    phone.hear(&Message::Granted(GRANT));
    assert_eq!((phone.media(), phone.wait(9)), (vec![3, 4, 5, 6, 7, 8], vec![]));

    let mut unanswered = Phone::in_state(Terms::default(), LimitedSegment);
    assert_eq!((unanswered.wait(9).len(), unanswered.client.state()), (3, NoPermission));

    let mut alone = Phone::in_state(Terms::default(), LimitedSegment);
    alone.speak(1..=5);
    assert_eq!(alone.hear(&revoked(revoke::ALONE, 0)), [release(None, LIFETIME)]);
    assert!(alone.media().is_empty());
}

#[test]
fn a_limited_segment_asks_with_its_priority_and_ends_when_another_talks() {
    let high = request(Some(priority::HIGH), None);
    let mut phone = Phone::in_state(queueing(), LimitedSegment);
    phone.client.restate_request(phone.now, high);
    assert_eq!([phone.sent(), phone.wait(1)].concat(), vec![Message::Request(high); 2]);
    assert!(phone.client.handle_media(phone.now), "it may overtake the Taken");
    phone.hear(&taken());
    assert_eq!((phone.speak(1..=1), phone.media()), (1, vec![]));
    assert!(phone.client.handle_media(phone.now));
    assert_eq!(phone.wait(1), [Message::Request(high)]);
}

/// 6.2.8.2.2, 6.2.8.2.3, 6.2.8.5.4.
#[test]
fn taken_puts_a_name_to_an_ssrc() {
    let by = |ssrc, user: Option<&str>| {
        built(|it: &mut Taken| (it.ssrc, it.user) = (Ssrc(ssrc), user.map(Into::into)))
    };
    let mut phone = Phone::with(Terms::default(), None);
    for taken in [by(7, Some("sip:a")), by(8, Some("sip:b")), by(u32::MAX, Some("sip:c"))] {
        phone.hear(&Message::Taken(taken));
    }
    let user = |ssrc| phone.client.talker(Ssrc(ssrc)).and_then(|it| it.user.as_deref());
    assert_eq!([7, 8, 9, u32::MAX].map(user), [Some("sip:a"), Some("sip:b"), None, None]);
    phone.hear(&Message::Taken(by(7, None)));
    assert!(
        matches!(phone.notices.last(), Some(Notice::Taken(it)) if it.user == by(7, Some("sip:a")).user)
    );
}

/// 6.2.8.1.1, 6.2.8.2.5, 6.2.13.3.3.
#[test]
fn an_invite_is_a_request_and_silence_is_an_idle_floor() {
    let mut phone = Phone::with(Terms::default(), None);
    phone.client.originate(phone.now, true, 9);
    assert_eq!(phone.client.state(), Permitted);

    let mut phone = Phone::with(msrp(), None);
    phone.client.originate(phone.now, false, 0);
    assert_eq!((phone.sent(), phone.wait(1)), (vec![], vec![ASK]));
    phone.client.handle_content(phone.now);
    assert_eq!(phone.client.state(), NoPermission);

    let mut phone = Phone::with(Terms::default(), None);
    assert!(phone.client.handle_media(phone.now));
    phone.wait(4);
    phone.hear(&Message::Idle);
    assert_eq!(phone.notices, [Notice::Idle]);
}

#[test]
fn a_queued_request_that_the_server_has_lost_is_made_again() {
    let mut phone = Phone::in_state(queueing(), Queued);
    assert_eq!(phone.hear(&Message::Idle), [Message::QueueStatusRequest]);
    assert_eq!(phone.wait(10), [Message::QueueStatusRequest]);
    assert_eq!(phone.hear(&Message::QueueStatus { priority: 0, position: 0 }), [ASK]);
}

#[test]
fn a_talker_that_hears_of_another_floor_asks_whether_it_still_has_its_own() {
    const NO_PLACE: Message = Message::QueueStatus { priority: 0, position: 0 };
    let signs: [fn(&mut Phone) -> Vec<Message>; 3] = [
        |phone| phone.hear(&Message::Idle),
        |phone| phone.hear(&taken()),
        |phone| {
            assert_eq!([(); 9].map(|()| phone.client.handle_media(phone.now)), [false; 9]);
            phone.sent()
        },
    ];
    for sign in signs {
        let mut phone = Phone::in_state(Terms::default(), Permitted);
        assert_eq!(sign(&mut phone), [Message::QueueStatusRequest]);
        phone.hear(&Message::Granted(GRANT));
        assert_eq!((phone.hear(&NO_PLACE), phone.client.state()), (vec![], Permitted));
        assert_eq!(phone.notices, []);

        assert_eq!(sign(&mut phone), [Message::QueueStatusRequest]);
        assert_eq!(phone.hear(&NO_PLACE), [release(None, LIFETIME)]);
        assert!(phone.client.handle_media(phone.now));
    }
}

/// 6.2.9.
#[test]
fn sessions_come_and_go_over_a_pre_established_one() {
    let connect = built(|it: &mut Connect| it.session_type = 3);
    let (invitation, accepted) = (Message::Connect(connect.clone()), Acceptance::Accepted);
    let mut phone = Phone::with(Terms::default(), Some(accepted));
    assert_eq!(phone.try_to_ask(), Err(Refusal::State(NotInUse)));
    for (message, ack, state) in [
        (&invitation, Message::ConnectAck(accepted), NoPermission),
        (&Message::Disconnect, Message::DisconnectAck, NotInUse),
    ] {
        assert_eq!([phone.hear(message), phone.hear(message)].concat(), vec![ack; 2]);
        assert_eq!(phone.client.state(), state);
    }
    assert_eq!(phone.notices, [Notice::Connected(connect.clone()), Notice::Disconnected]);

    // With the Connect lost.
    assert_eq!(
        (phone.hear(&taken()), phone.client.state()),
        (vec![Message::TakenAck], NoPermission)
    );
    phone.act(Action::Leave);
    assert!(phone.client.handle_media(phone.now) && phone.client.state() == NoPermission);
    phone.act(Action::Leave);

    phone.act(Action::Refer { requests: true });
    assert_eq!((phone.wait(9), phone.client.state()), (vec![], PendingRequest));
    phone.notices.clear();
    phone.hear(&invitation);
    assert_eq!((phone.wait(1), phone.notices), (vec![ASK], vec![Notice::Connected(connect)]));

    let mut busy = Phone::with(Terms::default(), Some(Acceptance::Busy));
    assert_eq!(busy.hear(&invitation), [Message::ConnectAck(Acceptance::Busy)]);
    assert!(!busy.client.handle_media(busy.now) && busy.client.state() == NotInUse);
    for (answer, state) in [(Acceptance::NotAccepted, NotInUse), (accepted, NoPermission)] {
        busy.act(Action::SetAcceptance(answer));
        assert_eq!(busy.hear(&invitation), [Message::ConnectAck(answer)]);
        assert_eq!(busy.client.state(), state);
    }
}

/// 6.2.4A.
#[test]
fn media_and_the_floor_can_be_removed_and_added() {
    let mut phone = Phone::in_state(Terms::default(), Permitted);
    assert_eq!((phone.speak(1..=1), phone.media()), (1, vec![1]));
    phone.client.modify(phone.now, Some(msrp()));
    assert_eq!(
        (phone.speak(2..=2), phone.act(Action::Release)),
        (0, vec![release(None, LIFETIME)])
    );
    phone.client.modify(phone.now, None);
    assert_eq!((phone.wait(9), phone.try_to_ask()), (vec![], Err(Refusal::State(NoFloor))));
    phone.client.modify(phone.now, Some(queueing()));
    assert_eq!(phone.try_to_ask(), Ok(()));
}
