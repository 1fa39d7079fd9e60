//! How the fields of frames and records become bytes.

/// The encoding of a wire type.
pub fn encode<T: serde::Serialize + ?Sized>(value: &T) -> Vec<u8> {
    encode_onto(value, Vec::new())
}

/// The same, after what is in `buffer`.
pub fn encode_onto<T: serde::Serialize + ?Sized>(value: &T, buffer: Vec<u8>) -> Vec<u8> {
    postcard::to_extend(value, buffer).expect("wire types always encode")
}

/// The length of [`encode`]'s result.
pub fn encoded_len<T: serde::Serialize + ?Sized>(value: &T) -> usize {
    postcard::serialize_with_flavor(value, postcard::ser_flavors::Size::default())
        .expect("wire types always encode")
}

/// Reads a wire type. Bytes after it are ignored, so that later releases can add fields.
pub fn decode<'a, T: serde::Deserialize<'a>>(bytes: &'a [u8]) -> Option<T> {
    postcard::from_bytes(bytes).ok()
}

/// Splits a list into parts whose items encode to at most `room` bytes.
pub fn split_to_fit<T: serde::Serialize>(items: impl IntoIterator<Item = T>, room: usize) -> Vec<Vec<T>> {
    let mut parts: Vec<Vec<T>> = Vec::new();
    let mut left = 0;
    for item in items {
        let size = encoded_len(&item);
        match parts.last_mut() {
            Some(part) if size <= left => part.push(item),
            _ => {
                parts.push(vec![item]);
                left = room;
            }
        }
        left = left.saturating_sub(size);
    }
    parts
}
