//! A stand-in for a provider's API, which knows the stories that it has been told.

use std::fmt;
use std::sync::{Arc, Mutex};

use super::Sender;
use crate::delivery::{Payload, Scope};
use crate::payments::PaymentState;
use crate::util::lock;

/// Answers for a provider's API in a test, where [webhooks alone move no
/// money](Sender::stories_need_api).
///
/// Give it to the inbox's reconciler in place of the client. It says how each story ends, however
/// few of its webhooks have come, and knows no other payment.
///
/// ```
/// use tower_webhook::inbox::{Inbox, NewEvent};
/// use tower_webhook::providers::midtrans;
/// use tower_webhook::testing::{Sender, Story};
///
/// # #[tokio::main]
/// # async fn main() -> Result<(), tower::BoxError> {
/// let (inbox, midtrans) = (Inbox::connect("sqlite::memory:").await?, Sender::new(midtrans::PRESET)?);
/// let api = midtrans.api();
/// let reconciler = inbox.reconciler().poller(api.clone());
/// for draft in midtrans.story(Story::PartlyRefunded).known_to(&api).drafts()? {
///     inbox.enqueue(NewEvent::from(&midtrans.provider().verify(&draft.sign("/")?)?)).await?;
/// }
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct StandInApi {
    scope: Scope,
    endings: Arc<Mutex<Vec<(PaymentState, Payload)>>>,
}

impl Sender {
    /// Makes a stand-in for the provider's API, which knows no payment yet.
    pub fn api(&self) -> StandInApi {
        StandInApi {
            scope: self.provider.scope().clone(),
            endings: Arc::default(),
        }
    }
}

impl StandInApi {
    /// Sets the account that it answers for. It must be that of the provider which receives the
    /// webhooks.
    #[must_use]
    pub fn account(self, account: &str) -> Self {
        Self {
            scope: self.scope.with_account(account),
            ..self
        }
    }

    /// What it says of all the payments that it knows, as bodies that the provider's mapping reads.
    pub fn answers(&self) -> Vec<Payload> {
        lock(&self.endings)
            .iter()
            .map(|(_, answer)| answer.clone())
            .collect()
    }

    pub(super) fn learn(&self, payment: &PaymentState, answers: Vec<Payload>) {
        lock(&self.endings).extend(answers.into_iter().map(|answer| (payment.clone(), answer)));
    }
}

impl fmt::Debug for StandInApi {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("StandInApi")
            .field("scope", &self.scope)
            .finish_non_exhaustive()
    }
}

#[cfg(any(feature = "sqlite", feature = "postgres"))]
mod poller {
    use super::{Scope, StandInApi, lock};
    use crate::delivery::Identity;
    use crate::inbox::{NewEvent, PollError, Poller, Question, Watch};
    use crate::payments::PaymentState;

    impl Poller for StandInApi {
        fn scope(&self) -> Scope {
            self.scope.clone()
        }

        fn subject_kind(&self) -> &str {
            "story"
        }

        async fn poll(&self, _: &Watch) -> Result<Option<NewEvent>, PollError> {
            Ok(None)
        }

        fn confirms(&self) -> bool {
            true
        }

        async fn confirm(&self, question: &Question) -> Result<Vec<NewEvent>, PollError> {
            let is_asked = |payment: &PaymentState| match question.id() {
                Some(id) => payment.id() == Some(id),
                None => payment.reference() == question.reference(),
            };
            let endings = lock(&self.endings);
            let asked = endings
                .iter()
                .filter(|(payment, _)| payment.kind() == question.kind() && is_asked(payment));
            Ok(asked
                .map(|(_, answer)| NewEvent::new(self.scope(), answer.clone(), Identity::new()))
                .collect())
        }
    }
}
