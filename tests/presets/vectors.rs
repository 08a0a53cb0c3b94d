use tower_webhook::providers::{Preset, Setup};
use tower_webhook::{Timestamp, WebhookLayer};

use crate::support::*;

#[tokio::test]
async fn every_published_vector_gives_its_result() {
    for vector in Vector::all().into_iter().flatten() {
        let preset = Preset::named(&vector.provider).unwrap_or_else(|| panic!("{}: unknown provider", vector.file));
        let setup = vector.url.iter().fold(Setup::new().key(&vector.key), |setup, url| setup.public_url(url));
        let now = Timestamp::from_second(vector.now.unwrap_or(0)).unwrap();
        let provider = preset.provider(&setup).unwrap().insecure_allow_any_source().clock(move || now);

        let headers: Vec<_> = vector.headers.iter().map(|(name, value)| (name.as_str(), value.as_str())).collect();
        let mut request = request(&headers, vector.body());
        *request.uri_mut() = vector.url.as_deref().unwrap_or("/").parse().unwrap();
        let (app, runs) = counting(WebhookLayer::new(provider));
        let status = status(&app, request).await;
        let refused = if vector.provider == "gocardless" { 498 } else { 401 };
        assert_eq!((status, runs.get()), if vector.is_valid() { (200, 1) } else { (refused, 0) }, "{}", vector.file);
    }
}
