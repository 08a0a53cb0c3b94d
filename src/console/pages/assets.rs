//! The embedded stylesheet and icon. Their paths hold a hash, so browsers can keep them for good.

use std::sync::LazyLock;

use axum_core::response::{IntoResponse, Response};
use http::header;
use sha2::{Digest, Sha256};

const STYLESHEET: &str = include_str!("../assets/console.css");
const ICON: &str = include_str!("../assets/icon.svg");

pub(in crate::console) fn folder() -> &'static str {
    static FOLDER: LazyLock<String> = LazyLock::new(|| {
        format!(
            "/assets/{}",
            const_hex::encode(
                &Sha256::new()
                    .chain_update(STYLESHEET)
                    .chain_update(ICON)
                    .finalize()[..6]
            )
        )
    });
    &FOLDER
}

pub(in crate::console) fn find(path: &str) -> Option<Response> {
    let (kind, content) = match path.strip_prefix(folder())? {
        "/console.css" => ("text/css; charset=utf-8", STYLESHEET),
        "/icon.svg" => ("image/svg+xml", ICON),
        _ => return None,
    };
    Some(
        (
            [
                (header::CONTENT_TYPE, kind),
                (header::CACHE_CONTROL, "max-age=31536000, immutable"),
            ],
            content,
        )
            .into_response(),
    )
}
