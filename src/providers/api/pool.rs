//! The HTTP clients that all API clients share, so that a client for one more merchant costs next
//! to nothing.

use std::cell::RefCell;
use std::collections::HashMap;

use reqwest::{Client, Url, redirect};

use crate::util::is_loopback;

/// What an HTTP client's settings depend on. Credentials are not among them: they go with each
/// request.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Route {
    is_loopback: bool,
    is_plain_http: bool,
}

thread_local! {
    /// Each thread has its own clients, because a connection is driven by the runtime that opened
    /// it, and another thread's runtime may be idle.
    static CLIENTS: RefCell<HashMap<Route, Client>> = RefCell::default();
}

pub(super) fn client_for(url: &Url) -> reqwest::Result<Client> {
    let route = Route {
        is_loopback: is_loopback(url),
        is_plain_http: url.scheme() == "http",
    };
    if let Some(client) = CLIENTS.with_borrow(|clients| clients.get(&route).cloned()) {
        return Ok(client);
    }
    let mut builder = Client::builder()
        .redirect(redirect::Policy::none())
        .user_agent(concat!("tower-webhook/", env!("CARGO_PKG_VERSION")));
    if route.is_loopback {
        builder = builder.no_proxy();
    }
    if route.is_plain_http {
        // Loading the system's certificates is slow, and fails where there are none.
        builder = builder.tls_certs_only([]);
    }
    let client = builder.build()?;
    CLIENTS.with_borrow_mut(|clients| clients.insert(route, client.clone()));
    Ok(client)
}
