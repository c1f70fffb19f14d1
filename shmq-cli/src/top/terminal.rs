//! Taking over the terminal, answering its keys, and giving it back as it was.

use std::io::{self, Stdout};
use std::mem::ManuallyDrop;
use std::path::PathBuf;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use ratatui::Terminal;
use ratatui::backend::CrosstermBackend;
use ratatui::crossterm::event::{self, KeyCode, KeyEvent, KeyModifiers};
use ratatui::crossterm::{cursor, execute, terminal};
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM};

use super::rows::{Listing, Sort};
use super::state::State;
use super::view;
use crate::display::RECHECK;
use crate::figures::Figures;
use crate::stop::Stop;
use crate::survey::Survey;

/// Dropping a `Terminal` would panic if the terminal has hung up.
struct Screen(ManuallyDrop<Terminal<CrosstermBackend<Stdout>>>);

impl Screen {
    fn take_over() -> io::Result<Self> {
        let screen = Self(ManuallyDrop::new(Terminal::new(CrosstermBackend::new(io::stdout()))?));
        terminal::enable_raw_mode()?;
        execute!(io::stdout(), terminal::EnterAlternateScreen, terminal::Clear(terminal::ClearType::All))?;
        Ok(screen)
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        let _ = execute!(io::stdout(), terminal::LeaveAlternateScreen, cursor::Show);
        let _ = terminal::disable_raw_mode();
    }
}

/// Shows `queues`, or all, until a key or a signal ends it.
pub fn watch(queues: &[PathBuf], interval: Duration, sort: Sort) -> Result<()> {
    let stop = Stop::on(&[SIGHUP, SIGINT, SIGQUIT, SIGTERM])?;
    let mut screen = Screen::take_over().context("cannot set up the terminal")?;
    // Keys are read on a thread, because reading never returns once the terminal has hung up.
    let (sender, events) = mpsc::channel();
    std::thread::spawn(move || while event::read().is_ok_and(|event| sender.send(event).is_ok()) {});

    let mut state = State::new(sort);
    let mut read_at = Instant::now();
    state.update(Survey::take(queues, Figures::with_traffic).readings, interval);
    while !stop.is_set() {
        if read_at.elapsed() >= interval {
            let before = std::mem::replace(&mut read_at, Instant::now());
            state.update(Survey::take(queues, Figures::with_traffic).readings, read_at - before);
        }
        state.read_latest();
        screen.0.draw(|frame| view::draw(frame, &mut state, interval)).context("cannot write to the terminal")?;
        let first = match events.recv_timeout(interval.saturating_sub(read_at.elapsed()).min(RECHECK)) {
            Ok(event) => event,
            Err(RecvTimeoutError::Timeout) => continue,
            Err(RecvTimeoutError::Disconnected) => break,
        };
        // All waiting keys are handled before the next drawing, since
        // finding a tag's lines may take longer than a key takes to repeat.
        let mut keys = [first].into_iter().chain(events.try_iter()).filter_map(|event| event.as_key_event());
        if !keys.all(|key| handle_key(key, &mut state)) {
            break;
        }
    }
    Ok(())
}

/// False for a key that quits.
fn handle_key(key: KeyEvent, state: &mut State) -> bool {
    const PAGE: isize = 10;
    state.is_queue_settled = true;
    match key.code {
        KeyCode::Char('c' | 'd') if key.modifiers.contains(KeyModifiers::CONTROL) => return false,
        KeyCode::Char('q' | 'Q') | KeyCode::Esc => return false,
        KeyCode::Char('r') => state.sort_by(Sort::Rate),
        KeyCode::Char('d') => state.sort_by(Sort::Drops),
        KeyCode::Char('b') => state.sort_by(Sort::Backlog),
        KeyCode::Char('p') => state.toggle_listing(Listing::Processes),
        KeyCode::Char('t') => state.toggle_listing(Listing::Threads),
        KeyCode::Char('g') => state.toggle_gone(),
        KeyCode::Tab | KeyCode::Right => state.move_queue(1),
        KeyCode::BackTab | KeyCode::Left => state.move_queue(-1),
        KeyCode::Down | KeyCode::Char('j') => state.move_row(1),
        KeyCode::Up | KeyCode::Char('k') => state.move_row(-1),
        KeyCode::PageDown => state.move_row(PAGE),
        KeyCode::PageUp => state.move_row(-PAGE),
        _ => {}
    }
    true
}
