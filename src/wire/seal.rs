//! AES-256-GCM under a subkey for each sender and salt.
//!
//! A nonce is a salt and a counter. The subkey depends on the sender id and the salt, 128 random
//! bits together, so two nodes or runs never count under the same key.

use ring::{
    aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, Tag, UnboundKey},
    hkdf,
};
use rustc_hash::FxHashMap;

use super::{Key, SenderId};

pub const NONCE_BYTES: usize = 12;
pub const TAG_BYTES: usize = 16;
pub const BLOCK_BYTES: usize = 16;
/// Keeps the data under one subkey far below GCM's birthday bound.
const DATAGRAMS_PER_SUBKEY: u32 = 1 << 24;
const MAX_CACHED_SUBKEYS: usize = 2048;

pub struct Sealer {
    me: SenderId,
    /// Never empty.
    keys: Vec<Key>,
    salt: u64,
    counter: u32,
    sealing: LessSafeKey,
    /// Only subkeys that have opened a datagram, so strangers cannot fill it.
    opening: FxHashMap<(SenderId, u64), Box<LessSafeKey>>,
}

impl Sealer {
    pub fn new(me: SenderId, keys: Vec<Key>, salt: u64) -> Self {
        let sealing = subkey(&keys[0], me, salt);
        Self { me, keys, salt, counter: 0, sealing, opening: FxHashMap::default() }
    }

    /// Moves on to a new salt too, so one salt never stands for two keys.
    pub fn set_keys(&mut self, keys: Vec<Key>) {
        *self = Self::new(self.me, keys, self.salt.wrapping_add(1));
    }

    pub fn next_nonce(&mut self) -> [u8; NONCE_BYTES] {
        if self.counter == DATAGRAMS_PER_SUBKEY {
            (self.salt, self.counter) = (self.salt.wrapping_add(1), 0);
            self.sealing = subkey(&self.keys[0], self.me, self.salt);
        }
        self.counter += 1;
        let mut nonce = [0; NONCE_BYTES];
        nonce[..8].copy_from_slice(&self.salt.to_le_bytes());
        nonce[8..].copy_from_slice(&self.counter.to_le_bytes());
        nonce
    }

    /// `nonce` is the latest from `next_nonce`.
    pub fn seal(&self, nonce: [u8; NONCE_BYTES], header: &[u8], frames: &mut [u8]) -> Tag {
        self.sealing
            .seal_in_place_separate_tag(Nonce::assume_unique_for_key(nonce), Aad::from(header), frames)
            .expect("a datagram is far below the cipher's length limit")
    }

    /// `header` ends with the nonce, and `sealed` with the tag.
    pub fn open<'a>(&mut self, from: SenderId, header: &[u8], sealed: &'a mut [u8]) -> Option<&'a [u8]> {
        let nonce: [u8; NONCE_BYTES] = *header.last_chunk()?;
        let salt = u64::from_le_bytes(*nonce.first_chunk()?);
        let opens = |key: &LessSafeKey, sealed: &mut [u8]| {
            key.open_in_place(Nonce::assume_unique_for_key(nonce), Aad::from(header), sealed).is_ok()
        };
        if let Some(key) = self.opening.get(&(from, salt)) {
            return opens(key, sealed).then(|| &sealed[..sealed.len() - TAG_BYTES]);
        }
        // A failed attempt wipes the buffer, so each key gets a fresh copy.
        let original = sealed.to_vec();
        let key = self.keys.iter().map(|key| subkey(key, from, salt)).find(|key| {
            sealed.copy_from_slice(&original);
            opens(key, sealed)
        })?;
        if self.opening.len() == MAX_CACHED_SUBKEYS {
            self.opening.clear();
        }
        self.opening.insert((from, salt), Box::new(key));
        Some(&sealed[..sealed.len() - TAG_BYTES])
    }
}

/// The label belongs to the envelope, and so stays the same in every wire version.
fn subkey(key: &Key, sender: SenderId, salt: u64) -> LessSafeKey {
    let secret = hkdf::Salt::new(hkdf::HKDF_SHA256, b"rumord datagram v1").extract(&key.0);
    let info = [&sender.0.to_le_bytes()[..], &salt.to_le_bytes()];
    let material = secret.expand(&info, &AES_256_GCM).expect("one key is within HKDF's length limit");
    LessSafeKey::new(UnboundKey::from(material))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nonces_move_to_a_new_salt_before_the_counter_runs_out_and_when_keys_change() {
        let keys = vec![Key([7; 32])];
        let mut sealer = Sealer::new(SenderId(5), keys.clone(), u64::MAX);
        let mut receiver = Sealer::new(SenderId(6), keys.clone(), 9);
        let mut nonces = std::collections::BTreeSet::new();
        for step in 0..6 {
            match step {
                1 => sealer.counter = DATAGRAMS_PER_SUBKEY - 1,
                4 => sealer.set_keys(keys.clone()),
                _ => {}
            }
            let nonce = sealer.next_nonce();
            assert!(nonces.insert(nonce));
            let mut sealed = b"text".to_vec();
            let tag = sealer.seal(nonce, &nonce, &mut sealed);
            sealed.extend_from_slice(tag.as_ref());
            assert_eq!(receiver.open(SenderId(5), &nonce, &mut sealed), Some(&b"text"[..]));
        }
        assert_eq!(receiver.opening.len(), 3);
    }
}
