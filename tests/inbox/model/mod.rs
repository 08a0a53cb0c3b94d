//! A seeded model test. Two replicas store events and run four consumers, whose handlers misbehave,
//! while workers crash, filters move and an operator interferes. [`checks`] then compares what
//! happened with what was promised.
//!
//! The seed fixes the steps and the handlers' choices, but not how threads interleave.
//! `MODEL_SEEDS=100..300` runs other seeds.

mod checks;
mod handler;
mod story;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::panic::{AssertUnwindSafe, resume_unwind};
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use futures_util::FutureExt;
use futures_util::future::join_all;
use tower_webhook::delivery::Scope;
use tower_webhook::inbox::{Enqueued, EventId, Filter, Inbox, Pause, State, Worker};

use self::handler::{Handler, TABLES};
use self::story::{Consumer, Event, Paused, Story, WorkerId};
use crate::database::Db;
use crate::support::*;

on_both_databases!(nothing_is_lost_doubled_or_out_of_order);

const STEPS: usize = 80;
const ACCOUNTS: [&str; 3] = ["m0", "m1", "m2"];
const SUBJECTS: u32 = 3;
const REPLICAS: usize = 2;
/// No lease ends by itself, so a slow machine cannot pass for a crash.
const LEASE: Duration = Duration::from_secs(3600);

async fn nothing_is_lost_doubled_or_out_of_order(db: Db) {
    for seed in seeds() {
        let db = db.another().await;
        if let Err(panic) = AssertUnwindSafe(play(&db, seed)).catch_unwind().await {
            eprintln!(
                "the model failed with seed {seed}; to play it again, set MODEL_SEEDS={seed}..{}",
                seed + 1
            );
            resume_unwind(panic);
        }
        with_pool!(db.pool, |pool| pool.close().await);
    }
}

fn seeds() -> Range<u64> {
    let range = std::env::var("MODEL_SEEDS").unwrap_or_else(|_| "0..2".to_owned());
    let (first, end) = range
        .split_once("..")
        .expect("MODEL_SEEDS is a range, such as 100..300");
    first.parse().unwrap()..end.parse().unwrap()
}

async fn play(db: &Db, seed: u64) {
    let mut world = World::start(db, seed).await;
    for _ in 0..STEPS {
        world.step().await;
    }
    world.finish().await;
    checks::check(&world.story.take(), &world.replicas[0], db, seed).await;
    join_all(world.replicas.iter().map(Inbox::close)).await;
}

/// Which of [`Consumer::Left`] and [`Consumer::Right`] takes each account.
type Split = [Consumer; ACCOUNTS.len()];

/// An event's account, subject and number. Two that are equal are duplicates.
type Draft = (usize, u32, i64);

struct World<'a> {
    db: &'a Db,
    rng: Rng,
    story: Story,
    replicas: Vec<Inbox>,
    workers: BTreeMap<(Consumer, usize), (WorkerId, Running)>,
    split: Split,
    drafts: Vec<Draft>,
    /// Stored while the filters last moved, and so under either split.
    undecided: Vec<EventId>,
    pauses: Vec<(Pause, usize)>,
}

impl<'a> World<'a> {
    async fn start(db: &'a Db, seed: u64) -> Self {
        let connect = || {
            Inbox::builder()
                .commit_timeout(Duration::from_secs(60))
                .connect(&db.url)
        };
        let replicas = vec![connect().await.unwrap(), connect().await.unwrap()];
        db.execute(TABLES).await;
        let mut world = Self {
            db,
            rng: Rng::with_seed(seed),
            story: Story::default(),
            replicas,
            workers: BTreeMap::new(),
            split: [Consumer::Left, Consumer::Right, Consumer::Left],
            drafts: Vec::new(),
            undecided: Vec::new(),
            pauses: Vec::new(),
        };
        // Only the default consumer starts from the beginning.
        let batches = world.draft();
        world.store(&batches, |_| [Consumer::Default].into()).await;
        for replica in 0..REPLICAS {
            world.launch(&Consumer::ALL, replica).await;
        }
        world
    }

