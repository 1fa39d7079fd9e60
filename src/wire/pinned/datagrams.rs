//! The envelope, under a CRC and under a key. It is the same in every wire version, so the pins are of version 1.

use super::{A, B, bytes, hex};
use crate::wire::{Codec, Mismatch, SenderId};

const KEY: &str = "808182838485868788898a8b8c8d8e8f909192939495969798999a9b9c9d9e9f";
const SALT: u64 = 0xc1c2_c3c4_c5c6_c7c8;
const CONTENT: &str = "0800 00 01 83 ac02 f1f2f3 0300 02 9003 000000";

const PLAIN_HEAD: &str = "5255 01 02 e7e527e5 a8a7a6a5a4a3a2a1 b8b7b6b5b4b3b2b1";
/// Ends with the salt and the counter of a run's first nonce.
const SEALED_HEAD: &str = "5255 01 82 e7e527e5 a8a7a6a5a4a3a2a1 b8b7b6b5b4b3b2b1 c8c7c6c5c4c3c2c1 01000000";

fn codec(id: SenderId, sealed: bool) -> Codec {
    Codec::new(id, "pinned", 2, sealed.then(|| KEY.parse().unwrap()).into_iter().collect(), SALT)
}

#[test]
fn the_envelope_has_these_bytes() {
    for (sealed, pinned) in [
        (false, format!("{PLAIN_HEAD} {CONTENT} 92c8e07f")),
        (
            true,
            format!("{SEALED_HEAD} a61d42112aa48012165156c43d09deea4261 b70b24379725cc9951c74470d8cc6b70"),
        ),
    ] {
        let (mut pinned, mut datagram) = (bytes(&pinned), Vec::new());
        codec(A, sealed).wrap_as((1, 2), B, &mut datagram, |out| out.extend(bytes(CONTENT)));
        assert_eq!(hex(&datagram), hex(&pinned));
        let rejection = codec(B, sealed).open(&mut pinned).unwrap_err();
        assert_eq!(rejection, Mismatch::Version { version: 1, sender: A, to: B }.into());
    }
}
