use std::time::Duration;

use jiff::Timestamp;

use super::Client;
use crate::delivery::{Finality, Payload, Scope, Subject};
use crate::inbox::{NewEvent, PollError, Poller, Watch};
use crate::providers::Meaning;
use crate::providers::client::ApiError;
use crate::providers::interswitch::{ResponseCode, identify};

/// For so long the payer can try again under the same reference.
const LIFETIME: Duration = Duration::from_mins(30);

impl Client {
    /// A watch on a payment of `amount` minor units, for [`Inbox::watch`](crate::inbox::Inbox::watch).
    pub fn watch(&self, reference: &str, amount: u64) -> Watch {
        Watch::new(self.scope(), Subject::new(self.subject_kind(), reference)).with_context(amount.to_string())
    }
}

impl Poller for Client {
    fn scope(&self) -> Scope {
        self.scope.clone()
    }

    fn subject_kind(&self) -> &str {
        "transaction"
    }

    async fn poll(&self, watch: &Watch) -> Result<Option<NewEvent>, PollError> {
        let amount = amount(watch).ok_or("a requery needs the amount, which neither the watch nor a webhook gave")?;
        let payload = self.ask(watch.subject().id(), amount).await.map_err(ApiError::into_poll_error)?;
        // A failure is held back until it is final. Stored any sooner, its final report would be a duplicate.
        let is_final = match payload.text("/data/responseCode").map(|code| ResponseCode::from(&*code).meaning()) {
            Some(Meaning::Settled | Meaning::PartlySettled) => true,
            Some(Meaning::Failed | Meaning::Cancelled) => is_over(watch, &payload),
            _ => false,
        };
        let identity = identify(&payload).with_finality(Finality::Final);
        Ok(is_final.then(|| NewEvent::new(self.scope(), payload, identity)))
    }
}

fn amount(watch: &Watch) -> Option<u64> {
    let given = watch.context().and_then(|context| str::from_utf8(context).ok()?.parse().ok());
    given.or_else(|| watch.payloads().iter().find_map(|payload| payload.text("/data/amount")?.parse().ok()))
}

/// Both clocks must agree: the payer may have begun after the watch did, and the date's zone is a guess.
fn is_over(watch: &Watch, payload: &Payload) -> bool {
    let is_old = |began| Duration::try_from(Timestamp::now().duration_since(began)).is_ok_and(|age| age >= LIFETIME);
    watch.age() >= LIFETIME && payload.time("/data/transactionDate").is_none_or(is_old)
}