    async fn step(&mut self) {
        let (consumer, replica) = (self.choose(&Consumer::ALL), self.rng.usize(..REPLICAS));
        match self.rng.u32(..100) {
            0..36 => {
                let batches = self.draft();
                self.store(&batches, |account| takers(&[self.split[account]]))
                    .await;
            }
            36..52 => tokio::time::sleep(ms(self.rng.u64(..40))).await,
            52..56 => self.crash(consumer, &[replica]).await,
            56..63 => self.crash(consumer, &[0, 1]).await,
            63..65 => {
                self.stop(&[consumer], replica).await;
                self.launch(&[consumer], replica).await;
            }
            65..68 => self.reload(replica).await,
            68..71 => self.deploy(replica).await,
            71..74 => self.pause(consumer, replica).await,
            74..80 => self.resume(replica).await,
            80..86 => self.retry(consumer, replica).await,
            86..90 => self.dismiss(consumer, replica).await,
            90..94 => self.replay(replica).await,
            _ => self.rerun_beside_a_purge(consumer, replica).await,
        }
    }

    fn choose<T: Copy>(&mut self, options: &[T]) -> T {
        options[self.rng.usize(..options.len())]
    }

    /// A batch for each replica. Some events have been sent before, or are in both.
    fn draft(&mut self) -> Vec<Vec<Draft>> {
        let mut batches = vec![Vec::new(); REPLICAS];
        for _ in 0..self.rng.usize(1..8) {
            let draft = if !self.drafts.is_empty() && self.rng.u32(..4) == 0 {
                self.drafts[self
                    .rng
                    .usize(self.drafts.len().saturating_sub(6)..self.drafts.len())]
            } else {
                (
                    self.rng.usize(..ACCOUNTS.len()),
                    self.rng.u32(..SUBJECTS),
                    self.drafts.len() as i64,
                )
            };
            self.drafts.push(draft);
            batches[self.rng.usize(..REPLICAS)].push(draft);
        }
        batches
    }

    /// Stores the batches at once, and notes which consumers are owed each account's new events.
    async fn store(
        &self,
        batches: &[Vec<Draft>],
        owed_to: impl Fn(usize) -> BTreeSet<Consumer>,
    ) -> Vec<EventId> {
        let body = |&(_, subject, number): &Draft| order(subject, "paid", number);
        let new_event = |draft: &Draft| {
            event_in(
                Scope::new("acme").with_account(ACCOUNTS[draft.0]),
                body(draft),
            )
        };
        let sent_at = self.story.lock().tick();
        let stores = self
            .replicas
            .iter()
            .zip(batches)
            .map(|(inbox, batch)| inbox.enqueue_all(batch.iter().map(new_event)));
        let (outcomes, mut stored) = (join_all(stores).await, Vec::new());
        let mut story = self.story.lock();
        for (replica, (batch, outcomes)) in batches.iter().zip(outcomes).enumerate() {
            for (draft, outcome) in batch.iter().zip(outcomes.unwrap()) {
                story.acknowledged.insert((ACCOUNTS[draft.0], body(draft)));
                let Enqueued::Stored(id) = outcome else {
                    continue;
                };
                let event = Event {
                    account: ACCOUNTS[draft.0],
                    subject: draft.1,
                    body: body(draft),
                    sent_at,
                    replica,
                    owed_to: owed_to(draft.0),
                    owed_to_one_of: BTreeSet::new(),
                    may_go_to_both: false,
                    given_late: BTreeSet::new(),
                };
                assert!(
                    story.events.insert(id, event).is_none(),
                    "two events have the id {id}"
                );
                stored.push(id);
            }
        }
        stored
    }

    fn worker(&mut self, consumer: Consumer, replica: usize) -> (WorkerId, Worker) {
        let concurrency = self.choose(&[1, 3, 16]);
        let id = self.story.lock().tick();
        let handler = Handler {
            story: self.story.clone(),
            pool: self.db.pool.clone(),
            consumer,
            worker: id,
            seed: self.rng.u64(..),
        };
        let (inbox, handler) = (&self.replicas[replica], Arc::new(handler));
        let accounts = ACCOUNTS
            .into_iter()
            .zip(self.split)
            .filter(|(_, taker)| *taker == consumer);
        let worker = match consumer {
            Consumer::Default => inbox.worker(),
            Consumer::Strict => inbox.consumer(consumer.name()).strict_order(),
            // A list may not be empty.
            Consumer::Left | Consumer::Right => inbox
                .consumer(consumer.name())
                .accounts(accounts.map(|(account, _)| account).chain(["nobody"])),
        };
        let worker = worker
            .concurrency(concurrency)
            .lease(LEASE)
            .max_attempts(1000)
            .backoff(ms(5), ms(20));
        (id, worker.on("acme", move |job| handler.clone().run(job)))
    }

