//! The `[admin]` table with its tokens, and the addresses to listen on.

use std::net::SocketAddr;

use toml::Spanned;
use tower_http::csrf::CsrfLayer;
use tower_webhook::console::Right;

use super::schema::{self, AdminToken};
use super::secrets;
use super::toml_file::{File, List, Text};
use crate::failure::{Blame, Result};

#[derive(Clone, PartialEq)]
pub(crate) struct Admin {
    pub(crate) listen: String,
    /// Only a loopback address can do without.
    pub(crate) password: Option<String>,
    pub(crate) mask: Vec<String>,
    pub(crate) is_read_only: bool,
    pub(crate) trusted_origins: Vec<String>,
    pub(crate) tokens: Vec<Token>,
}

impl Admin {
    pub(super) fn new(
        file: &File,
        admin: &schema::Admin,
        public: &str,
        given_public: Option<&Text>,
    ) -> Result<Self> {
        let listen = address(
            file,
            "admin.listen",
            admin.listen.as_ref(),
            "127.0.0.1:3001",
        )?;
        let password = secrets::text(
            file,
            "admin.password",
            admin.password_env.as_ref(),
            admin.password_file.as_ref(),
        )?;
        let mask = checked(file, "admin.mask", admin.mask.as_ref(), |name| {
            if name.trim().is_empty() {
                Err("a field's name is empty")
            } else {
                Ok(())
            }
        })?;
        let trusted_origins = checked(
            file,
            "admin.trusted_origin",
            admin.trusted_origin.as_ref(),
            |origin| {
                let checked = CsrfLayer::new().add_trusted_origin(origin);
                checked
                    .map(drop)
                    .map_err(|_| "expected an origin with no path, such as https://ops.example.com")
            },
        )?;
        let tokens = read_tokens(file, &admin.token)?;
        let is_local = listen.starts_with("localhost:")
            || listen
                .parse()
                .is_ok_and(|at: SocketAddr| at.ip().is_loopback());
        match (&admin.listen, given_public) {
            (Some(given), _) if collide(&listen, public) => {
                Err("it needs a port of its own").blame(file.at("admin.listen", given))
            }
            (None, Some(given)) if collide(&listen, public) => Err(format!(
                "the admin port is {listen}; choose another here or there"
            ))
            .blame(file.at("listen", given)),
            (Some(given), _) if !is_local && password.is_none() => {
                Err("other hosts can reach it, so it needs password_env or password_file")
                    .blame(file.at("admin.listen", given))
            }
            _ => Ok(Self {
                listen,
                password,
                mask,
                is_read_only: admin.read_only,
                trusted_origins,
                tokens,
            }),
        }
    }
}

/// The items of a list that may be absent, if `check` passes each.
fn checked(
    file: &File,
    key: &str,
    list: Option<&Spanned<List>>,
    check: impl Fn(&str) -> std::result::Result<(), &'static str>,
) -> Result<Vec<String>> {
    let Some(list) = list else {
        return Ok(Vec::new());
    };
    list.get_ref()
        .0
        .iter()
        .try_for_each(|item| check(item))
        .blame(file.at(key, list))?;
    Ok(list.get_ref().0.clone())
}

/// Whether binding one address would keep the other from being bound.
fn collide(one: &str, other: &str) -> bool {
    let parse = |address: &str| {
        address
            .replace("localhost:", "127.0.0.1:")
            .parse::<SocketAddr>()
    };
    let covers = |wide: SocketAddr, narrow: SocketAddr| {
        wide.ip() == narrow.ip()
            || wide.ip().is_unspecified() && (wide.is_ipv6() || narrow.is_ipv4())
    };
    let is_shared = match (parse(one), parse(other)) {
        (Ok(one), Ok(other)) => {
            one.port() == other.port() && (covers(one, other) || covers(other, one))
        }
        _ => one == other,
    };
    is_shared && !one.ends_with(":0")
}

/// A host's name is not looked up here, since a check must not use the network.
pub(crate) fn address(
    file: &File,
    key: &str,
    given: Option<&Text>,
    default: &str,
) -> Result<String> {
    let Some(given) = given else {
        return Ok(default.to_owned());
    };
    let is_name = |host: &str| {
        host.starts_with(|c: char| c.is_ascii_alphabetic())
            && host
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || b"-.".contains(&byte))
    };
    let text = given.get_ref();
    let is_named = text
        .rsplit_once(':')
        .is_some_and(|(host, port)| is_name(host) && port.parse::<u16>().is_ok());
    if is_named || text.parse::<SocketAddr>().is_ok() {
        return Ok(text.clone());
    }
    Err(format!("expected an address and a port, such as {default}")).blame(file.at(key, given))
}

#[derive(Clone, PartialEq)]
pub(crate) struct Token {
    pub(crate) name: String,
    pub(crate) secret: String,
    pub(crate) rights: Vec<Right>,
    pub(crate) account: Option<String>,
}

pub(super) fn read_tokens(file: &File, tables: &[AdminToken]) -> Result<Vec<Token>> {
    let mut tokens: Vec<Token> = Vec::new();
    for table in tables {
        let token = Token::new(file, table)?;
        let location = file.at("admin.token", &table.name);
        if !token.secret.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(
                "its key is sent in a header, so it can have only visible ASCII characters",
            )
            .blame(location);
        } else if tokens.iter().any(|earlier| earlier.secret == token.secret) {
            return Err("an earlier token has the same key").blame(location);
        }
        tokens.push(token);
    }
    Ok(tokens)
}

impl Token {
    fn new(file: &File, table: &AdminToken) -> Result<Self> {
        let not_empty = |key, text: &Text| {
            let given = Some(text.get_ref().clone()).filter(|text| !text.trim().is_empty());
            given.ok_or("it is empty").blame(file.at(key, text))
        };
        let secret = secrets::text(
            file,
            "admin.token.key",
            table.key_env.as_ref(),
            table.key_file.as_ref(),
        )?;
        let right = |name: &String| {
            Right::ALL
                .iter()
                .copied()
                .find(|right| right.as_str() == name)
        };
        let rights: Option<_> = table.rights.get_ref().0.iter().map(right).collect();
        Ok(Self {
            name: not_empty("admin.token.name", &table.name)?,
            secret: secret
                .ok_or("it needs key_env or key_file")
                .blame(file.at("admin.token", &table.name))?,
            rights: rights
                .ok_or("the rights are view, see_bodies, act and erase")
                .blame(file.at("admin.token.rights", &table.rights))?,
            account: table
                .account
                .as_ref()
                .map(|account| not_empty("admin.token.account", account))
                .transpose()?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_collide_where_one_covers_the_other() {
        for (one, other, expected) in [
            ("localhost:80", "127.0.0.1:80", true),
            ("[::]:80", "10.0.0.1:80", true),
            ("0.0.0.0:80", "[::1]:80", false),
            ("0.0.0.0:80", "0.0.0.0:81", false),
            ("127.0.0.1:0", "127.0.0.1:0", false),
        ] {
            assert_eq!(
                [collide(one, other), collide(other, one)],
                [expected; 2],
                "{one} and {other}"
            );
        }
    }
}
