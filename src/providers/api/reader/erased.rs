use std::fmt;
use std::sync::Arc;

use super::{Api, Fetched, List};
use crate::delivery::Payload;
use crate::inbox::{Question, Watch};
use crate::providers::api::{ApiError, Client, Transport};
use crate::util::BoxFuture;

/// A client of any provider. [`Client::erase`] and
/// [`Preset::api_client`](crate::providers::Preset::api_client) make one.
pub type AnyClient = Client<AnyApi>;

/// An [`Api`] whose type has been erased.
pub struct AnyApi(Arc<dyn DynApi>);

impl<A: Api> Client<A> {
    /// Erases the provider's type, for a program that holds the clients of several.
    pub fn erase(self) -> AnyClient {
        Client {
            api: Arc::new(AnyApi(self.api)),
            transport: self.transport,
            scope: self.scope,
        }
    }
}

type Answer<'a, T> = BoxFuture<'a, Result<T, ApiError>>;

trait DynApi: Send + Sync {
    fn confirm<'a>(
        &'a self,
        http: &'a Transport,
        question: &'a Question,
    ) -> Answer<'a, Vec<Fetched>>;
    fn subject_kinds(&self) -> &'static [&'static str];
    fn poll<'a>(&'a self, http: &'a Transport, watch: &'a Watch) -> Answer<'a, Option<Fetched>>;
    fn lists(&self) -> Vec<List>;
    fn is_test(&self, event: &Payload) -> bool;
}

impl<A: Api> DynApi for A {
    fn confirm<'a>(
        &'a self,
        http: &'a Transport,
        question: &'a Question,
    ) -> Answer<'a, Vec<Fetched>> {
        Box::pin(Api::confirm(self, http, question))
    }

    fn subject_kinds(&self) -> &'static [&'static str] {
        Api::subject_kinds(self)
    }

    fn poll<'a>(&'a self, http: &'a Transport, watch: &'a Watch) -> Answer<'a, Option<Fetched>> {
        Box::pin(Api::poll(self, http, watch))
    }

    fn lists(&self) -> Vec<List> {
        Api::lists(self)
    }

    fn is_test(&self, event: &Payload) -> bool {
        Api::is_test(self, event)
    }
}

impl Api for AnyApi {
    async fn confirm(
        &self,
        http: &Transport,
        question: &Question,
    ) -> Result<Vec<Fetched>, ApiError> {
        self.0.confirm(http, question).await
    }

    fn subject_kinds(&self) -> &'static [&'static str] {
        self.0.subject_kinds()
    }

    async fn poll(&self, http: &Transport, watch: &Watch) -> Result<Option<Fetched>, ApiError> {
        self.0.poll(http, watch).await
    }

    fn lists(&self) -> Vec<List> {
        self.0.lists()
    }

    fn is_test(&self, event: &Payload) -> bool {
        self.0.is_test(event)
    }
}

impl fmt::Debug for AnyApi {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AnyApi").finish_non_exhaustive()
    }
}
