//! Asks a provider's API about one payment that is in doubt.

use std::time::Duration;

use super::polling::{Leased, POLL_TIMEOUT, Polling, close_watch, contained, postpone_watch};
use super::reconciler::AnyPoller;
use crate::backoff::Backoff;
use crate::delivery::Finality;
use crate::inbox::ledger::Silence;
use crate::inbox::store::{PATIENCE, within};
use crate::inbox::telemetry::{self, PollResult};
use crate::inbox::{Error, NewEvent, PaymentId, PollError, Question};
use crate::util::Escaped;

const AFTER_FAILURE: Backoff = Backoff {
    first: Duration::from_secs(1),
    longest: Duration::from_secs(30),
};
/// An API can lag behind its own webhook, so a payment that it does not know is asked about again
/// after these pauses.
const WHILE_UNKNOWN: [Duration; 2] = [Duration::from_secs(15), Duration::from_mins(5)];
/// The first pause if a webhook has told of an end that the API does not know yet.
const WHILE_BEHIND: Duration = Duration::from_secs(2);

impl Polling {
    /// `poller` is `None` if a look-up has found that the account has no client.
    pub(super) async fn confirm(
        &mut self,
        poller: Option<AnyPoller>,
        leased: Leased,
    ) -> Result<(), Error> {
        let inbox = self.reconciler.inbox.clone();
        let payment = leased.watch.subject().id().parse::<PaymentId>().ok();
        let question = match payment {
            Some(payment) => within(PATIENCE, inbox.question(payment))
                .await?
                .map(|question| (payment, question)),
            None => None,
        };
        let pause = match (question, poller) {
            (Some((payment, question)), Some(poller)) => {
                self.ask_about(poller, payment, question, &leased).await?
            }
            (Some((payment, _)), None) => {
                within(PATIENCE, inbox.note_silence(payment, Silence::NobodyToAsk))
                    .await
                    .map(|()| None)?
            }
            (None, _) => None,
        };
        let Leased { id, lease, .. } = leased;
        match pause {
            // Never zero, so that this pass does not meet the question again.
            Some(pause) => {
                self.write(|now| {
                    postpone_watch(id, lease, now, pause.max(Duration::from_millis(1)))
                })
                .await
            }
            None => self.write(|_| close_watch(id, lease)).await,
        }
        .map(drop)
    }

    /// Returns when to ask again, if at all.
    async fn ask_about(
        &mut self,
        poller: AnyPoller,
        payment: PaymentId,
        question: Question,
        Leased {
            watch,
            silence,
            leased_at,
            ..
        }: &Leased,
    ) -> Result<Option<Duration>, Error> {
        let (reconciler, provider) = (self.reconciler.clone(), watch.scope().provider());
        let inbox = &reconciler.inbox;
        self.begin_call();
        let answers = match answers(poller, &question).await {
            Ok(answers) => answers,
            Err(error) => {
                tracing::warn!(error = %Escaped(&error.to_string()), pause = ?error.pause, "could not ask about a payment, which waits");
                telemetry::polled(provider, PollResult::Error);
                self.pause_for(error.pause);
                return Ok(Some(AFTER_FAILURE.after(watch.polls())));
            }
        };
        telemetry::polled(
            provider,
            if answers.is_empty() {
                PollResult::Unknown
            } else {
                PollResult::New
            },
        );
        let first = if question.is_urgent() {
            WHILE_BEHIND.min(reconciler.quiet)
        } else {
            reconciler.quiet
        };
        let later = (*silence < reconciler.give_up).then(|| {
            Backoff {
                first,
                longest: reconciler.longest_pause,
            }
            .after(watch.polls())
        });
        if !answers.is_empty() {
            let is_pending = answers
                .iter()
                .any(|answer| answer.identity.finality() == Finality::Pending);
            return inbox
                .keep_answers(answers, *leased_at)
                .await
                .map(|()| later.filter(|_| is_pending || question.is_awaited()));
        }
        let again = WHILE_UNKNOWN
            .get(watch.polls().saturating_sub(1) as usize)
            .map(|pause| reconciler.quiet.min(*pause));
        let again = if question.is_awaited() { later } else { again };
        if again.is_none() {
            within(
                PATIENCE,
                inbox.note_silence(payment, Silence::NotFound(*leased_at)),
            )
            .await?;
        }
        Ok(again)
    }
}

async fn answers(poller: AnyPoller, question: &Question) -> Result<Vec<NewEvent>, PollError> {
    let mut answers = contained(POLL_TIMEOUT, poller.confirm(question.clone())).await??;
    let scope = question.scope();
    // A test payment is not the real one that was asked about.
    answers.retain(|answer| answer.scope.environment() == scope.environment());
    if answers.iter().any(|answer| answer.scope != *scope) {
        return Err("the poller's answer is about another provider or account".into());
    }
    Ok(answers)
}
