use super::{Afriex, Client, transaction};
use crate::delivery::{Environment, Payload, Subject};
use crate::inbox::{Poller, Question, Watch};
use crate::payments::PaymentKind;
use crate::providers::afriex::identify;
use crate::providers::api::{
    Api, ApiError, ApiPreset, Fetched, Json, List, Request, Setting, Transport, found,
};

pub(in crate::providers) const CLIENT: ApiPreset = ApiPreset {
    presets: &["afriex"],
    settings: &[Setting::secret("key", "AFRIEX_API_KEY")],
    build: |settings| {
        let make = if settings.environment() == Environment::Sandbox {
            Client::sandbox
        } else {
            Client::production
        };
        Ok(make(settings.need("key")?)?.erase())
    },
};

impl Client {
    /// Makes a watch on a transaction, for [`Inbox::watch`](crate::inbox::Inbox::watch).
    pub fn watch(&self, transaction_id: &str) -> Watch {
        Watch::new(
            self.scope(),
            Subject::new(self.subject_kind(), transaction_id),
        )
    }
}

impl Api for Afriex {
    async fn confirm(
        &self,
        http: &Transport,
        question: &Question,
    ) -> Result<Vec<Fetched>, ApiError> {
        let Some(id) = question.id() else {
            return Ok(Vec::new());
        };
        Ok(found(transaction(http, id).await)?
            .iter()
            .map(as_webhook)
            .collect())
    }

    fn subject_kinds(&self) -> &'static [&'static str] {
        &["transaction"]
    }

    async fn poll(&self, http: &Transport, watch: &Watch) -> Result<Option<Fetched>, ApiError> {
        Ok(found(transaction(http, watch.subject().id()).await)?
            .as_ref()
            .map(as_webhook))
    }

    fn lists(&self) -> Vec<List> {
        let events = |item: &Json| Ok(vec![as_webhook(item)]);
        let transactions = List::of_payments(
            &[PaymentKind::Charge, PaymentKind::Payout],
            events,
            |page| {
                Request::get(&["api", "v1", "transaction"])
                    .query("page", page.index())
                    .query("limit", page.size())
                    .query("fromDate", format!("{:.3}", page.start()))
                    .query("toDate", format!("{:.3}", page.end()))
            },
        );
        vec![
            transactions
                .total_at("/total")
                .id(|item| item.text("/transactionId").map(Into::into)),
        ]
    }
}

/// Wraps a transaction's exact bytes as its webhook would, so that it gets that webhook's key.
fn as_webhook(transaction: &Json) -> Fetched {
    Fetched::webhook(
        Payload::new(format!(
            r#"{{"event":"TRANSACTION.UPDATED","data":{transaction}}}"#
        )),
        identify,
    )
}
