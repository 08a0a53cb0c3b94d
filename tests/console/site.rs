//! A console on loopback, and a client for it.

use std::net::SocketAddr;

use axum::Router;
use http::{HeaderMap, Method};
use tokio::net::TcpListener;
use tower_webhook::console::{Access, Right, Viewer};

/// Lets each request say who it is from: `x-lacks` names a right that is missing, and `x-account`
/// confines it.
pub(crate) fn by_headers() -> Access {
    Access::custom(|request| async move {
        let header = |name| {
            request
                .headers
                .get(name)
                .map(|value| value.to_str().unwrap())
        };
        let rights: Vec<_> = Right::ALL
            .iter()
            .copied()
            .filter(|right| header("x-lacks") != Some(right.as_str()))
            .collect();
        Some(
            header("x-account")
                .into_iter()
                .fold(Viewer::new("ada", &rights), Viewer::account),
        )
    })
}

#[derive(Clone)]
pub(crate) struct Site {
    pub(crate) origin: String,
    client: reqwest::Client,
    headers: HeaderMap,
}

#[derive(Debug)]
pub(crate) struct Answer {
    pub(crate) status: u16,
    pub(crate) headers: HeaderMap,
    pub(crate) text: String,
}

impl Site {
    pub(crate) fn at(origin: impl Into<String>) -> Self {
        let client = reqwest::Client::builder()
            .no_proxy()
            .tls_certs_only([])
            .redirect(reqwest::redirect::Policy::none());
        Self {
            origin: origin.into(),
            client: client.build().unwrap(),
            headers: HeaderMap::new(),
        }
    }

    pub(crate) async fn start(app: Router) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let site = Self::at(format!("http://{}", listener.local_addr().unwrap()));
        tokio::spawn(
            axum::serve(
                listener,
                app.into_make_service_with_connect_info::<SocketAddr>(),
            )
            .into_future(),
        );
        site
    }

    pub(crate) async fn of(console: tower_webhook::console::Console) -> Self {
        Self::start(Router::new().fallback_service(console)).await
    }

    pub(crate) fn with(&self, name: &'static str, value: &str) -> Self {
        let mut site = self.clone();
        site.headers.insert(name, value.parse().unwrap());
        site
    }

    pub(crate) fn signed_in(&self, credentials: &str) -> Self {
        self.with(
            "authorization",
            &format!(
                "Basic {}",
                base64::Engine::encode(&base64::prelude::BASE64_STANDARD, credentials)
            ),
        )
    }

    pub(crate) async fn get(&self, path: &str) -> Answer {
        self.send(Method::GET, path, String::new()).await
    }

    pub(crate) async fn post(&self, path: &str, form: &str) -> Answer {
        self.send(Method::POST, path, form.to_owned()).await
    }

    /// Posts a form, and gives the page that follows.
    pub(crate) async fn submit(&self, path: &str, form: &str) -> Answer {
        let answer = self.post(path, form).await.is(303);
        self.get(answer.header("location")).await.is(200)
    }

    pub(crate) async fn send(&self, method: Method, path: &str, body: String) -> Answer {
        let request = self
            .client
            .request(method, format!("{}{path}", self.origin))
            .headers(self.headers.clone());
        let response = request.body(body).send().await.unwrap();
        Answer {
            status: response.status().as_u16(),
            headers: response.headers().clone(),
            text: response.text().await.unwrap(),
        }
    }
}

impl Answer {
    #[track_caller]
    pub(crate) fn is(self, status: u16) -> Self {
        assert_eq!(self.status, status, "{}", self.text);
        self
    }

    #[track_caller]
    pub(crate) fn has(self, words: &[&str]) -> Self {
        words
            .iter()
            .for_each(|words| assert!(self.text.contains(words), "no {words:?} in {}", self.text));
        self
    }

    #[track_caller]
    pub(crate) fn lacks(self, words: &[&str]) -> Self {
        words
            .iter()
            .for_each(|words| assert!(!self.text.contains(words), "{words:?} in {}", self.text));
        self
    }

    pub(crate) fn header(&self, name: &str) -> &str {
        self.headers[name].to_str().unwrap()
    }

    /// What follows each `start`, up to a quote.
    pub(crate) fn values(&self, start: &str) -> Vec<String> {
        self.text
            .split(start)
            .skip(1)
            .map(|rest| rest.split('"').next().unwrap().replace("&amp;", "&"))
            .collect()
    }

    /// The ids of the events that it links to, in order.
    pub(crate) fn events(&self) -> Vec<i64> {
        self.values("href=\"/events/")
            .iter()
            .filter_map(|id| id.parse().ok())
            .collect()
    }

    /// The form of a bulk action's confirmation.
    pub(crate) fn jobs(&self) -> String {
        self.values("name=\"jobs\" value=\"")
            .iter()
            .map(|list| format!("jobs={list}&"))
            .collect()
    }
}
