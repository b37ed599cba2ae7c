//! Runs random histories against [`Progress`] and against a plain model with one entry per message.

use std::collections::BTreeSet;
use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::{Hold, Progress};
use crate::{Receipt, SubscriptionId, Timestamp};

const MESSAGES: u64 = 48;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Plain {
    Fresh,
    /// `ticket` is the index of the receipt that it went out under.
    Out {
        attempts: u32,
        ticket: usize,
        until: Option<Timestamp>,
    },
    Waiting {
        attempts: u32,
        until: Timestamp,
    },
    Settled,
}

#[derive(Clone, Debug)]
enum Step {
    Take { most: usize, lease: Option<u64> },
    Filter,
    Ack(usize),
    Retry(usize, u64),
    Extend(usize, u64),
    PutBack(usize),
    AckThrough(u64),
    Reopen(u64),
    Seek(u64),
    Tick(u64),
    Crash,
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        6 => (1..6usize, proptest::option::of(1..20u64)).prop_map(|(most, lease)| Step::Take { most, lease }),
        1 => Just(Step::Filter),
        5 => (0..12usize).prop_map(Step::Ack),
        4 => (0..12usize, 0..20u64).prop_map(|(ticket, wait)| Step::Retry(ticket, wait)),
        2 => (0..12usize, 1..20u64).prop_map(|(ticket, by)| Step::Extend(ticket, by)),
        1 => (0..12usize).prop_map(Step::PutBack),
        1 => (0..MESSAGES).prop_map(Step::AckThrough),
        2 => (0..MESSAGES).prop_map(Step::Reopen),
        1 => (0..MESSAGES).prop_map(Step::Seek),
        4 => (1..10u64).prop_map(Step::Tick),
        2 => Just(Step::Crash),
    ]
}

struct World {
    progress: Progress,
    plain: Vec<Plain>,
    /// The replayed messages that are unsettled. No filter or retention may settle these.
    replayed: BTreeSet<u64>,
    receipts: Vec<Receipt>,
    now: Timestamp,
    ordered: bool,
}

impl World {
    fn after(&self, seconds: u64) -> Timestamp {
        self.now + Duration::from_secs(seconds)
    }

    fn first_fresh(&self) -> u64 {
        self.plain.iter().position(|m| *m == Plain::Fresh).map_or(MESSAGES, |at| at as u64)
    }

    /// The messages that have a due time, in position order.
    fn timed(&self) -> Vec<(Timestamp, u64)> {
        let due = |message: &Plain| match *message {
            Plain::Out { until, .. } => until,
            Plain::Waiting { until, .. } => Some(until),
            Plain::Fresh | Plain::Settled => None,
        };
        self.plain.iter().zip(0..).filter_map(|(m, position)| Some((due(m)?, position))).collect()
    }

    fn take(&mut self, most: usize, lease: Option<u64>) {
        let mut timed = self.timed();
        if !self.ordered {
            timed.sort();
        }
        assert_eq!(self.progress.next_due(self.ordered), timed.first().map(|(at, _)| *at));
        let due = timed.iter().take_while(|(at, _)| *at <= self.now).take(most);
        let mut positions: Vec<u64> = due.map(|(_, position)| *position).collect();
        positions.sort();
        assert_eq!(self.progress.due(self.now, most, self.ordered), positions);
        let blocked = self.ordered && !timed.is_empty();
        assert_eq!(self.progress.fresh_allowed(self.ordered) == 0, blocked);
        if !blocked {
            positions.extend((self.first_fresh()..MESSAGES).take(most - positions.len()));
        }
        let until = lease.map(|seconds| self.after(seconds));
        self.progress.next_serial();
        for position in positions {
            let attempts = match self.plain[position as usize] {
                Plain::Out { attempts, .. } | Plain::Waiting { attempts, .. } => attempts + 1,
                _ => 1,
            };
            let (receipt, open) = self.progress.hand_out(position, until.map_or(Hold::Sending, Hold::Leased));
            assert_eq!(open.attempts, attempts);
            self.plain[position as usize] = Plain::Out { attempts, ticket: self.receipts.len(), until };
            self.receipts.push(receipt);
        }
    }

