//! Whole datagrams, under a CRC and under a key.

use super::{A, B, age, bytes, frames::first_release, hex};
use crate::wire::*;

const KEY: &str = "808182838485868788898a8b8c8d8e8f909192939495969798999a9b9c9d9e9f";
const SALT: u64 = 0xc1c2_c3c4_c5c6_c7c8;
const PLAIN_HEAD: &str = "5255 01 02 e7e527e5 a8a7a6a5a4a3a2a1 b8b7b6b5b4b3b2b1";
/// Ends with the salt and the counter of a run's first nonce.
const SEALED_HEAD: &str = "5255 01 82 e7e527e5 a8a7a6a5a4a3a2a1 b8b7b6b5b4b3b2b1 c8c7c6c5c4c3c2c1 01000000";

fn codec(id: SenderId, sealed: bool) -> Codec {
    Codec::new(id, "pinned", 2, sealed.then(|| KEY.parse().unwrap()).into_iter().collect(), SALT)
}

fn wrap(sealed: bool, frames: &[u8]) -> Vec<u8> {
    let mut datagram = Vec::new();
    codec(A, sealed).wrap(B, &mut datagram, |out| out.extend(frames));
    datagram
}

fn open(sealed: bool, datagram: &mut [u8]) -> Vec<RawFrame<'_>> {
    let opened = codec(B, sealed).open(datagram).unwrap();
    assert_eq!((opened.from, opened.to), (A, B));
    frames(opened.frames).map(Result::unwrap).collect()
}

#[test]
fn a_record_a_ping_and_padding_make_these_datagrams() {
    let (carrier, record) =
        (Carrier { route: Route::Repair, hops: 0x83, age: age(300), branch: None }, &b"\xf1\xf2\xf3"[..]);
    let ping = Frame::Ping(400);
    let content = [Prefix::new(carrier, record.len()).as_bytes(), record, &ping.to_bytes(), &[0; 3]].concat();
    for (sealed, pinned) in [
        (false, format!("{PLAIN_HEAD} 0800 00 01 83 ac02 f1f2f3 0300 02 9003 000000 92c8e07f")),
        (
            true,
            format!("{SEALED_HEAD} a61d42112aa48012165156c43d09deea4261 b70b24379725cc9951c74470d8cc6b70"),
        ),
    ] {
        let mut pinned = bytes(&pinned);
        assert_eq!(hex(&wrap(sealed, &content)), hex(&pinned));
        let [first, second] = open(sealed, &mut pinned)[..] else { panic!("expected two frames") };
        assert_eq!((first.record(), second.decode()), (Some((carrier, record)), Ok(ping.clone())));
    }
}

/// The CRC and the tag depend on every byte before them, so they stand for the middle.
#[test]
fn all_frames_together_make_these_datagrams() {
    let all: Vec<_> = first_release().into_iter().map(|(frame, _)| frame).collect();
    let content: Vec<_> = all.iter().flat_map(Frame::to_bytes).collect();
    for (sealed, head, tail) in
        [(false, PLAIN_HEAD, "355ab880"), (true, SEALED_HEAD, "4a32d7ca55d3f376eea661fd003e8d6a")]
    {
        let (head, mut datagram) = (bytes(head), wrap(sealed, &content));
        assert_eq!(hex(&datagram[..head.len()]), hex(&head));
        assert_eq!(hex(&datagram[head.len() + content.len()..]), tail);
        let read: Vec<_> = open(sealed, &mut datagram).iter().map(|raw| raw.decode().unwrap()).collect();
        assert_eq!(read, all);
    }
}
