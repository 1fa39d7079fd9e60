//! Compares values with their pinned bytes.

use std::{any::type_name, collections::BTreeSet, fmt::Debug};

use serde::{
    Deserializer, Serialize,
    de::{self, DeserializeOwned, Visitor},
};

use crate::wire::{decode, encode};

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Reads hex, with any white space between bytes.
pub fn bytes(hex: &str) -> Vec<u8> {
    let byte = |word: &str, at: usize| u8::from_str_radix(&word[at..at + 2], 16).unwrap();
    hex.split_whitespace().flat_map(|word| (0..word.len()).step_by(2).map(move |at| byte(word, at))).collect()
}

/// The value encodes to these bytes, and they decode to it.
#[track_caller]
pub fn pin<T: Serialize + DeserializeOwned + Debug>(value: &T, pinned: &str) {
    let pinned = bytes(pinned);
    assert_eq!(hex(&encode(value)), hex(&pinned), "the bytes of {value:?}");
    // The consensus library's messages have no `PartialEq`.
    assert_eq!(format!("{:?}", decode::<T>(&pinned)), format!("{:?}", Some(value)));
}

/// Pins the values of an enum, and fails unless every variant is among them.
#[track_caller]
pub fn pin_variants<T: Serialize + DeserializeOwned + Debug>(pins: &[(T, impl AsRef<str>)]) {
    let mut pinned = BTreeSet::new();
    for (value, hex) in pins {
        pin(value, hex.as_ref());
        pinned.insert(usize::from(encode(value)[0]));
    }
    let mut variants: &[&str] = &[];
    T::deserialize(VariantNames(&mut variants)).unwrap_err();
    assert!(!variants.is_empty(), "{} is no enum", type_name::<T>());
    // `Unknown` stands for the variants of later releases, and is never sent.
    for (tag, name) in variants.iter().enumerate().filter(|&(_, &name)| name != "Unknown") {
        assert!(pinned.contains(&tag), "{}::{name} has no pin; add one", type_name::<T>());
    }
}

/// Decodes nothing, but notes the variants that a derived `Deserialize` asks for.
struct VariantNames<'a>(&'a mut &'static [&'static str]);

impl<'de> Deserializer<'de> for VariantNames<'_> {
    type Error = de::value::Error;

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Self::Error> {
        *self.0 = variants;
        self.deserialize_any(visitor)
    }

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Self::Error> {
        Err(de::Error::custom("there is no input"))
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf option unit unit_struct
        newtype_struct seq tuple tuple_struct map struct identifier ignored_any
    }
}
