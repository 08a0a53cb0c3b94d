//! Renders templates, with the escaper that `askama.toml` sets for all of them.

use std::fmt::{self, Write};

use askama::Template;
use askama::filters::Escaper;
use axum_core::response::{IntoResponse, Response};
use http::{StatusCode, header};

pub(super) fn html(page: &impl Template) -> Response {
    match page.render() {
        Ok(page) => ([(header::CONTENT_TYPE, "text/html; charset=utf-8")], page).into_response(),
        Err(_) => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
    }
}

/// Escapes HTML, and spells out the characters that could hide or reorder the text around them.
#[derive(Clone, Copy)]
pub(super) struct Inert;

impl Escaper for Inert {
    fn write_escaped_str<W: Write>(&self, mut page: W, text: &str) -> fmt::Result {
        text.chars().try_for_each(|c| match c {
            '&' => page.write_str("&amp;"),
            '<' => page.write_str("&lt;"),
            '>' => page.write_str("&gt;"),
            '"' => page.write_str("&quot;"),
            '\'' => page.write_str("&#39;"),
            '\n' | '\r' | '\t' => page.write_char(c),
            '\u{61c}'
            | '\u{200b}'
            | '\u{200e}'
            | '\u{200f}'
            | '\u{2028}'..='\u{202e}'
            | '\u{2066}'..='\u{2069}' => {
                write!(page, "{}", c.escape_unicode())
            }
            _ if c.is_control() => write!(page, "{}", c.escape_unicode()),
            _ => page.write_char(c),
        })
    }
}
