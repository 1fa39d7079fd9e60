//! A client's bytes, through the parser, the envelope and the subject tree.
#![no_main]

use rumord::internals::pubsub::{
    Envelope, MAX_PAYLOAD_BYTES, Matcher, Op, Output, Parsed, parse, reply, subject,
};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let (mut matcher, mut filters, mut rest) = (Matcher::default(), Vec::new(), data);
    // Envelopes also arrive from other nodes, as any bytes.
    if let Some(envelope) = Envelope::decode(data) {
        reply::with_headers(&envelope, b"A: b\r\n", &mut Vec::new());
    }
    while let Ok(Parsed::Op(op, length)) = parse(rest) {
        for cut in [length / 2, length - 1] {
            assert!(
                matches!(parse(&rest[..cut]), Ok(Parsed::Needs(needed)) if needed > cut && needed <= length)
            );
        }
        match op {
            Op::Subscribe { filter, .. } if subject::check_filter(filter).is_ok() => {
                matcher.tree_mut().insert(filter, filters.len());
                filters.push(filter);
            }
            Op::Unsubscribe { .. } => {
                filters.pop().into_iter().for_each(|filter| matcher.tree_mut().remove(filter, filters.len()));
            }
            Op::Publish(envelope) => publish(&envelope, &mut matcher, &filters),
            _ => {}
        }
        rest = &rest[length..];
    }
});

fn publish(envelope: &Envelope, matcher: &mut Matcher<usize>, filters: &[&[u8]]) {
    assert!(envelope.body.len() <= MAX_PAYLOAD_BYTES);
    let mut message = Vec::new();
    envelope.encode_head(&mut message);
    message.extend_from_slice(envelope.body);
    assert_eq!(Envelope::decode(&message), Some(*envelope));

    let allowed = subject::check_subject(envelope.subject).is_ok() && !subject::is_system(envelope.subject);
    let mut found = matcher.lookup(envelope.subject).to_vec();
    found.sort_unstable();
    assert!(
        found
            .into_iter()
            .eq((0..filters.len()).filter(|&id| allowed && subject::matches(filters[id], envelope.subject)))
    );

    let mut body = Vec::new();
    let stamped = reply::with_headers(envelope, b"A: b\r\n", &mut body);
    assert_eq!(stamped.payload(), envelope.payload());
    let mut output = Output::default();
    assert_eq!(reply::message(&mut output, b"1", &stamped, None), output.len());
}
