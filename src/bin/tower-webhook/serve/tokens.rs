//! `[[admin.token]]`: who may call the JSON API.

use serde::Deserialize;
use toml::Spanned;
use tower_webhook::console::{Console, JsonApi, Right, Viewer};

use super::secrets;
use crate::failure::{Blame, Result};
use crate::toml_file::{File, List, Text};

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an [[admin.token]] table")]
pub(super) struct Table {
    name: Text,
    key_env: Option<Text>,
    key_file: Option<Text>,
    rights: Spanned<List>,
    account: Option<Text>,
}

#[derive(Clone, PartialEq)]
pub(super) struct Token {
    name: String,
    secret: String,
    rights: Vec<Right>,
    account: Option<String>,
}

pub(super) fn read(file: &File, tables: &[Table]) -> Result<Vec<Token>> {
    let mut tokens: Vec<Token> = Vec::new();
    for table in tables {
        let (token, location) = (Token::new(file, table)?, file.at("admin.token", &table.name));
        if !token.secret.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err("its key is sent in a header, so it can have only visible ASCII characters").blame(location);
        } else if tokens.iter().any(|earlier| earlier.secret == token.secret) {
            return Err("an earlier token has the same key").blame(location);
        }
        tokens.push(token);
    }
    Ok(tokens)
}

/// The API beside `console`, with its masks and other settings.
pub(super) fn api(console: &Console, tokens: &[Token]) -> Result<JsonApi> {
    let add = |api: JsonApi, token: &Token| {
        let viewer = token.account.iter().fold(Viewer::new(&token.name, &token.rights), Viewer::account);
        api.token(&token.secret, viewer)
    };
    tokens.iter().try_fold(JsonApi::new(console), add).blame("admin.token")
}

impl Token {
    fn new(file: &File, table: &Table) -> Result<Self> {
        let not_empty = |key, text: &Text| {
            let given = Some(text.get_ref().clone()).filter(|text| !text.trim().is_empty());
            given.ok_or("it is empty").blame(file.at(key, text))
        };
        let secret = secrets::text(file, "admin.token.key", table.key_env.as_ref(), table.key_file.as_ref())?;
        let right = |name: &String| Right::ALL.iter().copied().find(|right| right.as_str() == name);
        let rights: Option<_> = table.rights.get_ref().0.iter().map(right).collect();
        Ok(Self {
            name: not_empty("admin.token.name", &table.name)?,
            secret: secret.ok_or("it needs key_env or key_file").blame(file.at("admin.token", &table.name))?,
            rights: rights
                .ok_or("the rights are view, see_bodies, act and erase")
                .blame(file.at("admin.token.rights", &table.rights))?,
            account: table.account.as_ref().map(|account| not_empty("admin.token.account", account)).transpose()?,
        })
    }
}
