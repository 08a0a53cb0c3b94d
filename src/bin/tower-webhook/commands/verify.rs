//! `verify`: checks a recorded delivery.

use std::path::PathBuf;

use bytes::Bytes;
use encoding_rs::Encoding;
use http::header::CONTENT_TYPE;
use http::uri::PathAndQuery;
use http::{Method, Request, Uri};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use serde::de::IgnoredAny;
use serde_json::json;
use tower_webhook::delivery::Environment;
use tower_webhook::signature::{Hint, VerifyError, VerifyErrorKind};
use tower_webhook::{Delivery, Provider, Timestamp};

use super::shared::provider::{self, Headers, Keys, Options, ProviderFlags};
use crate::config::definition::Definition;
use crate::config::secrets::{self, LocatedKey, Secrets};
use crate::failure::{Blame, Failure, Result};
use crate::input;
use crate::output::{self, Colour, Format};

/// Checks a recorded delivery's signature, and says what would explain a mismatch
///
/// The source address and the URL's secret are not checked. A body that looks like a form is taken
/// for one, unless -H gives a content type.
#[derive(clap::Args)]
#[command(after_help = "\
Example:
  tower-webhook verify --provider paystack --key-env PAYSTACK_SECRET --body body.json -H 'x-paystack-signature: 5f3a…'")]
pub(crate) struct Verify {
    #[command(flatten)]
    chosen: ProviderFlags,
    #[command(flatten)]
    keys: Keys,
    #[command(flatten)]
    options: Options,
    /// The body, byte for byte; - is standard input
    #[arg(long, value_name = "FILE", required_unless_present = "method")]
    body: Option<PathBuf>,
    /// The request's method; with it, --body may be left out [default: POST]
    #[arg(long, value_parser = method)]
    method: Option<Method>,
    #[command(flatten)]
    headers: Headers,
    /// The whole URL that the provider called, with its query, where it signs any of that
    #[arg(long)]
    url: Option<String>,
    /// The time of the delivery, in Unix seconds [default: now]
    #[arg(long, value_name = "UNIX")]
    now: Option<i64>,
    #[command(flatten)]
    format: Format,
}

impl Verify {
    pub(crate) async fn run(self) -> Result {
        let definition = self.chosen.definition()?;
        let (mut provider, secrets) = self.provider(&definition)?;
        if let Some(now) = self
            .now
            .map(Timestamp::from_second)
            .transpose()
            .blame("--now")?
        {
            provider = provider.clock(move || now);
        }
        let request = self.request(&secrets)?;
        match provider.verify_async(&request).await {
            Ok(delivery) => {
                if let Definition::File(file) = &definition {
                    for sentence in file.absent_values(delivery.payload()) {
                        output::note(format_args!("note: {}", output::escaped(&sentence)));
                    }
                }
                self.show_valid(&delivery)
            }
            Err(error) if error.kind() == VerifyErrorKind::Unavailable => Err(Failure::failed(
                format_args!("could not verify it, so it may be valid or not: {error}"),
            )),
            // The verdict must reach a script even if nobody reads the output.
            Err(error) => match self.show_invalid(&provider, &request, &error) {
                Ok(()) | Err(Failure::ClosedPipe) => Err(Failure::Negative),
                Err(failure) => Err(failure),
            },
        }
    }

    /// A preset that needs a URL secret is given a made-up one, so that the verdict is the
    /// signature's alone.
    fn provider(&self, definition: &Definition) -> Result<(Provider, Secrets)> {
        let mut secrets = Secrets {
            keys: self.keys.read(definition)?,
            url: Vec::new(),
        };
        if definition.scheme().is_none() {
            return Ok((
                Provider::insecure_unsigned(definition.name(), ["192.0.2.1"])
                    .map_err(Failure::usage)?,
                secrets,
            ));
        }
        if secrets.keys.is_empty() && definition.needs_key() {
            return Err(provider::no_key(definition));
        }
        if matches!(definition, Definition::Preset(preset) if preset.url_secret_role().is_some()) {
            output::note(
                "note: this provider's signature proves little without its URL's secret, which is not checked",
            );
            secrets
                .url
                .push(LocatedKey::new(&secrets::new_url_secret()?, "--url"));
        }
        Ok((
            definition.provider(&self.options.endpoint(self.url.as_deref()), &secrets)?,
            secrets,
        ))
    }

