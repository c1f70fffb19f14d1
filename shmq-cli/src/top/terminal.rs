//! Taking over the terminal, answering its keys, and giving it back as it was.

use std::io::{self, Stdout};
use std::mem::ManuallyDrop;
use std::path::PathBuf;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use ratatui::Terminal;
use ratatui::backend::CrosstermBackend;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyEvent, KeyModifiers};
use ratatui::crossterm::{cursor, execute, terminal};
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM};

use super::board::{Board, Sort};
use super::view;
use crate::display::RECHECK;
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
    // On a thread, because reading never returns once the terminal has hung up.
    let (sender, events) = mpsc::channel();
    std::thread::spawn(move || while event::read().is_ok_and(|event| sender.send(event).is_ok()) {});

    let (mut board, mut read_at) = (Board::new(sort), Instant::now());
    board.update(Survey::take(queues, crate::figures::Figures::read).readings, interval);
    while !stop.is_set() {
        if read_at.elapsed() >= interval {
            let before = std::mem::replace(&mut read_at, Instant::now());
            board.update(Survey::take(queues, crate::figures::Figures::read).readings, read_at - before);
        }
        screen.0.draw(|frame| view::draw(frame, &mut board, interval)).context("cannot write to the terminal")?;
        match events.recv_timeout(interval.saturating_sub(read_at.elapsed()).min(RECHECK)) {
            Ok(Event::Key(key)) if !answer(key, &mut board) => break,
            Err(RecvTimeoutError::Disconnected) => break,
            _ => {}
        }
    }
    Ok(())
}

/// False for a key that quits.
fn answer(key: KeyEvent, board: &mut Board) -> bool {
    const PAGE: usize = 10;
    match key.code {
        KeyCode::Char('c' | 'd') if key.modifiers.contains(KeyModifiers::CONTROL) => return false,
        KeyCode::Char('q' | 'Q') | KeyCode::Esc => return false,
        KeyCode::Char('r') => (board.sort, board.scrolled) = (Sort::Rate, 0),
        KeyCode::Char('d') => (board.sort, board.scrolled) = (Sort::Drops, 0),
        KeyCode::Char('b') => (board.sort, board.scrolled) = (Sort::Backlog, 0),
        KeyCode::Tab | KeyCode::Right => board.choose_next(1),
        KeyCode::BackTab | KeyCode::Left => board.choose_next(-1),
        KeyCode::Down | KeyCode::Char('j') => board.scrolled += 1,
        KeyCode::Up | KeyCode::Char('k') => board.scrolled = board.scrolled.saturating_sub(1),
        KeyCode::PageDown => board.scrolled += PAGE,
        KeyCode::PageUp => board.scrolled = board.scrolled.saturating_sub(PAGE),
        _ => {}
    }
    true
}
