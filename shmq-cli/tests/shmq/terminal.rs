//! `shmq` on a pseudo-terminal, with an emulator to tell what a user would see.

use std::io::{Read, Write};

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::termios::{Termios, tcgetattr};
use pty_process::Size;
use pty_process::blocking::{Command, Pts, Pty};

use crate::rig::{Rig, Running, SHMQ, wait_until};

fn side(cells: u16) -> std::num::NonZeroU16 {
    cells.try_into().unwrap()
}

pub struct Terminal {
    pub running: Running,
    pty: Pty,
    _pts: Pts,
    settings_before: Termios,
    pub emulator: vt100::Parser,
    /// Everything that was written to it.
    pub written: Vec<u8>,
}

impl Terminal {
    pub fn start(rig: &Rig, words: &str, environment: &[(&str, &str)]) -> Self {
        let (pty, pts) = pty_process::blocking::open().unwrap();
        pty.resize(Size::new(24, 80)).unwrap();
        fcntl(&pty, FcntlArg::F_SETFL(OFlag::O_NONBLOCK)).unwrap();
        let settings_before = tcgetattr(&pty).unwrap();
        let command = Command::new(SHMQ).args(words.split(' ')).current_dir(rig.path("")).env_remove("NO_COLOR");
        let mut command = command.env("SHMQ_DIR", rig.path("")).env("TERM", "xterm").envs(environment.iter().copied());
        let (running, mut emulator) =
            (Running(command.spawn_borrowed(&pts).unwrap()), vt100::Parser::new(side(24), side(80), 0));
        emulator.process(b"before\r\n");
        Self { running, pty, _pts: pts, settings_before, emulator, written: Vec::new() }
    }

    pub fn screen(&mut self) -> String {
        let before = self.written.len();
        // It ends with an error once there is nothing more for now.
        let _ = self.pty.read_to_end(&mut self.written);
        self.emulator.process(&self.written[before..]);
        self.emulator.screen().rows(0, u16::MAX).map(|row| row + "\n").collect()
    }

    /// Returns the screen once it is as wanted.
    #[track_caller]
    pub fn wait_for(&mut self, mut is_so: impl FnMut(&str) -> bool) -> String {
        let mut shown = String::new();
        wait_until("the screen is as wanted", || {
            let screen = self.screen();
            if screen != shown {
                println!("{screen}");
                shown = screen;
            }
            is_so(&shown)
        });
        shown
    }

    pub fn press(&mut self, keys: &str) {
        self.pty.write_all(keys.as_bytes()).unwrap();
    }

    pub fn resize(&mut self, rows: u16, columns: u16) {
        self.emulator.screen_mut().set_size(side(rows), side(columns));
        self.resize_unseen(rows, columns);
    }

    /// Tells only the program, for sizes that the emulator cannot have.
    pub fn resize_unseen(&mut self, rows: u16, columns: u16) {
        self.pty.resize(Size::new(rows, columns)).unwrap();
    }

    #[track_caller]
    pub fn finish(&mut self) -> Option<i32> {
        wait_until("shmq ends", || {
            self.screen();
            self.running.0.try_wait().unwrap().is_some()
        });
        self.screen();
        self.running.wait()
    }

    pub fn is_restored(&self) -> bool {
        let screen = self.emulator.screen();
        tcgetattr(&self.pty).unwrap() == self.settings_before && !screen.alternate_screen() && !screen.hide_cursor()
    }

    pub fn has_colour(&self) -> bool {
        let (screen, (rows, columns)) = (self.emulator.screen(), self.emulator.screen().size());
        let mut cells =
            (0..rows.get()).flat_map(|row| (0..columns.get()).filter_map(move |column| screen.cell(row, column)));
        cells.any(|cell| cell.fgcolor() != vt100::Color::Default)
    }

    /// Closes the terminal under the program.
    pub fn hang_up(self) -> Running {
        self.running
    }
}
