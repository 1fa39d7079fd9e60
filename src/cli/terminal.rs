//! Output for people, in which other people's text stays text.

use std::io::{self, Write};

use unicode_width::UnicodeWidthStr;

use super::Outcome;

/// Whether a terminal would act on it: control characters, and those that reverse or break a line.
fn is_active(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn spell_out(text: &str, spell: impl Fn(char) -> String) -> String {
    let mut safe = String::with_capacity(text.len());
    for character in text.chars() {
        match is_active(character) {
            true => safe += &spell(character),
            false => safe.push(character),
        }
    }
    safe
}

/// Spells out whatever a terminal would act on.
pub(super) fn escape(text: &str) -> String {
    spell_out(text, |character| character.escape_default().collect())
}

/// Appends a line of JSON in which the same characters are escaped, which changes nothing for a parser.
pub(super) fn push_json(out: &mut Vec<u8>, value: &impl serde::Serialize) -> io::Result<()> {
    let start = out.len();
    serde_json::to_writer(&mut *out, value)?;
    // serde_json has escaped those below the space, and the others can only be within strings.
    if out[start..].iter().max() > Some(&b'~') {
        let json = out.split_off(start);
        let spell = |character| format!("\\u{:04x}", u32::from(character));
        out.extend(spell_out(&String::from_utf8_lossy(&json), spell).as_bytes());
    }
    out.push(b'\n');
    Ok(())
}

/// Writes a result to standard output, as it is. If nobody reads that, the command goes on to its verdict.
pub(super) fn print(text: &str) -> Outcome {
    let mut out = io::stdout().lock();
    match out.write_all(text.as_bytes()).and_then(|()| out.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        outcome => Ok(outcome?),
    }
}

/// Writes a result to standard output as JSON.
pub(super) fn print_json(report: &impl serde::Serialize) -> Outcome {
    let mut line = Vec::new();
    push_json(&mut line, report)?;
    print(&String::from_utf8_lossy(&line))
}

/// Writes a payload as a line: escaped if it is `on_screen`, and otherwise as it is.
pub(super) fn write_payload(out: &mut impl Write, payload: &[u8], on_screen: bool) -> io::Result<()> {
    match on_screen {
        true => out.write_all(escape(&String::from_utf8_lossy(payload)).as_bytes())?,
        false => out.write_all(payload)?,
    }
    out.write_all(b"\n")
}

/// Writes one line to standard error, if anyone still reads that.
pub(super) fn note(line: &str) {
    let _ = io::stderr().write_all((escape(line) + "\n").as_bytes());
}

/// Lines up escaped cells under their headings.
pub(super) fn table(headings: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let headings = headings.iter().map(|&heading| heading.to_owned()).collect();
    let rows: Vec<Vec<String>> = [headings]
        .into_iter()
        .chain(rows)
        .map(|row: Vec<_>| row.iter().map(|cell| escape(cell)).collect())
        .collect();
    let width =
        |column: usize| rows.iter().filter_map(|row| Some(row.get(column)?.width())).max().unwrap_or(0);
    let widths: Vec<usize> = (0..rows[0].len()).map(width).collect();
    let line = |row: &Vec<String>| {
        let cells = row
            .iter()
            .zip(&widths)
            .map(|(cell, width)| format!("{cell}{}", " ".repeat(width - cell.width() + 2)));
        cells.collect::<String>().trim_end().to_owned() + "\n"
    };
    rows.iter().map(line).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cells_are_escaped_and_lined_up_by_their_width_on_screen() {
        let rows = [["東京", "\u{1b}[2J\u{202e}"], ["é", "a\nb"]].map(|row| row.map(String::from).to_vec());
        assert_eq!(table(&["A", "B"], rows), "A     B\n東京  \\u{1b}[2J\\u{202e}\né     a\\nb\n");
    }
}
