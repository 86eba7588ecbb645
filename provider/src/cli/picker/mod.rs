//! `soft edit`: a picker in the terminal, with which a user changes their file.
//!
//! [`state`] says what each key on the keyboard does, [`content`] what there is to read, and
//! [`view`] where it goes. The picker uses no colour and only ASCII, so it works on any terminal.

mod content;
mod state;
mod view;

use std::{
    fs::File,
    io::{BufWriter, IsTerminal},
};

use anyhow::{Context, Result, ensure};
use crossterm::{
    cursor::Show,
    event::{self, Event, KeyEventKind},
    execute,
    terminal::{self, EnterAlternateScreen, LeaveAlternateScreen},
};
use ratatui::{Terminal, backend::CrosstermBackend};

use crate::login::Draft;
pub use state::Ending;
use state::Picker;

/// Gives the terminal back as it was, however the picker ends.
struct BorrowedTerminal(File);

impl Drop for BorrowedTerminal {
    fn drop(&mut self) {
        let _ = execute!(self.0, LeaveAlternateScreen, Show);
        let _ = terminal::disable_raw_mode();
    }
}

/// Runs the picker until the user saves or quits. It draws on `/dev/tty`, since the shell reads stdout.
pub fn run(draft: Draft) -> Result<Ending> {
    const REMEDY: &str = "in a script, use `soft add --save` and `soft delete --save`";
    let can_draw = std::env::var_os("TERM").is_some_and(|name| name != "dumb");
    ensure!(std::io::stderr().is_terminal() && can_draw, "`soft edit` needs a terminal: {REMEDY}");
    let tty = File::options().write(true).open("/dev/tty").context("cannot open the terminal")?;
    let entries = draft.read_entries()?;
    let mut picker = Picker::new(draft, &entries)?;

    let mut borrowed = BorrowedTerminal(tty.try_clone()?);
    terminal::enable_raw_mode()?;
    execute!(borrowed.0, EnterAlternateScreen)?;
    let mut terminal = Terminal::new(CrosstermBackend::new(BufWriter::new(tty)))?;
    loop {
        terminal.draw(|frame| view::draw(frame, &mut picker))?;
        if let Event::Key(key) = event::read()?
            && key.kind == KeyEventKind::Press
            && let Some(ending) = picker.press(key)
        {
            return Ok(ending);
        }
    }
}
