//! The manual: one topic a page. This module holds no code.
//!
//! Start with [`providers`] and [`local_testing`], then [`inbox`] and [`go_live`]. The [`glossary`] explains the terms.

// A label's first definition wins, so `links.md` redirects the links between the pages from their files to their modules.
macro_rules! pages {
    ($($name:ident = $path:literal,)+) => {$(
        #[doc = include_str!("links.md")]
        #[doc = include_str!($path)]
        pub mod $name {}
    )+};
}

pages! {
    api_clients = "../../docs/api-clients.md",
    architecture = "../../docs/architecture.md",
    benchmarks = "../../docs/benchmarks.md",
    composing = "../../docs/composing.md",
    concerns = "../../docs/concerns.md",
    console = "../../docs/console.md",
    deploying = "../../docs/deploying.md",
    forwarding = "../../docs/forwarding.md",
    glossary = "../../docs/glossary.md",
    go_live = "../../docs/go-live.md",
    inbox = "../../docs/inbox.md",
    json_api = "../../docs/json-api.md",
    keys = "../../docs/keys.md",
    limits = "../../docs/limits.md",
    local_testing = "../../docs/local-testing.md",
    merchants = "../../docs/merchants.md",
    monitoring = "../../docs/monitoring.md",
    operations = "../../docs/operations.md",
    payment_providers = "../../docs/payment-providers.md",
    payments = "../../docs/payments.md",
    provider_files = "../../docs/provider-files.md",
    providers = "../../docs/providers.md",
    proxies = "../../docs/proxies.md",
    reconciling = "../../docs/reconciling.md",
    runbooks = "../../docs/runbooks.md",
    schemes = "../../docs/schemes.md",
    serve = "../../docs/serve.md",
}

#[cfg(doctest)]
#[doc = include_str!("../../README.md")]
mod readme {}
