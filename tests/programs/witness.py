"""A command that notes each signal that it gets in the file `signals`, and ends with 7 on TERM."""

import os
import signal
from pathlib import Path

awaited = signal.valid_signals() - {signal.SIGTSTP, signal.SIGCHLD}
signal.pthread_sigmask(signal.SIG_BLOCK, awaited)
with open("signals", "a", buffering=1) as notes:
    Path("pid").write_text(f"{os.getpid()}\n")
    while (number := signal.sigwaitinfo(awaited).si_signo) != signal.SIGTERM:
        print(int(number), file=notes)
print("last words")
raise SystemExit(7)
