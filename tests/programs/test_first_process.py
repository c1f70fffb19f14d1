"""`shmq run` and `shmqd --capture` in a command's stead: as pid 1, under signals, and on a terminal."""

import fcntl
import os
import signal
import subprocess
import sys
import termios
from pathlib import Path

from processes import PATIENCE, run, wait_until
from rig import SHMQ, SHMQD, Case, heed_all_signals

WITNESS = (sys.executable, "-B", Path(__file__).resolve().with_name("witness.py"))
NOT_FORWARDED = ("KILL", "STOP", "CHLD", "ABRT", "BUS", "FPE", "ILL", "SEGV", "SYS", "TRAP", "TTIN", "TTOU")


def children(pid: int) -> list[int]:
    """Zombies too."""
    found = subprocess.run(["pgrep", "--parent", str(pid)], check=False, capture_output=True, text=True)
    return [int(word) for word in found.stdout.split()]


def state(pid: int) -> str:
    return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0]


class Duties:
    """The tests that both programs pass. A subclass gives `wrapper` and `messages`."""

    def start_as_pid_1(self, *command: str | Path) -> tuple[subprocess.Popen[bytes], int]:
        """Returns `unshare`, which exits as the wrapper does, and the wrapper's pid out here."""
        process = self.start("unshare", "--pid", "--mount-proc", "--kill-child", *self.wrapper(), *command)
        wait_until("the command runs", lambda: self.read("pid"))
        return process, children(process.pid)[0]

    def signals(self) -> list[int]:
        return [int(word) for word in self.read("signals").split()]

    def test_orphans_are_reaped_and_the_status_is_the_commands(self) -> None:
        script = "for n in $(seq 50); do (sh -c 'sleep 0.1; exit 9' &); done; echo $PPID > pid; exec sleep 1000"
        process, first = self.start_as_pid_1("sh", "-c", script)
        self.assertEqual(self.read("pid"), "1\n")
        wait_until("only the command is left", lambda: len(children(first)) == 1)
        os.kill(first, signal.SIGTERM)
        self.assertEqual(process.wait(PATIENCE), 128 + signal.SIGTERM)

    def test_the_status_is_found_among_orphans_that_end_with_the_command(self) -> None:
        script = "echo $$ > pid; for n in $(seq 50); do (sh -c 'exit 9' &); done; echo done; exit 3"
        process = self.start("unshare", "--pid", "--kill-child", *self.wrapper(), "sh", "-c", script)
        self.assertEqual(process.wait(PATIENCE), 3)
        self.assertEqual(self.messages(), ["done"])

    def test_every_signal_arrives_once(self) -> None:
        process, first = self.start_as_pid_1(*WITNESS)
        others = {signal.Signals[f"SIG{name}"] for name in (*NOT_FORWARDED, "TSTP", "TERM")}
        numbers = sorted(signal.valid_signals() - others)
        for number in numbers:
            os.kill(first, number)
            wait_until(f"signal {number} arrives", lambda number=number: number in self.signals(), 0.002)
        os.kill(first, signal.SIGTERM)
        self.assertEqual(process.wait(PATIENCE), 7)
        self.assertEqual(self.signals(), numbers)
        self.assertEqual(self.messages(), ["last words"])

    def test_an_alarm_ends_the_command_and_not_the_wrapper(self) -> None:
        process = self.start(*self.wrapper(), "sh", "-c", "echo $$ > pid; exec sleep 1000")
        wait_until("the command runs", lambda: self.read("pid"))
        process.send_signal(signal.SIGALRM)
        self.assertEqual(process.wait(PATIENCE), 128 + signal.SIGALRM)

    def test_the_command_inherits_blocked_and_ignored_signals_and_no_others(self) -> None:
        def prepare() -> None:
            heed_all_signals()
            signal.signal(signal.SIGHUP, signal.SIG_IGN)
            signal.pthread_sigmask(signal.SIG_SETMASK, {signal.SIGCHLD, signal.SIGUSR2})

        process = self.start(*self.wrapper(), "grep", "-E", "^Sig(Blk|Ign)", "/proc/self/status", preexec_fn=prepare)
        self.assertEqual(process.wait(PATIENCE), 0)
        masks = [int(line.split()[1], 16) for line in self.messages()]
        found = [{number for number in signal.valid_signals() if mask >> (number - 1) & 1} for mask in masks]
        self.assertEqual(found, [{signal.SIGCHLD, signal.SIGUSR2}, {signal.SIGHUP}])

    def test_suspending_the_wrapper_suspends_both_until_it_is_continued(self) -> None:
        process = self.start(*self.wrapper(), *WITNESS)
        wait_until("the command runs", lambda: self.read("pid"))
        both = (process.pid, int(self.read("pid")))
        for count in (1, 2):
            process.send_signal(signal.SIGTSTP)
            wait_until("both are suspended", lambda: all(state(pid) == "T" for pid in both))
            process.send_signal(signal.SIGCONT)
            wait_until("the command goes on", lambda count=count: self.signals() == [signal.SIGCONT] * count)
        process.terminate()
        self.assertEqual(process.wait(PATIENCE), 7)

    def test_a_shells_job_gets_each_key_once_and_comes_back_from_ctrl_z(self) -> None:
        keyboard, terminal = os.openpty()
        self.addCleanup(os.close, keyboard)
        self.addCleanup(os.close, terminal)

        def prepare() -> None:
            heed_all_signals()
            os.setsid()
            fcntl.ioctl(0, termios.TIOCSCTTY, 0)

        script = '"$@"; echo $? > suspended; fg'
        options = {"stdin": terminal, "stdout": terminal, "stderr": terminal, "process_group": None}
        shell = self.start("bash", "-mc", script, "bash", *self.wrapper(), *WITNESS, preexec_fn=prepare, **options)
        wait_until("the command runs", lambda: self.read("pid"))
        wrapper = children(shell.pid)[0]
        try:
            for number, act in (
                (signal.SIGINT, lambda: os.write(keyboard, b"\x03")),
                (signal.SIGWINCH, lambda: termios.tcsetwinsize(keyboard, (30, 90))),
                (signal.SIGCONT, lambda: os.write(keyboard, b"\x1a")),
            ):
                act()
                wait_until(f"{number.name} arrives", lambda number=number: number in self.signals())
        finally:
            os.kill(wrapper, signal.SIGTERM)
        self.assertEqual(shell.wait(PATIENCE), 7)
        self.assertEqual(self.read("suspended"), f"{128 + signal.SIGTSTP}\n")
        keys = [number for number in self.signals() if number != signal.SIGCONT]
        self.assertEqual(keys, [signal.SIGINT, signal.SIGWINCH])


class Run(Duties, Case):
    def wrapper(self) -> tuple[str | Path, ...]:
        run(SHMQ, "create", self.folder / "app", "--size", "1MiB")
        return (SHMQ, "run", "app", "--")

    def messages(self) -> list[str]:
        return run(SHMQ, "drain", self.folder / "app", "--format", "raw").splitlines()


class Capture(Duties, Case):
    def wrapper(self) -> tuple[str | Path, ...]:
        return (SHMQD, "--capture", "--size", "1MiB", "--output", "log", "--format", "raw", "--")

    def messages(self) -> list[str]:
        return self.read("log").splitlines()


class ConfiguredCapture(Capture):
    def wrapper(self) -> tuple[str | Path, ...]:
        config = "log_level = 'warning'\n[[queue.app.sink]]\ntype = 'file'\npath = 'log'\nformat = 'raw'\n"
        (self.folder / "shmqd.toml").write_text(config)
        return (SHMQD, "--config", "shmqd.toml", "--capture", "--")
