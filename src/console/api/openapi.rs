//! The OpenAPI document. Its operations are the routes, and schemars makes its schemas from their
//! handlers' types.

use schemars::SchemaGenerator;
use schemars::generate::SchemaSettings;
use serde_json::{Map, Value, json};

use super::fault::{self, Details};
use super::input::remove_null;
use super::route::{Pace, Route};
use super::routes::ROUTES;
use crate::console::Right;

pub(super) const PATH: &str = "/openapi.json";

const PROBLEMS: [(&str, &str); 10] = [
    ("400", "A field is unknown or missing, or cannot be read."),
    ("401", "The token is missing or wrong."),
    (
        "403",
        "The caller lacks a right or is confined to an account, or another site's page sent the request.",
    ),
    (
        "404",
        "An id or a name is unknown, or is another account's.",
    ),
    ("408", "The body did not arrive in time."),
    (
        "409",
        "The fields contradict each other, or the inbox's state does not allow the change.",
    ),
    ("413", "The body is too large."),
    ("415", "The body is not JSON."),
    ("429", "This address has sent too many wrong tokens."),
    (
        "503",
        "The database is down or too busy. A change may have been made in part.",
    ),
];
const OF_BODIES: [&str; 3] = ["408", "413", "415"];

/// The document of an API that is mounted at `prefix`.
pub(super) fn document(prefix: &str) -> Value {
    let settings = SchemaSettings::draft2020_12().for_serialize();
    let mut generator = settings
        .with(|it| it.definitions_path = "/components/schemas".into())
        .into_generator();
    let path = |route: &Route| {
        let method = route.method().as_str().to_ascii_lowercase();
        (
            format!("{prefix}{}", route.path),
            json!({ method: operation(route, &mut generator) }),
        )
    };
    let paths: Map<_, _> = ROUTES.iter().map(path).collect();
    let problem = json!({fault::MEDIA_TYPE: {"schema": generator.subschema_for::<Details>()}});
    let problems = PROBLEMS.map(|(status, why)| {
        (
            status.to_owned(),
            json!({"description": why, "content": problem}),
        )
    });
    json!({
        "openapi": "3.1.0",
        "info": {
            "title": "tower-webhook",
            "version": env!("CARGO_PKG_VERSION"),
            "description": "An inbox's events, payments and concerns. In a field's name, `-` does for `_`.",
        },
        "paths": paths,
        "components": {
            "schemas": generator.take_definitions(true),
            "responses": Map::from_iter(problems),
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    })
}

fn operation(route: &Route, generator: &mut SchemaGenerator) -> Value {
    let is_read = route.pace == Pace::Read;
    let statuses = PROBLEMS
        .into_iter()
        .map(|(status, _)| status)
        .filter(|status| !is_read || !OF_BODIES.contains(status));
    let mut responses: Map<_, _> = statuses
        .map(|status| {
            (
                status.to_owned(),
                json!({"$ref": format!("#/components/responses/{status}")}),
            )
        })
        .collect();
    let content = json!({"application/json": {"schema": (route.output)(generator)}});
    responses.insert(
        "200".to_owned(),
        json!({"description": "It succeeded.", "content": content}),
    );

    let is_id = |name: &str| route.ids().any(|id| id == name);
    let (in_url, in_body): (Map<_, _>, Map<_, _>) = route
        .fields
        .properties
        .clone()
        .into_iter()
        .partition(|(name, _)| is_read || is_id(name));
    let parameters = in_url
        .into_iter()
        .map(|(name, schema)| parameter(&name, schema, is_id(&name)));
    let mut rights = vec![Right::View.as_str(), route.right.as_str()];
    rights.dedup();
    let mut operation = json!({
        "operationId": route.name,
        "summary": route.summary,
        "security": [{"token": rights}],
        "x-all-accounts": route.spans_accounts,
        "parameters": Vec::from_iter(parameters),
        "responses": responses,
    });
    if !is_read {
        let required = Vec::from_iter(
            route
                .fields
                .required
                .iter()
                .filter(|name| !name.as_str().is_some_and(is_id)),
        );
        let mut schema = json!({"type": "object", "properties": in_body, "required": required, "additionalProperties": false});
        if !route.fields.rules.is_empty() {
            schema["allOf"] = json!(route.fields.rules);
        }
        let is_required = !required.is_empty() || !route.fields.rules.is_empty();
        operation["requestBody"] =
            json!({"required": is_required, "content": {"application/json": {"schema": schema}}});
    }
    operation
}

fn parameter(name: &str, mut schema: Value, is_id: bool) -> Value {
    remove_null(&mut schema);
    let description = schema
        .as_object_mut()
        .and_then(|schema| schema.remove("description"));
    let place = if is_id { "path" } else { "query" };
    json!({"name": name, "in": place, "required": is_id, "description": description.unwrap_or(json!("")), "schema": schema})
}
