//! Lists of members' names, as people read them.

const MAX_LISTED: usize = 10;

/// Sorts `h2` before `h10`.
pub fn sort_key(name: &str) -> impl Ord + use<> {
    let parts = name.as_bytes().chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit());
    // A longer number is a greater one.
    Vec::from_iter(
        parts.map(|part| (if part[0].is_ascii_digit() { part.len() } else { usize::MAX }, part.to_vec())),
    )
}

pub fn sorted(names: impl IntoIterator<Item = String>) -> Vec<String> {
    let mut names = Vec::from_iter(names);
    names.sort_by_cached_key(|name| sort_key(name));
    names
}

/// The first few, for a sentence.
pub fn list(names: &[String]) -> String {
    match names.split_at_checked(MAX_LISTED) {
        Some((first, rest @ [_, ..])) => format!("{} and {} more", first.join(", "), rest.len()),
        _ => names.join(", "),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_in_names_are_sorted_by_their_value_and_a_long_list_is_cut() {
        let names = sorted((1..=12).rev().map(|number| format!("h{number}")).chain(["g20x".into()]));
        assert_eq!(list(&names), "g20x, h1, h2, h3, h4, h5, h6, h7, h8, h9 and 3 more");
        assert_eq!(list(&names[..2]), "g20x, h1");
    }
}
