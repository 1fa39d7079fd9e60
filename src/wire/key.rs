//! Cluster keys and their text form.

use std::{fmt, str::FromStr};

const KEY_BYTES: usize = 32;

/// A 256-bit cluster key, written as 64 hexadecimal digits. `Debug` never shows it.
#[derive(Clone, PartialEq, Eq)]
pub struct Key(pub(crate) [u8; KEY_BYTES]);

/// Why a text is not a key. It never repeats the text, which may be most of a secret.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum KeyError {
    /// The text has this many characters instead of 64.
    #[error("a key has 64 hexadecimal digits, not {0} characters; make one with `rumord keygen`")]
    Length(usize),
    /// The character at this position, counted from 1, is no hexadecimal digit.
    #[error("character {0} of the key is no hexadecimal digit; make a key with `rumord keygen`")]
    Digit(usize),
}

impl Key {
    /// Draws a new key from a cryptographic generator that the operating system seeds.
    pub fn generate() -> Self {
        Self(rand::random())
    }

    /// The secret as text, for a key file.
    pub fn reveal(&self) -> String {
        self.0.iter().map(|byte| format!("{byte:02x}")).collect()
    }
}

impl FromStr for Key {
    type Err = KeyError;

    /// White space around the key, such as the line break that `rumord keygen` ends with, is ignored.
    fn from_str(text: &str) -> Result<Self, KeyError> {
        let text = text.trim_start_matches('\u{feff}').trim();
        let length = text.chars().count();
        if length != 2 * KEY_BYTES {
            return Err(KeyError::Length(length));
        }
        let mut key = [0; KEY_BYTES];
        for (at, character) in text.chars().enumerate() {
            let digit = character.to_digit(16).ok_or(KeyError::Digit(at + 1))?;
            key[at / 2] = key[at / 2] << 4 | digit as u8;
        }
        Ok(Self(key))
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key(..)")
    }
}
