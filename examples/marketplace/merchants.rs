//! The table of merchants, and what the layer and the reconciler make of a row.

use sqlx::SqlitePool;
use tower::BoxError;
use tower_webhook::Provider;
use tower_webhook::layer::ProviderCache;
use tower_webhook::providers::{paystack, transfaar};

/// Where Paystack is. The demo puts it on loopback.
#[derive(Clone)]
pub(crate) struct Paystack {
    pub(crate) api_url: String,
    pub(crate) also_sends_from: &'static str,
}

#[derive(Clone)]
pub(crate) struct Merchants {
    pool: SqlitePool,
    paystack: Paystack,
    /// By `provider/merchant`.
    providers: ProviderCache,
}

impl Merchants {
    pub(crate) fn new(pool: SqlitePool, paystack: Paystack) -> Self {
        let (for_cache, address) = (pool.clone(), paystack.also_sends_from);
        let providers =
            ProviderCache::new(move |endpoint| provider(for_cache.clone(), endpoint, address));
        Self {
            pool,
            paystack,
            providers,
        }
    }

    pub(crate) fn providers(&self) -> ProviderCache {
        self.providers.clone()
    }

    /// Adds a merchant, or changes its secret. Other replicas notice within the cache's expiry.
    pub(crate) async fn save(&self, name: &str, provider: &str, secret: &str) -> sqlx::Result<()> {
        let save = sqlx::query("INSERT OR REPLACE INTO merchants VALUES (?, ?, ?)");
        save.bind(name)
            .bind(provider)
            .bind(secret)
            .execute(&self.pool)
            .await?;
        self.providers.invalidate(&format!("{provider}/{name}"));
        Ok(())
    }

    pub(crate) async fn paystack_client(
        self,
        name: String,
    ) -> Result<Option<paystack::api::Client>, BoxError> {
        let Some(secret) = secret(&self.pool, &name, "paystack").await? else {
            return Ok(None);
        };
        Ok(Some(
            paystack::api::Client::production(&secret)?
                .base_url(&self.paystack.api_url)?
                .account(&name),
        ))
    }
}

async fn provider(
    pool: SqlitePool,
    endpoint: String,
    also_paystacks: &str,
) -> Result<Option<Provider>, BoxError> {
    let Some((provider, name)) = endpoint.split_once('/') else {
        return Ok(None);
    };
    Ok(match (provider, secret(&pool, name, provider).await?) {
        ("paystack", Some(secret)) => Some(
            paystack::provider(secret)?
                .also_allow([also_paystacks])?
                .account(name),
        ),
        ("transfaar", Some(secret)) => Some(transfaar::provider(secret)?.account(name)),
        _ => None,
    })
}

async fn secret(pool: &SqlitePool, name: &str, provider: &str) -> sqlx::Result<Option<String>> {
    let find = sqlx::query_scalar("SELECT secret FROM merchants WHERE name = ? AND provider = ?");
    find.bind(name).bind(provider).fetch_optional(pool).await
}
