"""Creating, appending and consuming."""

import errno
import os
import pickle
import queue as standard_queue
import signal
import threading
import time
from pathlib import Path

import pytest
import rig
import shmq


def test_a_record_comes_back_whole(queue):
    before = time.time_ns()
    with queue.producer("web") as producer:
        producer.append(b"\x00\xff", level="notice", fields={"n": 1, "ids": (1.5, None), "path": Path("/")})
        producer.append(memoryview(b"abc")[1:])
        producer.append(b"")
    (first, *others), _ = rig.drain(queue)
    assert (first.message, first.level, first.tag, first.pid) == (b"\x00\xff", "notice", "web", os.getpid())
    assert first.fields == {"n": 1, "ids": [1.5, None], "path": "/"}
    assert abs(first.time_ns - before) < rig.PATIENCE * 10**9
    assert [(record.message, record.fields) for record in others] == [(b"bc", {}), (b"", {})]


def test_it_shares_queues_with_the_programs(queue):
    rig.run(rig.BIN / "shmq", "send", "app", "--parse", "json", input='{"msg": "sent", "n": [1]}\n')
    assert [(record.message, record.fields) for record in rig.drain(queue)[0]] == [(b"sent", {"n": [1]})]


def test_a_batch_comes_again_until_it_is_acknowledged(queue):
    producer = queue.producer()
    for message in (b"a", b"b", b"c"):
        producer.append(message)
    with queue.consumer() as consumer:
        with pytest.raises(KeyError), consumer.take(2) as failed:
            raise KeyError
        again = consumer.take(2)
        assert list(again) == list(failed) and len(again) == 2
        with pytest.raises(ValueError, match="went back"):
            failed.ack()
        again.ack()
        assert consumer.take()[0].message == b"c"
        again.ack()
        assert not producer.flush(0.01)
    assert [record.message for record in rig.drain(queue)[0]] == [b"c"]
    assert producer.flush()


def test_a_killed_consumer_leaves_its_batch(queue, start):
    queue.producer().append(b"a")
    process = start(*rig.script("c = shmq.Queue.open('app').consumer(); print(len(c.take()), flush=True); input()"))
    assert process.stdout.readline() == "1\n"
    with pytest.raises(OSError, match=str(process.pid)) as busy:
        queue.consumer()
    assert busy.value.errno == errno.EBUSY
    process.kill()
    process.wait()
    assert len(rig.drain(queue)[0]) == 1


def test_a_forked_child_appends_but_cannot_acknowledge(queue):
    program = """
        queue = shmq.Queue.open("app")
        producer, consumer = queue.producer(), queue.consumer()
        producer.append(b"parent")
        batch = consumer.take()
        if os.fork() == 0:
            producer.append(b"child")
            try:
                batch.ack()
            except ValueError as error:
                print(error)
            sys.exit()
        os.wait()
        print([record.message for record in consumer.take()])
    """
    refusal, taken = rig.run(*rig.script(program)).stdout.splitlines()
    assert ("forked child" in refusal, taken) == (True, "[b'parent', b'child']")


def test_a_full_queue_raises_and_reports():
    queue = shmq.Queue.create("small", size="128 kb", max_record="1KiB")
    producer = queue.producer("web")
    with pytest.raises(ValueError, match="limit of 1024 bytes"):
        producer.append(b"x" * 1025)
    with pytest.raises(standard_queue.Full):
        while True:
            producer.append(b"x" * 1024)
    with pytest.raises(standard_queue.Full):
        producer.append(b"x" * 1024, wait=0.12)
    assert producer.dropped == 2
    assert rig.drain(queue)[1] == [shmq.Loss("dropped", 2, "web", os.getpid())]


def test_errors_are_pythons_own(queue):
    with pytest.raises(FileNotFoundError, match="missing"):
        shmq.Queue.open("missing")
    with pytest.raises(FileExistsError):
        shmq.Queue.create("app")
    assert shmq.Queue.create("app", exist_ok=True, size="1MiB").max_record == queue.max_record
    for wrong in ({"size": "big"}, {"size": -1}, {"order": "any"}, {"mode": 660}, {"producers": -1}, {"group": "?"}):
        with pytest.raises(ValueError, match="expected"):
            shmq.Queue.create("other", **wrong)
    with pytest.raises(TypeError, match="encode"):
        queue.producer().append("text")
    with pytest.raises(TypeError):
        queue.producer().append(3)
    with pytest.raises(ValueError, match="not a level"):
        queue.producer().append(b"", level="loud")
    with pytest.raises(ValueError, match="max_records"):
        queue.consumer().take(0)
    assert rig.queues() == ["app"]


def test_closing_lets_the_queue_be_removed():
    with shmq.Queue.create("jobs", mode=0o600) as queue, queue.producer() as producer, queue.consumer() as consumer:
        assert Path(queue).stat().st_mode & 0o777 == 0o600
        assert pickle.loads(pickle.dumps(queue)).path == queue.path
        with pytest.raises(OSError, match="consumes it"):
            shmq.Queue.remove("jobs")
    for use in (queue.producer, lambda: producer.append(b""), consumer.take):
        with pytest.raises(ValueError, match="closed"):
            use()
    shmq.Queue.remove("jobs")
    assert rig.queues() == []


def test_a_wait_ends_at_its_timeout_or_at_a_close(queue):
    consumer = queue.consumer()
    assert len(consumer.take(timeout=0.07)) == 0
    closer = threading.Timer(0.07, consumer.close)
    closer.start()
    with pytest.raises(ValueError, match="closed"):
        consumer.take()
    closer.join()
    queue.consumer().close()


WAITS = {
    "take": "queue.consumer().take()",
    "flush": "producer.append(b'x'); producer.flush()",
    "append": "[producer.append(b'x' * 1000, wait=True) for _ in range(1000)]",
}


@pytest.mark.parametrize("wait", WAITS)
def test_ctrl_c_ends_a_wait(start, wait):
    program = f"""
        signal.signal(signal.SIGINT, signal.default_int_handler)
        queue = shmq.Queue.create("small", size="128KiB")
        producer = queue.producer()
        try:
            {WAITS[wait]}
        except KeyboardInterrupt:
            print("interrupted")
    """
    process = start(*rig.script(program))
    rig.wait_until(lambda: rig.is_in_futex_wait(process.pid))
    process.send_signal(signal.SIGINT)
    assert process.communicate(timeout=rig.PATIENCE)[0] == "interrupted\n"
