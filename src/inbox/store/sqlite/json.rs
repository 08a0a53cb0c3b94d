//! Writes a list as JSON, so that one prepared statement serves any number of rows.

use std::io::Write;

use crate::inbox::store::{Field, Value};

/// Returns the JSON, and the bytes that its items point into if any field is bytes.
pub(super) fn encode(fields: &[Field], values: &[Value]) -> (String, Option<Vec<u8>>) {
    let sizes = values.iter().map(|value| {
        if let Value::Blob(Some(bytes)) = value {
            bytes.len()
        } else {
            0
        }
    });
    // SQLite's `substr` gives null for an empty blob, so this one never is.
    let mut bytes = Vec::with_capacity(1 + sizes.sum::<usize>());
    bytes.push(0);
    let (mut json, is_row) = (vec![b'['], !fields[0].0.is_empty());
    for item in values.chunks(fields.len()) {
        json.extend(is_row.then_some(b'{'));
        for ((name, _), value) in fields.iter().zip(item) {
            // Writing to a vector cannot fail.
            let _ = write_field(&mut json, name, value, &mut bytes);
        }
        if is_row {
            close(&mut json, b"},");
        }
    }
    close(&mut json, b"]");
    let has_bytes = fields
        .iter()
        .any(|(_, null)| matches!(null, Value::Blob(_)));
    (
        String::from_utf8(json).unwrap_or_default(),
        has_bytes.then_some(bytes),
    )
}

/// Writes the field and a comma. A row's nulls are left out, which reads the same.
fn write_field(
    json: &mut Vec<u8>,
    name: &str,
    value: &Value,
    bytes: &mut Vec<u8>,
) -> std::io::Result<()> {
    let mut labelled = |write: &dyn Fn(&mut Vec<u8>) -> serde_json::Result<()>| {
        if !name.is_empty() {
            [&b"\""[..], name.as_bytes(), b"\":"]
                .into_iter()
                .for_each(|part| json.extend_from_slice(part));
        }
        write(json).map(|()| json.push(b','))
    };
    match value {
        Value::Bool(Some(flag)) => labelled(&|json| serde_json::to_writer(json, flag))?,
        Value::Integer(Some(number)) => labelled(&|json| serde_json::to_writer(json, number))?,
        Value::Text(Some(text)) => labelled(&|json| serde_json::to_writer(json, text))?,
        Value::Hash(Some(hash)) => labelled(&|json| {
            serde_json::to_writer(json, const_hex::Buffer::<32>::new().format(hash))
        })?,
        Value::Blob(Some(blob)) => {
            write!(
                json,
                r#""{name}_at":{},"{name}_length":{},"#,
                bytes.len() + 1,
                blob.len()
            )?;
            bytes.extend_from_slice(blob);
        }
        _ => {}
    }
    Ok(())
}

fn close(json: &mut Vec<u8>, end: &[u8]) {
    json.pop_if(|last| *last == b',');
    json.extend_from_slice(end);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_are_objects_that_point_at_their_bytes() {
        let fields = [("name", Value::Text(None)), ("body", Value::Blob(None))];
        let values = [
            Value::Text(Some("a\"".into())),
            Value::Blob(Some("xy".into())),
            Value::Text(None),
            Value::Blob(None),
        ];
        let expected = r#"[{"name":"a\"","body_at":2,"body_length":2},{}]"#;
        assert_eq!(
            encode(&fields, &values),
            (expected.to_owned(), Some(b"\0xy".to_vec()))
        );
        assert_eq!(
            encode(
                &[("", Value::Integer(None))],
                &[1, 2].map(|id| Value::Integer(Some(id)))
            ),
            ("[1,2]".to_owned(), None)
        );
    }
}
