//! Reads the secrets that the file names. No error repeats what may be a secret that was put in a name's place.

use toml::Spanned;

use crate::failure::{Blame, Result};
use crate::input::{self, KeyContent};
use crate::secrets::LocatedKey;
use crate::toml_file::{File, List, Text};

/// The keys that `{key}_env` and `{key}_file` name.
pub(super) fn keys(
    file: &File,
    key: &str,
    variables: Option<&Spanned<List>>,
    paths: Option<&Spanned<List>>,
) -> Result<Vec<LocatedKey>> {
    let mut keys = Vec::new();
    if let Some(names) = variables {
        let location = file.at(&format!("{key}_env"), names);
        for name in &names.get_ref().0 {
            let content = KeyContent::Text(variable(name).blame(&location)?);
            keys.push(LocatedKey { content, location: location.clone() });
        }
    }
    if let Some(paths) = paths {
        let location = file.at(&format!("{key}_file"), paths);
        for path in &paths.get_ref().0 {
            let content = KeyContent::of(file.secret(path).blame(&location)?).blame(&location)?;
            keys.push(LocatedKey { content, location: location.clone() });
        }
    }
    Ok(keys)
}

/// The text that `{key}_env` or `{key}_file` names, without the white space around it.
pub(super) fn text(file: &File, key: &str, name: Option<&Text>, path: Option<&Text>) -> Result<Option<String>> {
    let (text, location) = match (name, path) {
        (None, None) => return Ok(None),
        (Some(name), None) => (variable(name.get_ref()), file.at(&format!("{key}_env"), name)),
        (None, Some(path)) => {
            let bytes = file.secret(path.get_ref()).map_err(|error| error.to_string());
            let text = bytes.and_then(|bytes| input::decode(&bytes).map_err(|_| "that file is not text".to_owned()));
            (text, file.at(&format!("{key}_file"), path))
        }
        (Some(_), Some(path)) => {
            (Err(format!("give this or {key}_env, not both")), file.at(&format!("{key}_file"), path))
        }
    };
    let text = text.blame(&location)?.trim_start_matches('\u{feff}').trim().to_owned();
    if text.is_empty() { Err("it is empty").blame(location) } else { Ok(Some(text)) }
}

/// The URL that `{key}` or `{key}_env` of the `table` gives, and where it does.
pub(super) fn url(
    file: &File,
    key: &str,
    url: Option<&Text>,
    name: Option<&Text>,
    table: &str,
) -> Result<(String, String)> {
    match (url, name) {
        (Some(url), None) => Ok((plain_url(file, key, url)?.to_owned(), file.at(key, url))),
        (None, Some(name)) => {
            Ok((text(file, key, Some(name), None)?.unwrap_or_default(), file.at(&format!("{key}_env"), name)))
        }
        _ => Err("it needs either url or url_env").blame(table),
    }
}

/// Refuses a URL that has a password.
pub(super) fn plain_url<'a>(file: &File, key: &str, url: &'a Text) -> Result<&'a str> {
    let is_secret =
        |url: reqwest::Url| url.password().is_some() || url.query_pairs().any(|(name, _)| name == "password");
    if url.get_ref().parse().is_ok_and(is_secret) {
        return Err(format!(
            "a password never stands in this file; put the URL in a variable, and name that with {key}_env"
        ))
        .blame(file.at(key, url));
    }
    Ok(url.get_ref())
}

fn variable(name: &str) -> std::result::Result<String, String> {
    let is_name = name.starts_with(|c: char| c.is_ascii_uppercase())
        && name.contains('_')
        && name.bytes().all(|byte| byte.is_ascii_uppercase() || byte.is_ascii_digit() || byte == b'_');
    std::env::var(name).map_err(|_| {
        if is_name {
            format!("the variable {name} is not set, or is not text")
        } else {
            "no variable with this name is set; give its name here, not its value".to_owned()
        }
    })
}
