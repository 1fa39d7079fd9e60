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

/// Reads a wire type, and ignores the bytes after it.
pub fn decode<'a, T: serde::Deserialize<'a>>(bytes: &'a [u8]) -> Option<T> {
    postcard::from_bytes(bytes).ok()
}

/// Reads a type that may grow at its end. Fields of a later release are ignored, and those that an earlier one has left
/// out read as zero, false, empty or none.
pub fn decode_extensible<'a, T: serde::Deserialize<'a>>(bytes: &'a [u8]) -> Option<T> {
    T::deserialize(&mut postcard::Deserializer::from_flavor(ZeroPadded { bytes, zeros: MAX_ABSENT_BYTES }))
        .ok()
}

/// Without a limit, a few bytes could claim a list of any length.
const MAX_ABSENT_BYTES: usize = 32;

struct ZeroPadded<'a> {
    bytes: &'a [u8],
    zeros: usize,
}

impl<'a> postcard::de_flavors::Flavor<'a> for ZeroPadded<'a> {
    type Remainder = ();
    type Source = &'a [u8];

    fn pop(&mut self) -> postcard::Result<u8> {
        if let Some(&byte) = self.bytes.split_off_first() {
            return Ok(byte);
        }
        self.zeros = self.zeros.checked_sub(1).ok_or(postcard::Error::DeserializeUnexpectedEnd)?;
        Ok(0)
    }

    fn size_hint(&self) -> Option<usize> {
        Some(self.bytes.len())
    }

    fn try_take_n(&mut self, count: usize) -> postcard::Result<&'a [u8]> {
        self.bytes.split_off(..count).ok_or(postcard::Error::DeserializeUnexpectedEnd)
    }

    fn finalize(self) -> postcard::Result<()> {
        Ok(())
    }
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
