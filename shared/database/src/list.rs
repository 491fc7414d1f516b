//! Lists of identities cross the wire as one text, which is much cheaper than an array element each.
//! The other end is `string_to_array(..., ' ')` or `array_to_string(..., ' ')`.

use std::ops::Deref;
use std::str::FromStr;

/// Joins identities with blanks, which none of them contains.
pub fn joined<'a, T: Deref<Target: AsRef<str>> + 'a>(identities: impl IntoIterator<Item = &'a T>) -> String {
    let mut text = String::new();
    for identity in identities {
        text.extend([if text.is_empty() { "" } else { " " }, identity.deref().as_ref()]);
    }
    text
}

/// Undoes [`joined`].
pub fn split<T: FromStr<Err: std::error::Error + Send + Sync + 'static>>(text: &str) -> sqlx::Result<Vec<T>> {
    text.split_ascii_whitespace().map(parsed).collect()
}

/// Reads one stored value.
pub fn parsed<T: FromStr<Err: std::error::Error + Send + Sync + 'static>>(text: &str) -> sqlx::Result<T> {
    text.parse().map_err(|error| sqlx::Error::Decode(Box::new(error)))
}

/// One value of each row, to be bound as an array for `unnest`.
pub fn column<'a, R, T>(rows: &'a [R], value: impl FnMut(&'a R) -> T) -> Vec<T> {
    rows.iter().map(value).collect()
}
