use super::events::Follower;
use super::{Client, Paystack, Resource, payment};
use crate::delivery::{Environment, Payload, Subject};
use crate::inbox::{Poller, Question, Watch};
use crate::payments::PaymentKind;
use crate::providers::api::{Api, ApiError, ApiPreset, Fetched, List, PageQuery, Request, Setting, Transport, found};
use crate::providers::paystack::payment::{CHARGE, TRANSFER, is_test};

pub(in crate::providers) const CLIENT: ApiPreset = ApiPreset {
    presets: &["paystack"],
    settings: &[Setting::secret("key", "PAYSTACK_SECRET_KEY")],
    build: |settings| {
        let make = if settings.environment() == Environment::Sandbox { Client::sandbox } else { Client::production };
        Ok(make(settings.need("key")?)?.erase())
    },
};

impl Client {
    /// Makes a watch on the charge with your `reference`, for [`Inbox::watch`](crate::inbox::Inbox::watch).
    ///
    /// The watch ends when the charge is paid. A failed or abandoned one can still be paid, so `unwatch` orders that
    /// expire.
    pub fn watch(&self, reference: &str) -> Watch {
        Watch::new(self.scope(), Subject::new(CHARGE, reference))
    }

    /// Makes a watch on the transfer with your `reference`, for [`Inbox::watch`](crate::inbox::Inbox::watch).
    pub fn watch_transfer(&self, reference: &str) -> Watch {
        Watch::new(self.scope(), Subject::new(TRANSFER, reference))
    }
}

impl Api for Paystack {
    async fn confirm(&self, http: &Transport, question: &Question) -> Result<Vec<Fetched>, ApiError> {
        payment::answers(http, question).await
    }

    fn subject_kinds(&self) -> &'static [&'static str] {
        &[CHARGE, TRANSFER]
    }

    async fn poll(&self, http: &Transport, watch: &Watch) -> Result<Option<Fetched>, ApiError> {
        let resource = if watch.subject().kind() == TRANSFER { Resource::Transfer } else { Resource::Charge };
        found(resource.verify(http, watch.subject().id()).await)?.map(|item| resource.event(&item)).transpose()
    }

    fn lists(&self) -> Vec<List> {
        let lists = [
            List::of_payments(
                &[PaymentKind::Charge],
                |item| Ok(vec![Resource::Charge.event(item)?]),
                page_of("transaction"),
            ),
            List::of_payments(
                &[PaymentKind::Payout],
                |item| Ok(vec![Resource::Transfer.event(item)?]),
                page_of("transfer"),
            ),
            List::of_payments(
                &[PaymentKind::Refund],
                |item| Ok(vec![Follower::Refund.answer(item)?]),
                page_of("refund"),
            ),
            List::of_payments(
                &[PaymentKind::Dispute],
                |item| Ok(vec![Follower::Dispute.answer(item)?]),
                page_of("dispute"),
            ),
        ];
        lists.map(|list| list.total_at("/meta/total")).into()
    }

    fn is_test(&self, event: &Payload) -> bool {
        is_test(event)
    }
}

fn page_of(path: &'static str) -> impl Fn(&PageQuery<'_>) -> Request {
    move |page| {
        Request::get(&[path])
            .query("page", page.number())
            .query("perPage", page.size())
            .query("from", format!("{:.3}", page.start()))
            .query("to", format!("{:.3}", page.end()))
    }
}
