/// Declares the public type of a table's ids, with the words that name one in an error.
macro_rules! row_id {
    ($(#[$doc:meta])* pub struct $name:ident($words:literal);) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
        pub struct $name(i64);

        impl From<i64> for $name {
            fn from(id: i64) -> Self {
                Self(id)
            }
        }

        impl From<$name> for i64 {
            fn from(id: $name) -> Self {
                id.0
            }
        }

        impl std::str::FromStr for $name {
            type Err = crate::inbox::Error;

            /// Parses the text that `Display` writes.
            ///
            /// # Errors
            ///
            /// [`Config`](crate::inbox::ErrorKind::Config) if the text is not a 64-bit integer.
            fn from_str(text: &str) -> Result<Self, crate::inbox::Error> {
                text.parse().map(Self).map_err(|_| crate::inbox::Error::config(concat!($words, " is a whole number")))
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                self.0.fmt(f)
            }
        }

        crate::inbox::store::to_value!($name => Integer(|id| id.0));
        crate::inbox::store::from_column!($name => i64(|id| Some(Self(id))));
    };
}
pub(crate) use row_id;
