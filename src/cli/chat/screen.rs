//! The room on a terminal: lines scroll by above a prompt that keeps what is being typed.

use std::io::{self, IsTerminal, Write};

use crossterm::{
    cursor::MoveToColumn,
    queue,
    style::{Color, Print, Stylize},
    terminal::{self, Clear, ClearType},
};
use unicode_width::UnicodeWidthStr;

use super::editor::Editor;
use crate::cli::terminal::{escape, note};

const NICK_COLORS: [Color; 6] =
    [Color::DarkCyan, Color::DarkGreen, Color::DarkYellow, Color::DarkMagenta, Color::Blue, Color::Red];

/// Without a terminal, it prints plain lines and no prompt.
pub(super) struct Screen {
    pub editor: Editor,
    prompt: Option<String>,
}

impl Screen {
    pub(super) fn open(nick: &str) -> io::Result<Self> {
        let interactive = io::stdin().is_terminal() && io::stdout().is_terminal();
        if interactive {
            terminal::enable_raw_mode()?;
        }
        Ok(Self { editor: Editor::default(), prompt: interactive.then(|| format!("{}> ", escape(nick))) })
    }

    pub(super) fn is_interactive(&self) -> bool {
        self.prompt.is_some()
    }

    pub(super) fn show_message(&self, nick: &str, text: &str) -> io::Result<()> {
        let (label, text) = (format!("<{}>", escape(nick)), escape(text));
        if !self.is_interactive() {
            return writeln!(io::stdout(), "{label} {text}");
        }
        let color = NICK_COLORS[crc32fast::hash(nick.as_bytes()) as usize % NICK_COLORS.len()];
        self.draw(&format!("{} {text}\r\n", label.with(color).bold()))
    }

    pub(super) fn show_notice(&self, text: &str) -> io::Result<()> {
        match self.is_interactive() {
            true => self.draw(&format!("{}\r\n", format!("* {}", escape(text)).dim())),
            false => {
                note(text);
                Ok(())
            }
        }
    }

    /// Replaces the prompt with `lines`, and draws it again below them.
    pub(super) fn draw(&self, lines: &str) -> io::Result<()> {
        let Some(prompt) = &self.prompt else { return Ok(()) };
        let columns = terminal::size()
            .ok()
            .map(|(columns, _)| usize::from(columns))
            .filter(|&columns| columns > 0)
            .unwrap_or(80);
        let prompt = if 2 * prompt.width() > columns { "> " } else { prompt };
        let (typed, cursor) = self.editor.view(columns.saturating_sub(prompt.width()));
        let mut frame = Vec::new();
        queue!(
            frame,
            MoveToColumn(0),
            Clear(ClearType::CurrentLine),
            Print(lines),
            Print(prompt),
            Print(typed)
        )?;
        queue!(frame, MoveToColumn((prompt.width() + cursor) as u16))?;
        io::stdout().write_all(&frame).and_then(|()| io::stdout().flush())
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        if self.is_interactive() {
            // If the terminal has gone, there is nothing to restore.
            let _ = crossterm::execute!(io::stdout(), MoveToColumn(0), Clear(ClearType::CurrentLine));
            let _ = terminal::disable_raw_mode();
        }
    }
}
