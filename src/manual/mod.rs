//! The manual: one topic a page. This module holds no code.
//!
//! Start with [`layer`] and [`providers`], or with [`serve`] if you write no Rust. For money, go on
//! to [`inbox`] and [`payments`].

// A label's first definition wins, so `links.md` redirects the links between the pages from their
// files to their modules.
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
    console = "../../docs/console.md",
    databases = "../../docs/databases.md",
    deploying = "../../docs/deploying.md",
    forwarding = "../../docs/forwarding.md",
    inbox = "../../docs/inbox.md",
    keys = "../../docs/keys.md",
    layer = "../../docs/layer.md",
    limits = "../../docs/limits.md",
    local_testing = "../../docs/local-testing.md",
    merchants = "../../docs/merchants.md",
    monitoring = "../../docs/monitoring.md",
    operations = "../../docs/operations.md",
    payment_providers = "../../docs/payment-providers.md",
    payments = "../../docs/payments.md",
    provider_files = "../../docs/provider-files.md",
    providers = "../../docs/providers.md",
    schemes = "../../docs/schemes.md",
    serve = "../../docs/serve.md",
}

#[cfg(doctest)]
#[doc = include_str!("../../README.md")]
mod readme {}
