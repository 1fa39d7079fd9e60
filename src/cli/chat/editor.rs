//! The line that the user is typing.

use crossterm::event::{KeyCode, KeyEvent, KeyModifiers};
use unicode_width::UnicodeWidthChar;

const MAX_CHARACTERS: usize = 16 << 10;

pub(super) enum Action {
    Edit,
    Send(String),
    Quit,
}

#[derive(Default)]
pub(super) struct Editor {
    text: Vec<char>,
    cursor: usize,
}

impl Editor {
    pub(super) fn press(&mut self, key: KeyEvent) -> Action {
        let end = self.text.len();
        match (key.code, key.modifiers.contains(KeyModifiers::CONTROL)) {
            (KeyCode::Char('c'), true) => return Action::Quit,
            (KeyCode::Char('d'), true) if end == 0 => return Action::Quit,
            (KeyCode::Enter, _) | (KeyCode::Char('j'), true) => {
                return Action::Send(std::mem::take(self).text.into_iter().collect());
            }
            (KeyCode::Left, _) => self.cursor = self.cursor.saturating_sub(1),
            (KeyCode::Right, _) => self.cursor = end.min(self.cursor + 1),
            (KeyCode::Home, _) | (KeyCode::Char('a'), true) => self.cursor = 0,
            (KeyCode::End, _) | (KeyCode::Char('e'), true) => self.cursor = end,
            (KeyCode::Backspace, _) | (KeyCode::Char('h'), true) => {
                self.erase(self.cursor.saturating_sub(1), self.cursor)
            }
            (KeyCode::Delete, _) | (KeyCode::Char('d'), true) => {
                self.erase(self.cursor, end.min(self.cursor + 1))
            }
            (KeyCode::Char('u'), true) => self.erase(0, self.cursor),
            (KeyCode::Char('k'), true) => self.erase(self.cursor, end),
            (KeyCode::Char('w'), true) => {
                let word_end = self.text[..self.cursor].iter().rposition(|&c| c != ' ').unwrap_or(0);
                self.erase(
                    self.text[..word_end].iter().rposition(|&c| c == ' ').map_or(0, |space| space + 1),
                    self.cursor,
                );
            }
            (KeyCode::Char(character), false) if !character.is_control() && end < MAX_CHARACTERS => {
                self.text.insert(self.cursor, character);
                self.cursor += 1;
            }
            _ => {}
        }
        Action::Edit
    }

    fn erase(&mut self, from: usize, to: usize) {
        self.text.drain(from..to);
        self.cursor = from;
    }

    /// The part around the cursor that fits in `columns`, and the cursor's column within it.
    pub(super) fn view(&self, columns: usize) -> (String, usize) {
        let mut used = 0;
        let mut fits = |character: &&char| {
            let width = character.width().unwrap_or(0);
            let fits = used + width < columns;
            used += if fits { width } else { 0 };
            fits
        };
        let (before, after) = self.text.split_at(self.cursor);
        let start = self.cursor - before.iter().rev().take_while(&mut fits).count();
        let end = self.cursor + after.iter().take_while(&mut fits).count();
        (self.text[start..end].iter().collect(), before[start..].iter().filter_map(|c| c.width()).sum())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_line_scrolls_and_can_be_edited_in_the_middle() {
        let mut editor = Editor::default();
        for character in "one two 東京!".chars() {
            editor.press(KeyCode::Char(character).into());
        }
        assert_eq!(editor.view(7), (" 東京!".into(), 6));
        editor.press(KeyCode::Left.into());
        editor.press(KeyEvent::new(KeyCode::Char('w'), KeyModifiers::CONTROL));
        editor.press(KeyCode::Backspace.into());
        assert!(matches!(editor.press(KeyCode::Enter.into()), Action::Send(line) if line == "one two!"));
        assert_eq!(editor.view(7), (String::new(), 0));
    }
}
