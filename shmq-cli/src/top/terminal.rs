//! Taking over the terminal, answering its keys, and giving it back as it was.

use std::io::{self, Stdout};
use std::mem::ManuallyDrop;
use std::path::PathBuf;
use std::sync::mpsc;
use std::time::Duration;

use anyhow::{Context, Result};
use ratatui::Terminal;
use ratatui::backend::CrosstermBackend;
use ratatui::crossterm::event::{self, KeyCode, KeyEvent, KeyModifiers};
use ratatui::crossterm::{cursor, execute, terminal};
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM};

use super::rows::{Listing, Sort};
use super::state::State;
use super::{surveyor, view};
use crate::display::RECHECK;
use crate::figures::Figures;
use crate::stop::Stop;
use crate::survey::{Reading, Survey};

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

/// What other threads tell the one that draws.
enum News {
    Input(event::Event),
    InputEnded,
    /// With the time since the ones before.
    Readings(Vec<Reading>, Duration),
    LinesFound,
}

/// Shows `queues`, or all, until a key or a signal ends it.
pub fn watch(queues: &[PathBuf], interval: Duration, sort: Sort) -> Result<()> {
    let stop = Stop::on(&[SIGHUP, SIGINT, SIGQUIT, SIGTERM])?;
    let mut screen = Screen::take_over().context("cannot set up the terminal")?;
    let (sender, news) = mpsc::channel();
    // Keys are read on a thread, because reading never returns once the terminal has hung up.
    let input = sender.clone();
    std::thread::spawn(move || {
        while event::read().is_ok_and(|event| input.send(News::Input(event)).is_ok()) {}
        let _ = input.send(News::InputEnded);
    });

    let mut state = State::new(sort, Survey::take(queues, Figures::read).readings);
    let surveys = sender.clone();
    let report = move |readings, elapsed| surveys.send(News::Readings(readings, elapsed)).is_ok();
    surveyor::start(queues.into(), interval, report).context("cannot start a thread")?;
    while !stop.is_set() {
        let lines = sender.clone();
        state.read_latest(move || drop(lines.send(News::LinesFound)));
        screen.0.draw(|frame| view::draw(frame, &mut state, interval)).context("cannot write to the terminal")?;
        // All that waits is handled before the next drawing, so a key that repeats starts no search for each row.
        let mut waiting = news.recv_timeout(RECHECK).into_iter().chain(news.try_iter());
        if !waiting.all(|news| handle(news, &mut state)) {
            break;
        }
    }
    Ok(())
}

/// False for news that ends the view.
fn handle(news: News, state: &mut State) -> bool {
    match news {
        News::Input(event) => return event.as_key_event().is_none_or(|key| handle_key(key, state)),
        News::InputEnded => return false,
        News::Readings(readings, elapsed) => state.update(readings, elapsed),
        News::LinesFound => {}
    }
    true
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
