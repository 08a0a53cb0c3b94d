//! A path, the right that it needs, and its handler.

use http::{HeaderValue, Method, StatusCode, header};
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::Serialize;
use serde_json::{Value, json};

use super::fault::{Fault, Result};
use super::input::{Fields, Ids, Input};
use crate::console::Right;
use crate::console::context::Context;
use crate::util::BoxFuture;

type Work = BoxFuture<'static, Result<Value>>;
type Handler = Box<dyn Fn(Context, &Value) -> Result<Work> + Send + Sync>;

pub(super) struct Route {
    /// A segment in braces stands for the input's field of that name.
    pub(super) path: &'static str,
    pub(super) name: &'static str,
    pub(super) summary: &'static str,
    /// What it needs besides `View`.
    pub(super) right: Right,
    /// Whether it can reach any account's data or destination, and so is not for a confined caller.
    pub(super) spans_accounts: bool,
    pub(super) pace: Pace,
    pub(super) fields: Fields,
    pub(super) output: fn(&mut SchemaGenerator) -> Schema,
    handler: Handler,
}

/// What a request waits for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Pace {
    /// A turn among the console's pages.
    Read,
    /// A turn among the API's changes.
    Change,
    /// Nothing: it is small, and a customer may be waiting.
    Prompt,
}

impl Route {
    pub(super) fn get<I: Input, O: Serialize + JsonSchema + 'static, F>(
        path: &'static str,
        handler: fn(Context, I) -> F,
    ) -> Self
    where
        F: Future<Output = Result<O>> + Send + 'static,
    {
        let handler: Handler = Box::new(move |cx, fields| {
            let output = handler(cx, I::read(fields)?);
            Ok(Box::pin(
                async move { output.await.map(|output| json!(output)) },
            ))
        });
        Self {
            path,
            name: "",
            summary: "",
            right: Right::View,
            spans_accounts: false,
            pace: Pace::Read,
            fields: Fields::of::<I>(),
            output: SchemaGenerator::subschema_for::<O>,
            handler,
        }
    }

    pub(super) fn post<I: Input, O: Serialize + JsonSchema + 'static, F>(
        path: &'static str,
        handler: fn(Context, I) -> F,
    ) -> Self
    where
        F: Future<Output = Result<O>> + Send + 'static,
    {
        Self {
            right: Right::Act,
            pace: Pace::Change,
            ..Self::get(path, handler)
        }
    }

    /// Sets the name that generated clients call it by, and what it does.
    pub(super) fn is(self, name: &'static str, summary: &'static str) -> Self {
        Self {
            name,
            summary,
            ..self
        }
    }

    pub(super) fn needs(self, right: Right) -> Self {
        Self { right, ..self }
    }

    /// Refuses a request that has none of these fields.
    pub(super) fn needs_one_of<I: Input>(mut self) -> Self {
        self.fields.need_one_of(&Fields::of::<I>());
        self
    }

    pub(super) fn across_accounts(self) -> Self {
        Self {
            spans_accounts: true,
            ..self
        }
    }

    pub(super) fn prompt(self) -> Self {
        Self {
            pace: Pace::Prompt,
            ..self
        }
    }

    pub(super) fn method(&self) -> Method {
        if self.pace == Pace::Read {
            Method::GET
        } else {
            Method::POST
        }
    }

    pub(super) fn ids(&self) -> impl Iterator<Item = &'static str> {
        self.path.split('/').filter_map(id_name)
    }

    /// Reads the handler's input, and returns the work to await.
    pub(super) fn start(&self, cx: Context, fields: &Value) -> Result<Work> {
        let is_in_path = |fault: &Fault| self.ids().any(|name| fault.field() == Some(name));
        (self.handler)(cx, fields).map_err(|fault| {
            if is_in_path(&fault) {
                Fault::not_found()
            } else {
                fault
            }
        })
    }

    pub(super) fn matches<'a>(&self, path: &'a str) -> Option<Ids<'a>> {
        let (mut segments, mut ids) = (path.split('/'), Ids::new());
        for own in self.path.split('/') {
            match (id_name(own), segments.next()?) {
                (Some(name), segment) => ids.push((name, segment)),
                (None, segment) if segment == own => {}
                (None, _) => return None,
            }
        }
        segments.next().is_none().then_some(ids)
    }
}

fn id_name(segment: &str) -> Option<&str> {
    segment.strip_prefix('{')?.strip_suffix('}')
}

pub(super) fn check_method(given: &Method, own: &Method) -> Result<()> {
    let allowed = match *own {
        _ if given == own => return Ok(()),
        Method::GET if given == Method::HEAD => return Ok(()),
        Method::GET => "GET, HEAD",
        _ => "POST",
    };
    let fault = Fault::new(StatusCode::METHOD_NOT_ALLOWED, format_args!("use {own}"));
    Err(fault.with_header(header::ALLOW, HeaderValue::from_static(allowed)))
}
