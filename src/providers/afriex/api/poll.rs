use serde_json::value::RawValue;

use super::Client;
use crate::delivery::{Payload, Scope, Subject};
use crate::inbox::{NewEvent, PollError, Poller, Watch};
use crate::providers::afriex::identify;
use crate::providers::client::ApiErrorKind;

impl Client {
    /// A watch on a transaction, for [`Inbox::watch`](crate::inbox::Inbox::watch).
    pub fn watch(&self, transaction_id: &str) -> Watch {
        Watch::new(self.scope(), Subject::new(self.subject_kind(), transaction_id))
    }

    pub(super) fn event(&self, payload: Payload) -> NewEvent {
        let identity = identify(&payload);
        NewEvent::new(self.scope(), payload, identity)
    }
}

/// Wraps a transaction's exact bytes as its webhook would, so that it gets that webhook's key.
pub(super) fn as_webhook(transaction: &RawValue) -> Payload {
    Payload::new(format!(r#"{{"event":"TRANSACTION.UPDATED","data":{transaction}}}"#))
}

impl Poller for Client {
    fn scope(&self) -> Scope {
        self.scope.clone()
    }

    fn subject_kind(&self) -> &str {
        "transaction"
    }

    async fn poll(&self, watch: &Watch) -> Result<Option<NewEvent>, PollError> {
        match self.raw_transaction(watch.subject().id()).await {
            Ok(transaction) => Ok(Some(self.event(as_webhook(&transaction)))),
            Err(error) if error.kind() == ApiErrorKind::NotFound => Ok(None),
            Err(error) => Err(error.into_poll_error()),
        }
    }
}
