//! Reads and writes the console's URLs.

use std::borrow::Cow;
use std::fmt::{self, Display};
use std::str::FromStr;

use http::request::Parts;
use jiff::Timestamp;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::format;
use super::problem::Problem;
use crate::delivery::{Environment, Scope, Subject};

/// The fields of a request's query and form.
#[derive(Clone, Default)]
pub(super) struct Params(Vec<(String, String)>);

impl Params {
    pub(super) fn of(request: &Parts) -> Self {
        Self::default().and(request.uri.query().unwrap_or_default().as_bytes())
    }

    pub(super) fn and(mut self, encoded: &[u8]) -> Self {
        for (field, value) in form_urlencoded::parse(encoded).filter(|(_, value)| !value.is_empty())
        {
            // A concern's conditions, like the command's flags, have switches for the empty names.
            self.0.push(match field.replace('-', "_") {
                field if field == "default_consumer" && value == "true" => {
                    ("consumer".to_owned(), "-".to_owned())
                }
                field if field == "no_account" && value == "true" => {
                    ("account".to_owned(), "-".to_owned())
                }
                field => (field, value.into_owned()),
            });
        }
        self
    }

    pub(super) fn set(&mut self, field: &str, value: &str) {
        self.0.retain(|(name, _)| name != field);
        self.0.push((field.to_owned(), value.to_owned()));
    }

    pub(super) fn is_on(&self, switch: &str) -> bool {
        self.is(switch, "true")
    }

    /// What was typed into the search box.
    pub(super) fn search(&self) -> Option<&str> {
        self.get("q").map(str::trim).filter(|text| !text.is_empty())
    }

    /// A field that was left empty is absent.
    pub(super) fn get(&self, field: &str) -> Option<&str> {
        self.0
            .iter()
            .find(|(name, _)| name == field)
            .map(|(_, value)| value.as_str())
    }

    pub(super) fn all<'a>(&'a self, field: &'a str) -> impl Iterator<Item = &'a str> {
        self.0
            .iter()
            .filter(move |(name, _)| name == field)
            .map(|(_, value)| value.as_str())
    }

    pub(super) fn is(&self, field: &str, value: &str) -> bool {
        self.get(field) == Some(value)
    }

    /// The field's text, or an empty string, for an input's `value` attribute.
    pub(super) fn text(&self, field: &str) -> &str {
        self.get(field).unwrap_or_default()
    }

    /// Reads what [`Link::name`] wrote.
    pub(super) fn name(&self, field: &str) -> Option<&str> {
        self.get(field)
            .map(|name| if is_dashes(name) { &name[1..] } else { name })
    }

    pub(super) fn parsed<T: FromStr>(&self, field: &'static str) -> Result<Option<T>, Problem> {
        self.get(field)
            .map(|value| value.parse().map_err(|_| Problem::BadField(field)))
            .transpose()
    }

    /// A time with no offset, as a browser's date field sends it, is in UTC, and so is `today`.
    pub(super) fn time(&self, field: &'static str) -> Result<Option<Timestamp>, Problem> {
        let parse = |text: &str| {
            let today =
                (text == "today").then(|| Timestamp::now().strftime("%Y-%m-%d").to_string());
            let text = today.as_deref().unwrap_or(text);
            let in_utc = ["", "Z", "T00:00Z"]
                .into_iter()
                .find_map(|end| format!("{text}{end}").parse().ok());
            in_utc.ok_or(Problem::BadField(field))
        };
        self.get(field).map(parse).transpose()
    }

    /// Formats a time for a browser's date field.
    pub(super) fn time_field(&self, field: &'static str) -> String {
        self.time(field)
            .ok()
            .flatten()
            .map(|time| time.strftime("%Y-%m-%dT%H:%M:%S").to_string())
            .unwrap_or_default()
    }

    /// Those of these filters that are in force, each with the link that removes it. `verb` says
    /// what the times are of.
    pub(super) fn chips(
        &self,
        list: &Link,
        fields: &[&'static str],
        verb: &str,
    ) -> Vec<(String, Link)> {
        let chip = |&field: &&'static str| {
            let name = self.name(field)?;
            let time = || self.time(field).ok().flatten().map(format::time);
            let label = match field {
                "since" | "until" => format!("{verb} {field} {}", time()?),
                "failed_since" | "failed_until" => format!("{} {}", format::words(field), time()?),
                "consumer" => format!(
                    "Consumer: {}",
                    format::shortened(format::consumer(Some(name)), 40)
                ),
                _ if name == "true" => format::words(field),
                _ if name.is_empty() => format!("No {field}"),
                _ => format!("{}: {}", format::words(field), format::shortened(name, 40)),
            };
            Some((label, list.clone().without(field)))
        };
        fields.iter().filter_map(chip).collect()
    }

