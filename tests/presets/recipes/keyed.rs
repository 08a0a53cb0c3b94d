//! The senders of tokens, certificates and message signatures. How each signs is in `tokens.rs`.

use super::*;
use crate::tokens::{self, Signed};

const PRESETS: [&str; 17] = [
    "apple-app-store",
    "aws-sns",
    "circle",
    "fireblocks",
    "fireblocks-sandbox",
    "google-pubsub",
    "griffin",
    "messagebird",
    "pawapay",
    "pawapay-sandbox",
    "paypal",
    "paypal-sandbox",
    "plaid",
    "plaid-sandbox",
    "truelayer",
    "truelayer-sandbox",
    "vonage",
];

fn recipe(preset: &'static str, signed: Signed) -> Recipe {
    let recipe = Recipe::new(preset, tokens::verifying_key(preset), signed.body);
    let recipe = tokens::options(preset)
        .iter()
        .fold(recipe, |recipe, &(name, value)| recipe.option(name, value));
    signed
        .headers
        .into_iter()
        .fold(recipe, |recipe, (name, value)| recipe.header(name, value))
}

pub(super) fn recipes() -> Vec<Recipe> {
    let mut recipes = Vec::from(PRESETS.map(|preset| recipe(preset, tokens::genuine(preset))));

    let sns = [
        tokens::with(tokens::sns_notification(), "/SignatureVersion", "1"),
        tokens::without(tokens::sns_notification(), "Subject"),
        tokens::with(
            tokens::sns_notification(),
            "/Subject",
            serde_json::Value::Null,
        ),
        tokens::sns_confirmation("SubscriptionConfirmation"),
        tokens::sns_confirmation("UnsubscribeConfirmation"),
    ];
    recipes.extend(sns.map(|fields| recipe("aws-sns", tokens::sns(fields))));

    let notification = tokens::with(tokens::apple_notification(), "/data/environment", "Sandbox");
    let sandbox = tokens::apple(&tokens::APPLE, &notification);
    recipes.push(recipe("apple-app-store", sandbox).option("environment", "sandbox"));

    let bare_issuer = tokens::claiming("google-pubsub", |claims| {
        tokens::with(claims, "/iss", "accounts.google.com")
    });
    recipes.push(recipe("google-pubsub", bare_issuer));

    let (header, claims) = tokens::token_parts("messagebird", "");
    for alg in ["HS384", "HS512"] {
        let token = tokens::jws(&tokens::with(header.clone(), "/alg", alg), &claims);
        recipes.push(recipe(
            "messagebird",
            tokens::carrying("messagebird", &token),
        ));
    }
    let query = "status=delivered&id=1&statusDatetime=2026-03-02T09%3A15%3A04%2B00%3A00";
    let report = tokens::claiming("messagebird", |claims| {
        tokens::with(
            tokens::without(claims, "payload_hash"),
            "/url_hash",
            tokens::sha256_hex(&format!("{URL}?{query}")),
        )
    });
    recipes.push(
        recipe(
            "messagebird",
            Signed {
                body: String::new(),
                ..report
            },
        )
        .method("GET")
        .query(query),
    );
    recipes
}
