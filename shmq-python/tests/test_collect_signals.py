"""A block whose processes are interrupted or killed."""

import os
import signal
from pathlib import Path

import pytest
import rig
import shmq


def pids_of(program):
    return [pid for pid, command in rig.processes_of_test().items() if program in command]


def is_delivered(message):
    return Path("app.log").exists() and f'"{message}"' in Path("app.log").read_text()


@pytest.mark.parametrize("method", rig.START_METHODS)
def test_a_killed_parent_leaves_nothing_once_its_worker_has_ended(start, method):
    program = """
        def work():
            # It has no queue open until it is told to go on.
            logging.root.handlers.clear()
            print("started", flush=True)
            open("go").read()
            logging.root.addHandler(shmq.Handler())
            logging.info("orphan")

        if __name__ == "__main__":
            with shmq.collect("app.log", format="json"):
                logging.info("parent")
                multiprocessing.get_context(sys.argv[1]).Process(target=work).start()
                signal.pause()
    """
    os.mkfifo("go")
    parent = start(*rig.script(program), method)
    assert parent.stdout.readline() == "started\n"
    parent.kill()
    parent.wait()
    # Two restarts of shmqd take longer than the keeper needs to find that nobody is left.
    for _ in range(2):
        (daemon,) = pids_of("bin/shmqd\0")
        os.kill(daemon, signal.SIGKILL)
        rig.wait_until(lambda daemon=daemon: set(pids_of("bin/shmqd\0")) - {daemon})
    Path("go").write_text("")
    rig.wait_until(lambda: not rig.processes_of_test())
    assert (rig.messages(), rig.queues()) == (["parent", "orphan"], [])


def test_a_block_that_is_never_left_gets_the_last_words():
    program = """
        import atexit, gc
        atexit.register(logging.info, "last")
        shmq.collect("app.log", format="json").__enter__()
        gc.collect()
    """
    assert rig.run(*rig.script(program)).stderr == ""
    rig.wait_until(lambda: not rig.processes_of_test())
    assert (rig.messages(), rig.queues()) == (["last"], [])


@pytest.mark.parametrize("whom", ["process group", "every process"])
def test_what_is_logged_on_the_way_out_is_delivered(start, whom):
    program = """
        def wait(name):
            try:
                os.write(1, b"waiting\\n")
                while True:
                    time.sleep(0.01)
            finally:
                logging.info(name)

        signal.signal(signal.SIGINT, signal.default_int_handler)
        sys.stderr = None
        with shmq.collect("app.log", format="json"):
            worker = multiprocessing.get_context("fork").Process(target=wait, args=("worker",))
            worker.start()
            try:
                wait("parent")
            finally:
                worker.join()
    """
    parent = start(*rig.script(program))
    assert [parent.stdout.readline(), parent.stdout.readline()] == ["waiting\n"] * 2
    if whom == "every process":
        for pid in pids_of("bin/shmqd\0") + pids_of("_keeper"):
            os.kill(pid, signal.SIGTERM)
    os.killpg(parent.pid, signal.SIGINT)
    assert parent.wait(rig.PATIENCE) == -signal.SIGINT
    assert (sorted(rig.messages()), rig.queues()) == (["parent", "worker"], [])


def test_a_killed_daemon_is_replaced(logger_with):
    log = logger_with(shmq.Handler())
    with shmq.collect("app.log", format="json"):
        for number in range(2):
            (daemon,) = pids_of("bin/shmqd\0")
            log.info("before %d", number)
            os.kill(daemon, signal.SIGKILL)
            log.info("after %d", number)
            rig.wait_until(lambda number=number: is_delivered(f"after {number}"))
    assert rig.messages() == ["before 0", "after 0", "before 1", "after 1"]


def test_a_killed_keeper_loses_nothing(logger_with):
    with shmq.collect("app.log", format="json"):
        (keeper,) = pids_of("_keeper")
        os.kill(keeper, signal.SIGKILL)
        rig.wait_until(lambda: not rig.processes_of_test())
        logger_with(shmq.Handler()).info("x")
    assert (rig.messages(), rig.queues()) == (["x"], [])