    pub(super) fn environment(&self) -> Result<Option<Environment>, Problem> {
        let find = |word| {
            [Environment::Production, Environment::Sandbox]
                .into_iter()
                .find(|one| one.as_str() == word)
        };
        self.get("environment")
            .map(|word| find(word).ok_or(Problem::BadField("environment")))
            .transpose()
    }

    pub(super) fn subject(&self) -> Result<Subject, Problem> {
        Ok(Subject::new(
            self.text("kind"),
            self.get("subject").ok_or(Problem::BadField("subject"))?,
        ))
    }
}

/// An account or a consumer as a field's value. An empty field means any, so the empty name is `-`,
/// and `-` is `--`.
pub(super) fn field_value(name: &str) -> Cow<'_, str> {
    if is_dashes(name) {
        format!("-{name}").into()
    } else {
        name.into()
    }
}

fn is_dashes(name: &str) -> bool {
    name.bytes().all(|byte| byte == b'-')
}

/// A path of the console, with its query.
#[derive(Clone)]
pub(super) struct Link {
    path: String,
    fields: Vec<(&'static str, String)>,
}

impl Link {
    pub(super) fn new(path: String) -> Self {
        Self {
            path,
            fields: Vec::new(),
        }
    }

    pub(super) fn with(self, field: &'static str, value: impl Display) -> Self {
        let mut link = self.without(field);
        link.fields.push((field, value.to_string()));
        link
    }

    pub(super) fn with_any(self, field: &'static str, value: Option<impl Display>) -> Self {
        value
            .into_iter()
            .fold(self, |link, value| link.with(field, value))
    }

    pub(super) fn without(mut self, field: &str) -> Self {
        self.fields.retain(|(name, _)| *name != field);
        self
    }

    /// Sets an account or a consumer.
    pub(super) fn name(self, field: &'static str, name: &str) -> Self {
        self.with(field, field_value(name))
    }

    pub(super) fn consumer(self, name: Option<&str>) -> Self {
        self.name("consumer", name.unwrap_or_default())
    }

    pub(super) fn provider(self, scope: &Scope) -> Self {
        self.with("provider", scope.provider())
            .with("environment", scope.environment())
    }

    pub(super) fn scope(self, scope: &Scope) -> Self {
        self.provider(scope)
            .name("account", scope.account().unwrap_or_default())
    }

    pub(super) fn subject(self, scope: &Scope, subject: &Subject) -> Self {
        self.scope(scope)
            .with("kind", subject.kind())
            .with("subject", subject.id())
    }

    /// Carries these fields over from a request.
    pub(super) fn keeping(self, params: &Params, fields: &[&'static str]) -> Self {
        fields
            .iter()
            .fold(self, |link, field| link.with_any(field, params.get(field)))
    }
}

impl Display for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.path)?;
        if self.fields.is_empty() {
            return Ok(());
        }
        write!(
            f,
            "?{}",
            form_urlencoded::Serializer::new(String::new())
                .extend_pairs(&self.fields)
                .finish()
        )
    }
}

/// Normalises a path prefix. It can come from the request, so it must never make a link point to
/// another site, as `//host` would.
pub(super) fn clean_prefix(path: &str) -> String {
    const UNSAFE: &AsciiSet = &CONTROLS
        .add(b' ')
        .add(b'"')
        .add(b'#')
        .add(b'<')
        .add(b'>')
        .add(b'?')
        .add(b'[')
        .add(b'\\')
        .add(b']')
        .add(b'^')
        .add(b'`')
        .add(b'{')
        .add(b'|')
        .add(b'}');
    let segments = path.split('/').filter(|segment| !segment.is_empty());
    segments
        .map(|segment| format!("/{}", utf8_percent_encode(segment, UNSAFE)))
        .collect()
}

#[test]
fn a_prefix_stays_on_this_site() {
    for (path, prefix) in [
        ("/", ""),
        ("ops/hooks/", "/ops/hooks"),
        ("//a.test/x", "/a.test/x"),
        ("/\\a?", "/%5Ca%3F"),
    ] {
        assert_eq!(clean_prefix(path), prefix);
    }
}

#[test]
fn every_name_survives_a_link() {
    for name in ["", "-", "--", "-a", "a&b=c", "\0\n"] {
        let link = Link::new(String::new()).name("account", name).to_string();
        assert_eq!(
            Params::default().and(&link.as_bytes()[1..]).name("account"),
            Some(name)
        );
    }
}
