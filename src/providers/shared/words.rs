//! Enums for a provider's string values, such as statuses, that also accept values which it adds
//! later.

use std::fmt;

/// A string value from the provider, such as a status, that has no variant of its own in its enum.
///
/// A later release may give the value a variant. The enum's `as_str()` is the same either way.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct UnknownWord(pub(in crate::providers) String);

impl UnknownWord {
    /// The value, as it was sent.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for UnknownWord {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        crate::util::Escaped(&self.0).fmt(f)
    }
}

/// Declares an enum of string values, which are read without regard to case. With `=> Meaning`
/// after each value, the enum is a status and gets `meaning` and `is_final`.
///
/// The `others` block gives a meaning to rare values that have no variant.
macro_rules! words {
    ($(#[$meta:meta])* pub enum $name:ident { $($variant:ident = $word:literal => $meaning:ident,)+ }
        $(others { $($other:literal => $other_meaning:ident,)+ })?) => {
        crate::providers::shared::words::words! { $(#[$meta])* pub enum $name { $($variant = $word,)+ } }

        impl $name {
            /// What this status means for the money. An unknown one is
            /// [`NeedsAttention`](crate::providers::Meaning::NeedsAttention).
            pub fn meaning(&self) -> crate::providers::Meaning {
                match self {
                    $(Self::$variant => crate::providers::Meaning::$meaning,)+
                    $($(Self::Other(word) if word.as_str().eq_ignore_ascii_case($other) => {
                        crate::providers::Meaning::$other_meaning
                    })+)?
                    Self::Other(_) => crate::providers::Meaning::NeedsAttention,
                }
            }

            /// Whether this status is final, so that polling can stop. A refund or a dispute can
            /// still follow.
            pub fn is_final(&self) -> bool {
                self.meaning().ends_wait()
            }

            #[allow(dead_code, reason = "not every status belongs to a subject")]
            pub(super) fn finality(word: Option<&str>) -> crate::delivery::Finality {
                match word.map(Self::from) {
                    Some(status) if status.is_final() => crate::delivery::Finality::Final,
                    _ => crate::delivery::Finality::Pending,
                }
            }
        }
    };
    ($(#[$meta:meta])* pub enum $name:ident { $($variant:ident = $word:literal,)+ }) => {
        $(#[$meta])*
        #[derive(Debug, Clone, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum $name {
            $(#[doc = concat!("`", $word, "`")] $variant,)+
            /// Any other value.
            Other(crate::providers::UnknownWord),
        }

        impl $name {
            /// The value, as the provider spells it.
            pub fn as_str(&self) -> &str {
                match self {
                    $(Self::$variant => $word,)+
                    Self::Other(word) => word.as_str(),
                }
            }
        }

        impl From<&str> for $name {
            fn from(word: &str) -> Self {
                $(if word.eq_ignore_ascii_case($word) { return Self::$variant; })+
                Self::Other(crate::providers::UnknownWord(word.to_owned()))
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                match self {
                    Self::Other(word) => word.fmt(f),
                    known => f.pad(known.as_str()),
                }
            }
        }

        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.serialize_str(self.as_str())
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                crate::providers::shared::field::required(deserializer)
            }
        }

        impl crate::providers::shared::field::Field for $name {
            const EXPECTED: &str = "a word";

            fn written(&self) -> impl serde::Serialize {
                self
            }

            fn blank() -> Option<Self> {
                Some("".into())
            }

            fn from_text(word: &str) -> Option<Self> {
                Some(word.into())
            }
        }
    };
}
pub(in crate::providers) use words;
