//! Reading a row of either database.

use std::time::Duration;

use bytes::Bytes;
use jiff::Timestamp;
use sqlx::{Row as _, ValueRef as _};

use super::driver::{either, failed};
use crate::inbox::Error;

pub(crate) enum Row {
    #[cfg(feature = "sqlite")]
    Sqlite(sqlx::sqlite::SqliteRow),
    #[cfg(feature = "postgres")]
    Postgres(sqlx::postgres::PgRow),
}

impl Row {
    pub(crate) fn get<T: Column>(&self, name: &str) -> Result<T, Error> {
        T::read(self, name)
    }

    fn at<T: Column>(&self, index: usize) -> Result<T, Error> {
        self.get(
            either!(Row, self, |row| row
                .try_column(index)
                .map(sqlx::Column::name))
            .map_err(failed)?,
        )
    }
}

/// A type that a whole row can be read as. A [`Column`] type is read from a row's first column, and
/// a pair from its first two.
pub(crate) trait FromRow: Sized {
    fn from_row(row: &Row) -> Result<Self, Error>;
}

impl<T: Column> FromRow for T {
    fn from_row(row: &Row) -> Result<Self, Error> {
        row.at(0)
    }
}

impl<A: Column, B: Column> FromRow for (A, B) {
    fn from_row(row: &Row) -> Result<Self, Error> {
        Ok((row.at(0)?, row.at(1)?))
    }
}

/// The row of a statement whose result is not read.
impl FromRow for () {
    fn from_row(_: &Row) -> Result<Self, Error> {
        Ok(())
    }
}

/// Declares structs that are read from a row. A field comes from the column of its name, or if
/// `= function` follows its type, from what that function makes of the row. Fields are as visible
/// as their struct, unless that is public.
macro_rules! rows {
    (@field $row:ident, $field:ident) => { $row.get(stringify!($field)) };
    (@field $row:ident, $field:ident, $read:expr) => { $read($row) };
    (@impl $name:ident { $($field:ident $(= $read:expr)?,)+ }) => {
        impl crate::inbox::store::FromRow for $name {
            fn from_row(row: &crate::inbox::store::Row) -> Result<Self, crate::inbox::Error> {
                Ok(Self { $($field: crate::inbox::store::rows!(@field row, $field $(, $read)?)?,)+ })
            }
        }
    };
    ($(#[$doc:meta])* pub struct $name:ident { $($(#[$note:meta])* $field:ident: $type:ty $(= $read:expr)?,)+ }) => {
        $(#[$doc])*
        pub struct $name { $($(#[$note])* $field: $type,)+ }

        crate::inbox::store::rows!(@impl $name { $($field $(= $read)?,)+ });
    };
    ($($(#[$doc:meta])* $vis:vis struct $name:ident { $($(#[$note:meta])* $field:ident: $type:ty $(= $read:expr)?,)+ })+) => {$(
        $(#[$doc])*
        $vis struct $name { $($(#[$note])* $vis $field: $type,)+ }

        crate::inbox::store::rows!(@impl $name { $($field $(= $read)?,)+ });
    )+};
}
pub(crate) use rows;

/// A type that a column can be read as.
pub(crate) trait Column: Sized {
    fn read(row: &Row, name: &str) -> Result<Self, Error>;
}

macro_rules! native_column {
    ($($type:ty),*) => {$(
        impl Column for $type {
            fn read(row: &Row, name: &str) -> Result<Self, Error> {
                either!(Row, row, |row| row.try_get(name)).map_err(failed)
            }
        }
    )*};
}

native_column!(bool, i64, String, Vec<u8>);

impl<T: Column> Column for Option<T> {
    fn read(row: &Row, name: &str) -> Result<Self, Error> {
        let is_null = either!(Row, row, |row| row
            .try_get_raw(name)
            .map(|value| value.is_null()))
        .map_err(failed)?;
        if is_null {
            Ok(None)
        } else {
            row.get(name).map(Some)
        }
    }
}

/// Implements [`Column`] for each type, as `Type => Stored(|stored| conversion)`. `None` means that
/// the row is damaged.
macro_rules! from_column {
    ($($type:ty => $stored:ident($convert:expr)),+ $(,)?) => {$(
        impl crate::inbox::store::Column for $type {
            fn read(row: &crate::inbox::store::Row, name: &str) -> Result<Self, crate::inbox::Error> {
                let convert: fn($stored) -> Option<Self> = $convert;
                convert(row.get(name)?).ok_or_else(|| crate::inbox::Error::corrupt(name))
            }
        }
    )+};
}
pub(crate) use from_column;

type Blob = Vec<u8>;

from_column! {
    Bytes => Blob(|bytes| Some(bytes.into())),
    [u8; 32] => Blob(|hash| hash.try_into().ok()),
    u32 => i64(|number| number.try_into().ok()),
    u64 => i64(|number| number.try_into().ok()),
    usize => i64(|number| number.try_into().ok()),
    Timestamp => i64(|micros| Self::from_microsecond(micros).ok()),
    // A negative duration, as after the clock was set back, reads as zero.
    Duration => i64(|micros| Some(Self::from_micros(micros.try_into().unwrap_or_default()))),
}
