//! The keys with which `[signature]` and `[timestamp]` say where their value is.

use serde::Deserialize;
use toml::Spanned;
use tower_webhook::signature::Locator;

use super::selector::{Header, Pointer};
use crate::config::toml_file::{File, List, Text};
use crate::failure::{Blame, Result};

/// Declares a table that has the [`LocatorKeys`] beside its own.
///
/// `#[serde(flatten)]` would lose each value's place in the file, and would let unknown keys pass.
macro_rules! with_locator_keys {
    ($(#[$attribute:meta])* struct $name:ident { $($fields:tt)* }) => {
        #[derive(serde::Deserialize)]
        #[serde(deny_unknown_fields)]
        $(#[$attribute])*
        pub(super) struct $name {
            $($fields)*
            header: Option<crate::config::toml_file::List<super::selector::Header>>,
            field: Option<super::selector::Pointer>,
            form: Option<String>,
            query: Option<String>,
            claim: Option<super::selector::Pointer>,
            #[serde(default)]
            bearer: bool,
            also_header: Option<toml::Spanned<super::selector::Header>>,
            split: Option<toml::Spanned<super::locator::Separator>>,
            position: Option<toml::Spanned<u8>>,
            skip: Option<toml::Spanned<u8>>,
            prefix: Option<crate::config::toml_file::Text>,
            optional_prefix: Option<crate::config::toml_file::Text>,
            any_name: Option<crate::config::toml_file::Text>,
        }

        impl $name {
            pub(super) fn locator_keys(&self) -> super::locator::LocatorKeys<'_> {
                super::locator::LocatorKeys {
                    header: self.header.as_ref(),
                    field: self.field.as_ref(),
                    form: self.form.as_deref(),
                    query: self.query.as_deref(),
                    claim: self.claim.as_ref(),
                    bearer: self.bearer,
                    also_header: self.also_header.as_ref(),
                    split: self.split.as_ref(),
                    position: self.position.as_ref(),
                    skip: self.skip.as_ref(),
                    prefix: self.prefix.as_ref(),
                    optional_prefix: self.optional_prefix.as_ref(),
                    any_name: self.any_name.as_ref(),
                }
            }
        }
    };
}
pub(super) use with_locator_keys;

pub(super) struct LocatorKeys<'a> {
    pub(super) header: Option<&'a List<Header>>,
    pub(super) field: Option<&'a Pointer>,
    pub(super) form: Option<&'a str>,
    pub(super) query: Option<&'a str>,
    pub(super) claim: Option<&'a Pointer>,
    pub(super) bearer: bool,
    pub(super) also_header: Option<&'a Spanned<Header>>,
    pub(super) split: Option<&'a Spanned<Separator>>,
    pub(super) position: Option<&'a Spanned<u8>>,
    pub(super) skip: Option<&'a Spanned<u8>>,
    pub(super) prefix: Option<&'a Text>,
    pub(super) optional_prefix: Option<&'a Text>,
    pub(super) any_name: Option<&'a Text>,
}

impl LocatorKeys<'_> {
    /// `table` is the table that has these keys, and `name` is its name.
    pub(super) fn locator<T>(
        &self,
        file: &File,
        name: &str,
        table: &Spanned<T>,
    ) -> Result<Locator> {
        let key = |key: &str| format!("{name}.{key}");
        let locator = self
            .whole_value()
            .ok_or("it needs exactly one of header, field, form, query, claim and bearer");
        let mut locator = locator.blame(file.at(name, table))?;
        if let Some(other) = self.also_header {
            self.header
                .ok_or("it needs header")
                .blame(file.at(&key("also_header"), other))?;
            locator = locator.also_header(other.get_ref().as_ref());
        }
        locator = self
            .split
            .iter()
            .map(|separator| separator.get_ref().0)
            .fold(locator, Locator::split);
        if let Some(position) = self.position {
            self.split
                .ok_or("it needs split")
                .blame(file.at(&key("position"), position))?;
            locator = locator.position((*position.get_ref()).into());
        }
        if let Some(count) = self.skip {
            let is_alone = self.split.is_some() && self.position.is_none();
            is_alone
                .then_some(())
                .ok_or("it needs split, and no position")
                .blame(file.at(&key("skip"), count))?;
            locator = locator.skip((*count.get_ref()).into());
        }
        match (self.prefix, self.optional_prefix, self.any_name) {
            (None, None, None) => Ok(locator),
            _ if self.bearer => {
                Err("bearer takes no prefix; name the header instead").blame(file.at(name, table))
            }
            (Some(prefix), None, None) => Ok(locator.prefix(prefix.get_ref())),
            (None, Some(prefix), None) => Ok(locator.optional_prefix(prefix.get_ref())),
            (None, None, Some(prefix)) => Ok(locator.any_name(prefix.get_ref())),
            _ => Err("give only one of prefix, optional_prefix and any_name")
                .blame(file.at(name, table)),
        }
    }

    /// Where a payload has the value, if it is in the body.
    pub(super) fn pointer(&self) -> Option<Pointer> {
        self.field
            .cloned()
            .or_else(|| self.form.map(Pointer::of_member))
    }

    /// The value before any splitting. `None` unless exactly one place is named.
    fn whole_value(&self) -> Option<Locator> {
        let header = self
            .header
            .and_then(|names| names.0.split_first())
            .map(|(first, others)| {
                others
                    .iter()
                    .map(Header::as_ref)
                    .fold(Locator::header(first.as_ref()), Locator::or_header)
            });
        let locators = [
            header,
            self.field.map(|pointer| Locator::field(pointer.as_ref())),
            self.form.map(Locator::form_field),
            self.query.map(Locator::query),
            self.claim.map(|pointer| Locator::claim(pointer.as_ref())),
            self.bearer.then(Locator::bearer),
        ];
        let mut given = locators.into_iter().flatten();
        given.next().filter(|_| given.next().is_none())
    }
}

/// The one ASCII character between a list's items.
#[derive(Deserialize, Clone, Copy)]
#[serde(try_from = "String")]
pub(super) struct Separator(u8);

impl TryFrom<String> for Separator {
    type Error = &'static str;

    fn try_from(text: String) -> std::result::Result<Self, Self::Error> {
        if let [byte] = *text.as_bytes() {
            Ok(Self(byte))
        } else {
            Err("expected one character, such as a comma")
        }
    }
}
