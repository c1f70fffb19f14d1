"""A queue for data: batches, retries, descriptors, asyncio, and a queue that is replaced."""

import asyncio
import errno
import logging
import os
import queue as standard_queue
import select
import threading

import pytest
import rig
import shmq


def messages(queue):
    return [record.message for record in rig.drain(queue)[0]]


def test_a_batch_goes_whole_or_not_at_all(queue):
    producer = queue.producer()
    producer.append_batch([b"a", shmq.Draft(b"b", "error", {"n": 1})])
    with pytest.raises(ValueError, match="larger than"):
        producer.append_batch([b"c", bytes(queue.max_record + 1)])
    for wrong in ([b"c", "text"], b"bytes", shmq.Draft(b"one")):
        with pytest.raises(TypeError):
            producer.append_batch(wrong)
    found = [(record.message, record.level, record.fields) for record in rig.drain(queue)[0]]
    assert found == [(b"a", "info", {}), (b"b", "error", {"n": 1})]


def test_a_refusal_is_no_drop_for_a_caller_that_will_retry(queue):
    producer = queue.producer()
    with pytest.raises(standard_queue.Full):
        while True:
            producer.append(bytes(1000), will_retry=True)
    with pytest.raises(standard_queue.Full):
        producer.append_batch([bytes(1000)] * 2, wait=0.01, will_retry=True)
    assert producer.dropped == 0
    with pytest.raises(standard_queue.Full):
        producer.append_batch([bytes(1000)] * 2)
    assert producer.dropped == 2


def test_the_level_hides_no_record_that_ignores_it(queue):
    rig.run(rig.BIN / "shmq", "level", "app", "error")
    producer = queue.producer()
    producer.append(b"hidden")
    producer.append(b"a", ignore_level=True)
    producer.append_batch([b"b"], ignore_level=True)
    assert messages(queue) == [b"a", b"b"]


def test_the_descriptor_is_readable_while_there_are_records(queue):
    with queue.consumer() as consumer:
        consumer.fileno()
        queue.producer().append(b"a")
        assert select.select([consumer], [], [], rig.PATIENCE)[0]
        with consumer.take(timeout=0) as batch:
            assert len(batch) == 1
            assert select.select([consumer], [], [], 0)[0]
        # The queue's upkeep may make it readable once.
        assert not select.select([consumer], [], [], 0)[0] or not consumer.take(timeout=0)
        assert not select.select([consumer], [], [], 0)[0]
    with pytest.raises(ValueError, match="closed"):
        consumer.fileno()


def test_a_take_that_is_cancelled_at_any_moment_loses_nothing(queue):
    async def consume():
        seen = []
        with queue.consumer() as consumer:
            for turn in range(200):
                task = asyncio.create_task(consumer.take_async())
                for _ in range(turn % 4):
                    await asyncio.sleep(0)
                producer.append(b"%d" % turn)
                for _ in range(turn % 3):
                    await asyncio.sleep(0)
                task.cancel()
                await asyncio.wait([task])
                with await consumer.take_async() as batch:
                    seen += [int(record.message) for record in batch]
        return seen

    producer, descriptors = queue.producer(), len(os.listdir("/proc/self/fd"))
    assert asyncio.run(consume()) == list(range(200))
    assert len(os.listdir("/proc/self/fd")) == descriptors


def test_an_append_or_a_close_ends_a_take_that_waits(queue):
    async def consume():
        consumer, loop = queue.consumer(), asyncio.get_running_loop()
        with pytest.raises(asyncio.TimeoutError):
            await asyncio.wait_for(consumer.take_async(), 0.01)
        loop.call_later(0.01, queue.producer().append, b"a")
        with await consumer.take_async() as batch:
            assert batch[0].message == b"a"
        loop.call_later(0.01, consumer.close)
        with pytest.raises(ValueError, match="closed"):
            await consumer.take_async()

    asyncio.run(asyncio.wait_for(consume(), rig.PATIENCE))


def test_a_take_beside_another_names_the_way_out(queue):
    with queue.consumer() as consumer:
        thread = threading.Thread(target=consumer.take)
        thread.start()
        rig.wait_until(consumer._turn.locked)
        with pytest.raises(RuntimeError, match="use take_async"):
            consumer.take()
        queue.producer().append(b"a")
        thread.join()


def test_a_handler_follows_its_queue_and_a_producer_is_refused(queue, capfd):
    def log(message):
        handler.handle(logging.makeLogRecord({"msg": message, "levelno": logging.ERROR}))

    handler, producer = shmq.Handler("app"), queue.producer()
    shmq.Queue.remove("app", force=True)
    with pytest.raises(OSError, match="removed") as refusal:
        producer.append(b"lost", wait=True)
    assert refusal.value.errno == errno.ESTALE
    log("without a queue")
    assert "without a queue" in capfd.readouterr().err

    with shmq.Queue.create("app", size="1MiB") as second, second.consumer() as consumer:
        log("second")
        shmq.Queue.remove("app", force=True)
        log("while it is drained")
        with consumer.take() as batch:
            assert [record.message for record in batch] == [b"second", b"while it is drained"]
        shmq.Queue.create("app", size="2MiB").close()
        rig.wait_until(lambda: log("third") or messages(shmq.Queue.open("app")) == [b"third"])