    /// One of the latest receipts, with its attempts, if it is still valid. The model and the progress must
    /// agree on that.
    fn holding(&self, back: usize) -> Option<(u64, u32, usize)> {
        let index = self.receipts.len().checked_sub(back + 1)?;
        let receipt = self.receipts[index];
        let held = match self.plain[receipt.position as usize] {
            Plain::Out { attempts, ticket, until }
                if ticket == index && until.is_none_or(|end| self.now < end) =>
            {
                Some((receipt.position, attempts, ticket))
            }
            _ => None,
        };
        assert_eq!(self.progress.held(receipt, self.now).is_some(), held.is_some());
        held
    }

    fn unsettled_before(&self, end: u64) -> Vec<u64> {
        (0..end).filter(|position| self.plain[*position as usize] != Plain::Settled).collect()
    }

    fn apply(&mut self, step: Step) {
        let untried = |attempts: u32| Plain::Waiting { attempts: attempts - 1, until: Timestamp::EPOCH };
        match step {
            Step::Take { most, lease } => self.take(most, lease),
            Step::Filter => {
                let next = self.first_fresh();
                if next < MESSAGES {
                    self.progress.pass(next + 1);
                    self.plain[next as usize] =
                        if self.replayed.contains(&next) { untried(1) } else { Plain::Settled };
                }
            }
            Step::Ack(back) | Step::Retry(back, _) | Step::Extend(back, _) | Step::PutBack(back) => {
                let Some((position, attempts, ticket)) = self.holding(back) else { return };
                self.plain[position as usize] = match step {
                    Step::Retry(_, wait) => {
                        self.progress.hold(position, Hold::Waiting(self.after(wait)));
                        Plain::Waiting { attempts, until: self.after(wait) }
                    }
                    Step::Extend(_, by) => {
                        self.progress.hold(position, Hold::Leased(self.after(by)));
                        Plain::Out { attempts, ticket, until: Some(self.after(by)) }
                    }
                    Step::PutBack(_) => {
                        self.progress.put_back(position);
                        untried(attempts)
                    }
                    _ => {
                        self.progress.remove(position);
                        Plain::Settled
                    }
                };
            }
            Step::AckThrough(last) => {
                let settled: Vec<u64> = self.progress.settle_before(last + 1).into_iter().flatten().collect();
                assert_eq!(settled, self.unsettled_before(last + 1));
                self.plain[..=last as usize].fill(Plain::Settled);
            }
            Step::Reopen(position) => {
                self.progress.reopen(position);
                self.replayed.insert(position);
                if self.plain[position as usize] == Plain::Settled {
                    self.plain[position as usize] = untried(1);
                }
            }
            Step::Seek(position) => {
                let left: Vec<u64> = self.progress.seek(position).into_iter().flatten().collect();
                assert_eq!(left, self.unsettled_before(position));
                let (before, onward) = self.plain.split_at_mut(position as usize);
                before.fill(Plain::Settled);
                onward.fill(Plain::Fresh);
            }
            Step::Tick(seconds) => self.now = self.after(seconds),
            Step::Crash => {
                let row = self.progress.to_row(SubscriptionId(1), 1).unwrap();
                self.progress = Progress::from_row(&row).unwrap();
                for message in &mut self.plain {
                    if let Plain::Out { attempts, until: None, .. } = *message {
                        *message = untried(attempts);
                    }
                }
            }
        }
    }
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn progress_agrees_with_a_plain_model(ordered: bool, steps in prop::collection::vec(step(), 1..120)) {
        let plain = vec![Plain::Fresh; MESSAGES as usize];
        let now = Timestamp::from_micros(1);
        let mut world = World { progress: Progress::at(0), plain, replayed: BTreeSet::new(), receipts: Vec::new(), now, ordered };
        for step in steps {
            world.apply(step);
            world.replayed.retain(|position| world.plain[*position as usize] != Plain::Settled);
            prop_assert!(world.progress.open().all(|(position, open)| open.replayed == world.replayed.contains(&position)));
            let open = world.progress.open().map(|(position, _)| position);
            let unsettled: Vec<u64> = open.chain(world.progress.cursor()..MESSAGES).collect();
            prop_assert_eq!(&unsettled, &world.unsettled_before(MESSAGES));
            prop_assert_eq!(world.progress.first_unsettled(), unsettled.first().copied().unwrap_or(MESSAGES));
        }
    }
}