    fn request(&self, secrets: &Secrets) -> Result<Request<Bytes>> {
        let body = self
            .body
            .as_ref()
            .map(|path| input::read("--body", path, input::Content::Body))
            .transpose()?
            .unwrap_or_default();
        let form_type = provider::form_type(&body);
        let mut request = Request::new(Bytes::from(body));
        *request.method_mut() = self.method.clone().unwrap_or(Method::POST);
        let url = secrets.added_to(self.url.as_deref().unwrap_or("/"));
        *request.uri_mut() = path_and_query(&url)
            .ok_or("it is not a URL")
            .blame("--url")?
            .into();
        for (name, value) in self.headers.parse()? {
            request.headers_mut().try_append(name, value).blame("-H")?;
        }
        if let Some(form_type) = form_type {
            request
                .headers_mut()
                .entry(CONTENT_TYPE)
                .or_insert(form_type);
        }
        Ok(request)
    }

    fn show_valid(&self, delivery: &Delivery) -> Result {
        let (event, signed) = (delivery.identity().event(), delivery.coverage().as_str());
        let environment = delivery.scope().environment();
        if self.format.json {
            return output::json(&json!({
                "valid": true, "reason": null, "hints": [], "event": event, "signed": signed,
                "environment": environment.as_str(),
            }));
        }
        let signed = signed.replace('_', " ");
        let event = event
            .map(|event| format!("{}; ", output::escaped(event)))
            .unwrap_or_default();
        let test = if environment == Environment::Sandbox {
            "; a test event, of the sandbox"
        } else {
            ""
        };
        output::line(format_args!(
            "{}: {event}signed: {signed}{test}",
            Colour::Green.paint("valid")
        ))
    }

    fn show_invalid(
        &self,
        provider: &Provider,
        request: &Request<Bytes>,
        error: &VerifyError,
    ) -> Result {
        if let Some(sign) = self
            .body
            .as_ref()
            .and_then(|_| sign_of_editing(request.body()))
        {
            output::note(format_args!(
                "note: the body {sign}; save it byte for byte as it came"
            ));
        }
        let diagnosis = provider.diagnose(request);
        let hints: Vec<_> = diagnosis.hints().iter().map(Hint::to_string).collect();
        // An error of another kind says by itself what is wrong.
        let what_is_left = (hints.is_empty() && error.kind() == VerifyErrorKind::Mismatch)
            .then(|| diagnosis.to_string());
        if self.format.json {
            let message =
                what_is_left.map_or_else(|| error.to_string(), |left| format!("{error}. {left}"));
            return output::json(
                &json!({"valid": false, "reason": error.kind().as_str(), "hints": hints, "message": message}),
            );
        }
        output::line(format_args!("{}: {error}", Colour::Red.paint("invalid")))?;
        hints
            .iter()
            .map(|hint| format!("hint: {hint}"))
            .chain(what_is_left)
            .try_for_each(output::line)
    }
}

/// What suggests that a saved body is no longer the one that was sent.
fn sign_of_editing(body: &[u8]) -> Option<String> {
    if let Some((encoding, _)) = Encoding::for_bom(body) {
        let encoding = encoding.name();
        return Some(format!(
            "starts with the byte-order mark of {encoding}, which an editor or PowerShell's `>` adds"
        ));
    }
    match body.trim_ascii_start() {
        [] => Some("is empty".to_owned()),
        [b'`', b'`', b'`', ..] => Some("has lines with ``` around it".to_owned()),
        [b'{' | b'[' | b'/', ..] => {
            let error = serde_json::from_slice::<IgnoredAny>(body).err()?;
            Some(format!(
                "is not valid JSON (line {}, column {}), so it may be edited",
                error.line(),
                error.column()
            ))
        }
        _ => None,
    }
}

fn method(text: &str) -> std::result::Result<Method, &'static str> {
    text.to_ascii_uppercase()
        .parse()
        .map_err(|_| "expected a method, such as GET")
}

/// Keeps the URL's own spelling, which may be what is signed, and escapes only what no request line
/// can hold.
fn path_and_query(url: &str) -> Option<PathAndQuery> {
    const UNSENDABLE: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>');
    let uri: Uri = utf8_percent_encode(url.trim(), UNSENDABLE)
        .to_string()
        .parse()
        .ok()?;
    let query = uri
        .query()
        .map(|query| format!("?{query}"))
        .unwrap_or_default();
    format!(
        "/{}{query}",
        uri.path().strip_prefix('/').unwrap_or_default()
    )
    .parse()
    .ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_keeps_its_spelling_where_it_can_be_sent() {
        for (url, sent) in [
            ("https://shop.example", "/"),
            (
                "https://shop.example/a/../b?x='%7e'+y#top",
                "/a/../b?x='%7e'+y",
            ),
            (
                "https://shop.example/paid?name=Zoë A&note=\"<b>\"",
                "/paid?name=Zo%C3%AB%20A&note=%22%3Cb%3E%22",
            ),
        ] {
            assert_eq!(path_and_query(url).unwrap(), sent);
        }
    }
}
