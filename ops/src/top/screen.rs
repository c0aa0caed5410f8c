//! The whole terminal, given back as it was.

use std::io::{self, Read, Write};

use console::{Term, truncate_str};
use rustix::termios::{
    LocalModes, OptionalActions, SpecialCodeIndex, Termios, tcgetattr, tcsetattr,
};

const ENTER: &str = "\x1b[?1049h\x1b[?25l";
const LEAVE: &str = "\x1b[?25h\x1b[?1049l";
const HOME: &str = "\x1b[H";
const CLEAR_LINE: &str = "\x1b[0m\x1b[K";
const CLEAR_BELOW: &str = "\x1b[J";
const CONTROL_C: u8 = 3;

pub struct Screen {
    before: Termios,
    /// The lines that have been scrolled past.
    skipped: usize,
}

impl Screen {
    pub fn enter() -> io::Result<Self> {
        let before = tcgetattr(io::stdin())?;
        let mut keys = before.clone();
        // Ctrl-C arrives as a key, so that the terminal is restored.
        keys.local_modes -= LocalModes::ICANON | LocalModes::ECHO | LocalModes::ISIG;
        keys.special_codes[SpecialCodeIndex::VMIN] = 0;
        keys.special_codes[SpecialCodeIndex::VTIME] = 10;
        tcsetattr(io::stdin(), OptionalActions::Now, &keys)?;
        let screen = Self { before, skipped: 0 };
        print(ENTER).map(|()| screen)
    }

    pub fn columns(&self) -> usize {
        Term::stdout().size().1.into()
    }

    /// Returns sooner if a key is pressed; false if that was to leave.
    pub fn show_for_a_second(&mut self, text: &str) -> io::Result<bool> {
        let (rows, width) = (usize::from(Term::stdout().size().0), self.columns());
        let (room, count) = (rows.saturating_sub(1), text.lines().count());
        self.skipped = self.skipped.min(count.saturating_sub(room));
        let mut frame = String::from(HOME);
        for line in text.lines().skip(self.skipped).take(room) {
            frame += &format!("{}{CLEAR_LINE}\n", truncate_str(line, width.max(2) - 1, "…"));
        }
        let help = if count > room { "q quits; ↑ and ↓ scroll" } else { "q quits" };
        print(&format!("{frame}{}{CLEAR_BELOW}", console::style(help).dim()))?;

        let mut keys = [0; 16];
        let pressed = io::stdin().read(&mut keys)?;
        match keys[..pressed] {
            [b'q' | b'Q' | CONTROL_C, ..] | [0x1b] => return Ok(false),
            [0x1b, _, b'A', ..] | [b'k', ..] => self.skipped = self.skipped.saturating_sub(1),
            [0x1b, _, b'B', ..] | [b'j', ..] => self.skipped += 1,
            _ => {}
        }
        Ok(true)
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        let _ = print(LEAVE);
        let _ = tcsetattr(io::stdin(), OptionalActions::Now, &self.before);
    }
}

fn print(text: &str) -> io::Result<()> {
    let mut out = io::stdout().lock();
    out.write_all(text.as_bytes()).and_then(|()| out.flush())
}