    async fn launch(&mut self, consumers: &[Consumer], replica: usize) {
        self.launch_beside(consumers, replica, &[]).await;
    }

    /// Starts workers while the batches are being stored, which are owed to neither half in
    /// particular.
    async fn launch_beside(
        &mut self,
        consumers: &[Consumer],
        replica: usize,
        batches: &[Vec<Draft>],
    ) -> Vec<EventId> {
        let (ids, workers): (Vec<_>, Vec<_>) = consumers
            .iter()
            .map(|&consumer| self.worker(consumer, replica))
            .unzip();
        let (subscribed, stored) = tokio::join!(
            self.replicas[replica].subscribe_all(&workers),
            self.store(batches, |_| takers(&[]))
        );
        subscribed.unwrap();
        for ((&consumer, id), worker) in consumers.iter().zip(ids).zip(workers) {
            self.workers.insert((consumer, replica), (id, run(worker)));
        }
        stored
    }

    async fn stop(&mut self, consumers: &[Consumer], replica: usize) {
        let stopping = consumers
            .iter()
            .map(|&consumer| self.workers.remove(&(consumer, replica)).unwrap().1.stop());
        join_all(stopping).await;
    }

    /// Leases cannot be told apart from outside, so they end only when all the consumer's workers
    /// have crashed.
    async fn crash(&mut self, consumer: Consumer, replicas: &[usize]) {
        for &replica in replicas {
            let (id, running) = self.workers.remove(&(consumer, replica)).unwrap();
            self.story.lock().crashed.insert(id);
            running.kill().await;
            eventually(async || !self.story.lock().is_running(id)).await;
        }
        if replicas.len() == REPLICAS {
            let of_consumer = format!("lease IS NOT NULL AND consumer = '{}'", consumer.name());
            self.db
                .execute(&format!(
                    "UPDATE webhook_jobs SET lease_until = 1 WHERE {of_consumer}"
                ))
                .await;
        }
        for &replica in replicas {
            self.launch(&[consumer], replica).await;
        }
    }

    fn move_accounts(&mut self) -> Split {
        let split = ACCOUNTS.map(|_| self.choose(&Consumer::HALVES));
        std::mem::replace(&mut self.split, split)
    }

    /// Moves accounts between the halves in one transaction, beside deliveries.
    async fn reload(&mut self, first: usize) {
        for replica in 0..REPLICAS {
            self.stop(&Consumer::HALVES, replica).await;
        }
        let (former, batches) = (self.move_accounts(), self.draft());
        self.undecided = self.launch_beside(&Consumer::HALVES, first, &batches).await;
        for id in &self.undecided {
            self.story.lock().change(*id, |event| {
                let account = ACCOUNTS
                    .iter()
                    .position(|account| *account == event.account)
                    .unwrap();
                event.owed_to_one_of = [former[account], self.split[account]].into();
            });
        }
        self.launch(&Consumer::HALVES, 1 - first).await;
    }

    /// Moves accounts one replica at a time. Meanwhile both filters are in force, each in a live
    /// process.
    async fn deploy(&mut self, first: usize) {
        self.stop(&Consumer::HALVES, first).await;
        let (former, batches) = (self.move_accounts(), self.draft());
        self.launch(&Consumer::HALVES, first).await;
        let stored = self
            .store(&batches, |account| {
                takers(&[former[account], self.split[account]])
            })
            .await;
        self.stop(&Consumer::HALVES, 1 - first).await;
        self.launch(&Consumer::HALVES, 1 - first).await;
        // The old workers fill their gap afterwards, from a moment just before they subscribed.
        for id in stored.into_iter().chain(self.undecided.drain(..)) {
            self.story.lock().change(id, |event| {
                event.given_late.extend(Consumer::HALVES);
                event.may_go_to_both = true;
            });
        }
    }

    async fn pause(&mut self, consumer: Consumer, replica: usize) {
        let account = self.rng.bool().then(|| self.choose(&ACCOUNTS));
        let pause = account
            .into_iter()
            .fold(Pause::all().consumer(consumer.name()), Pause::account);
        if self.replicas[replica]
            .operator("model")
            .pause(&pause)
            .await
            .unwrap()
        {
            let mut story = self.story.lock();
            let since = story.tick();
            self.pauses.push((pause, story.pauses.len()));
            story.pauses.push(Paused {
                consumer,
                account,
                span: since..u64::MAX,
            });
        }
    }

