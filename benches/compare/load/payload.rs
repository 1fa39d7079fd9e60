//! Payloads that cannot be compressed and that a receiver can check byte for byte.

const LARGEST_PAYLOAD: usize = 1 << 20;
/// Bodies start anywhere in this many bytes of noise, so neighbours differ.
const START_RANGE: usize = 1 << 16;

#[derive(Clone, Copy)]
pub struct Header {
    pub publisher: u16,
    pub round: u16,
    pub seq: u32,
    /// When the message was due to be published, or 0 if it is not timed.
    pub due_ns: u64,
}

impl Header {
    pub const BYTES: usize = 16;

    fn pack(self) -> [u8; Self::BYTES] {
        let id = u64::from(self.publisher) << 48 | u64::from(self.round) << 32 | u64::from(self.seq);
        (u128::from(id) << 64 | u128::from(self.due_ns)).to_le_bytes()
    }

    fn unpack(bytes: [u8; Self::BYTES]) -> Self {
        let bits = u128::from_le_bytes(bytes);
        Self {
            publisher: (bits >> 112) as u16,
            round: (bits >> 96) as u16,
            seq: (bits >> 64) as u32,
            due_ns: bits as u64,
        }
    }
}

/// The same noise in every process. A message's header picks its body from it.
pub struct Payloads {
    noise: Vec<u8>,
}

impl Payloads {
    pub fn new() -> Self {
        let mut state = 0x9e37_79b9_7f4a_7c15_u64;
        let xorshift = std::iter::repeat_with(|| {
            state ^= state << 13;
            state ^= state >> 7;
            state ^= state << 17;
            state.to_le_bytes()
        });
        Self { noise: xorshift.flatten().take(START_RANGE + LARGEST_PAYLOAD).collect() }
    }

    pub fn write(&self, header: Header, size: usize, buffer: &mut Vec<u8>) {
        buffer.clear();
        buffer.extend_from_slice(&header.pack());
        buffer.extend_from_slice(self.body(header, size - Header::BYTES).expect("a size within the limit"));
    }

    /// The header of a payload whose body is intact.
    pub fn check(&self, payload: &[u8]) -> Option<Header> {
        let (header, body) = payload.split_first_chunk()?;
        let header = Header::unpack(*header);
        (self.body(header, body.len())? == body).then_some(header)
    }

    fn body(&self, header: Header, length: usize) -> Option<&[u8]> {
        let start = header.seq as usize * (length | 1) + usize::from(header.publisher) * 4099;
        self.noise[start % START_RANGE..].get(..length)
    }
}