    async fn resume(&mut self, replica: usize) {
        let Some((pause, index)) = self.pauses.pop() else {
            return;
        };
        let now = self.story.lock().tick();
        self.story.lock().pauses[index].span.end = now;
        assert!(
            self.replicas[replica]
                .operator("model")
                .resume(&pause)
                .await
                .unwrap()
        );
    }

    async fn in_state(&self, consumer: Consumer, state: State) -> Vec<EventId> {
        let filter = Filter::new().consumer(consumer.name()).state(state);
        ids(&self.replicas[0], &filter)
            .await
            .into_iter()
            .map(EventId::from)
            .collect()
    }

    async fn retry(&mut self, consumer: Consumer, replica: usize) {
        for id in self.in_state(consumer, State::Dead).await {
            let retried = self.replicas[replica]
                .retry(&job(consumer, id))
                .await
                .unwrap();
            self.story.lock().actions(consumer, id).retries += retried.count();
        }
    }

    async fn dismiss(&mut self, consumer: Consumer, replica: usize) {
        let Some(id) = self.in_state(consumer, State::Dead).await.pop() else {
            return;
        };
        let dismissed = self.replicas[replica]
            .dismiss(&job(consumer, id))
            .await
            .unwrap();
        self.story.lock().actions(consumer, id).dismissals += dismissed.count();
    }

    /// Offers a half the latest events, some of which it has had.
    async fn replay(&mut self, replica: usize) {
        let consumer = self.choose(&Consumer::HALVES);
        let latest: Vec<_> = self
            .story
            .lock()
            .events
            .keys()
            .rev()
            .take(3)
            .copied()
            .collect();
        for id in latest {
            let replayed = self.replicas[replica]
                .operator("ada")
                .replay(&job(consumer, id))
                .await
                .unwrap();
            self.story.lock().actions(consumer, id).replays += replayed.count();
        }
    }

    async fn rerun_beside_a_purge(&mut self, consumer: Consumer, replica: usize) {
        let purged = Filter::new().account(self.choose(&ACCOUNTS));
        let rerun = async {
            let finished = [
                self.in_state(consumer, State::Done).await,
                self.in_state(consumer, State::Dismissed).await,
            ];
            for id in finished.into_iter().flat_map(|ids| ids.into_iter().take(3)) {
                let rerun = self.replicas[replica]
                    .retry_including_done(&job(consumer, id))
                    .await
                    .unwrap();
                self.story.lock().actions(consumer, id).reruns += rerun.count();
            }
        };
        tokio::join!(self.replicas[1 - replica].purge(&purged), rerun)
            .0
            .unwrap();
    }

    /// Runs all that is left. It gives up when nothing has run for many rounds, and the checks then
    /// name the job.
    async fn finish(&mut self) {
        while !self.pauses.is_empty() {
            self.resume(0).await;
        }
        for replica in 0..REPLICAS {
            self.stop(&Consumer::ALL, replica).await;
        }
        let mut idle_rounds = 0;
        while idle_rounds < 50 && self.unfinished().await > 0 {
            self.db.end_leases().await;
            let mut workers = Vec::new();
            for consumer in Consumer::ALL {
                self.retry(consumer, 0).await;
                workers.extend((0..REPLICAS).map(|replica| self.worker(consumer, replica).1));
            }
            let attempts: u64 = join_all(workers.iter().map(Worker::drain))
                .await
                .into_iter()
                .map(Result::unwrap)
                .sum();
            idle_rounds = if attempts == 0 { idle_rounds + 1 } else { 0 };
            tokio::time::sleep(ms(10)).await;
        }
    }

    async fn unfinished(&self) -> i64 {
        self.db.number("SELECT count(*) FROM webhook_jobs").await
    }
}

/// The consumers that take every event, and these.
fn takers(halves: &[Consumer]) -> BTreeSet<Consumer> {
    [Consumer::Default, Consumer::Strict]
        .iter()
        .chain(halves)
        .copied()
        .collect()
}

fn job(consumer: Consumer, id: EventId) -> Filter {
    Filter::new().consumer(consumer.name()).id(id)
}
