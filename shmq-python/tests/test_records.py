"""What a logging call becomes."""

import collections
import datetime
import decimal
import enum
import json
import logging
import math
import os
import random
import threading
from pathlib import Path

import pytest
import rig
import shmq


def only(queue):
    (record,), losses = rig.drain(queue)
    assert losses == []
    return record


def as_json():
    """The queue's one record, as the JSON format shows it."""
    return json.loads(rig.run(rig.BIN / "shmq", "drain", "app", "--format", "json").stdout)


class Unprintable:
    def __repr__(self):
        raise RuntimeError("no repr")


class Colour(enum.IntEnum):
    RED = 1


class Celsius(float):
    pass


class Name(str):
    __slots__ = ()

    def encode(self, *arguments):
        raise RuntimeError("no encoding")


def test_a_record_has_its_message_level_logger_and_origin(queue, log):
    log.warning("%d slow requests", 3)
    record = only(queue)
    assert (record.message, record.level, record.fields) == (b"3 slow requests", "warning", {"logger": "shop"})
    assert (record.tag, record.pid, record.tid) == ("web", os.getpid(), threading.get_native_id())


@pytest.mark.parametrize(
    ("number", "level", "is_custom"),
    [
        (5, "debug", True),
        (10, "debug", False),
        (20, "info", False),
        (25, "notice", True),
        (30, "warning", False),
        (40, "error", False),
        (45, "error", True),
        (50, "critical", False),
        (10**30, "critical", True),
    ],
)
def test_levels(queue, log, number, level, is_custom):
    log.log(number, "x")
    record = only(queue)
    assert (record.level, record.fields.get("level_name")) == (level, f"Level {number}" if is_custom else None)


CYCLE = [1]
CYCLE.append({"again": CYCLE})
VALUES = {
    "none": (None, None),
    "bool": (True, True),
    "int": (-7, -7),
    "big": (2**200, 2**200),
    "beyond a double": (10**400, str(10**400)),
    "beyond str": (1 << 20_000, hex(1 << 20_000)),
    "float": (2.0, 2.0),
    "nan": (math.nan, "NaN"),
    "nested infinity": ([-math.inf], ["-Infinity"]),
    "text": ('a"\\\n\x00\x1bé😀', 'a"\\\n\x00\x1bé😀'),
    "nested text": ({'k"\n': ['a"\\\n\x00\x1bé😀']}, {'k"\n': ['a"\\\n\x00\x1bé😀']}),
    "surrogate": (["\udc80"], ["\\udc80"]),
    "bytes": (bytearray(b"ab"), "ab"),
    "nested bytes": ([b"a\xff"], ["a\\xff"]),
    "containers": ({"a": (1, {2}), 3: collections.OrderedDict(b=None)}, {"a": [1, [2]], "3": {"b": None}}),
    "cycle": (CYCLE, [1, {"again": "..."}]),
    "subclasses": ([Colour.RED, Celsius(1.5), Name("n\udc80")], [1, 1.5, "n\\udc80"]),
    "objects": ([datetime.date(2026, 1, 2), decimal.Decimal("1.10"), Path("/a")], ["2026-01-02", "1.10", "/a"]),
    "unprintable": ([Unprintable(), 1], ["<Unprintable object: str() raised RuntimeError>", 1]),
}


@pytest.mark.parametrize("kind", VALUES)
def test_extra_keeps_its_type_in_json(log, kind):
    given, expected = VALUES[kind]
    log.info("x", extra={"value": given, "next": 1})
    fields = as_json()["fields"]
    assert fields == {"logger": "shop", "value": expected, "next": 1}
    assert type(fields["value"]) is type(expected)


def test_keys_of_any_kind_and_bytes_that_are_no_text(queue, log):
    log.info("x", extra={7: 1, "\udc80": 2, "logger": "other", "raw": b"\xff"})
    assert only(queue).fields == {"logger": "shop", "7": 1, "\\udc80": 2, "logger#4": "other", "raw": b"\xff"}


def test_deep_nesting_stays_json(log):
    value = []
    for _ in range(5000):
        value = [value]
    log.info("x", extra={"value": value})
    assert json.dumps(as_json()["fields"]["value"]) == "[" * 24 + '"..."' + "]" * 24


def test_a_value_that_doubles_at_each_level_comes_to_an_end(queue, log):
    value = 1
    for _ in range(23):
        value = [value] * 10
    log.info("x", extra={"value": value})
    assert json.dumps(only(queue).fields["value"]).endswith('"..."]')


@pytest.mark.parametrize("item", ["x" * 1_000_000, b"x" * 1_000_000], ids=["str", "bytes"])
def test_a_list_that_repeats_something_huge_is_cut(queue, log, item):
    log.info("x", extra={"value": [item] * 90_000})
    assert only(queue).fields["value"] == '["' + "x" * 254


def test_an_exception_and_the_stack_are_in_the_one_record(queue, log):
    try:
        raise KeyError("the key")
    except KeyError:
        log.exception("failed", stack_info=True)
    first, *rest = only(queue).message.decode().splitlines()
    assert (first, rest[0]) == ("failed", "Traceback (most recent call last):")
    assert rest[rest.index("KeyError: 'the key'") + 1] == "Stack (most recent call last):"


def test_a_formatter_makes_the_message_and_adds_no_fields(queue, log):
    log.handlers[0].setFormatter(logging.Formatter("%(asctime)s %(name)s: %(message)s", datefmt="today"))
    log.info("x", extra={"a": 1})
    record = only(queue)
    assert (record.message, record.fields) == (b"today shop: x", {"logger": "shop", "a": 1})


def test_a_subclass_may_format(queue, logger_with):
    class Loud(shmq.Handler):
        def format(self, record):
            return super().format(record).upper()

    logger_with(Loud()).info("x")
    assert only(queue).message == b"X"


def test_filters_and_the_level_of_the_handler(queue, logger_with):
    handler = shmq.Handler(level="INFO")
    handler.addFilter(lambda record: setattr(record, "request", 7) or record.msg != "secret")
    log = logger_with(handler)
    log.debug("low")
    log.info("secret")
    log.info("kept")
    assert only(queue).fields == {"logger": "shop", "request": 7}


def test_a_record_that_no_logger_made(queue, log):
    log.handlers[0].handle(logging.makeLogRecord({"msg": "bare"}))
    assert only(queue).message == b"bare"


def test_the_level_of_the_queue_is_asked_before_formatting(queue, log):
    formatted = []

    class Costly:
        def __str__(self):
            formatted.append(self)
            return "costly"

    rig.run(rig.BIN / "shmq", "level", "app", "warning")
    log.info("%s", Costly(), extra={"a": Costly()})
    log.log(25, "%s", Costly())
    assert formatted == []
    rig.run(rig.BIN / "shmq", "level", "app", "debug", "--tag", "web")
    log.debug("%s", Costly())
    assert only(queue).message == b"costly"


def test_the_highest_level_does_not_pass_for_an_ended_queue(queue, log, capfd):
    rig.run(rig.BIN / "shmq", "level", "app", "emergency")
    log.critical("x")
    assert (rig.drain(queue), capfd.readouterr().err) == (([], []), "")


def test_a_lone_surrogate_in_the_message(queue, log):
    log.info("file %s", os.fsdecode(b"\xff.txt"))
    assert only(queue).message == b"file \\udcff.txt"


def test_a_message_that_cannot_be_formatted_is_kept(queue, log, capfd):
    log.info("%r of %s", Unprintable(), Path("/a"), extra={"a": 1})
    record = only(queue)
    assert record.message == b"%r of %s"
    assert record.fields == {
        "logger": "shop",
        "format_error": "RuntimeError: no repr",
        "format_args": ["<Unprintable object: str() raised RuntimeError>", "/a"],
        "a": 1,
    }
    assert capfd.readouterr().err == ""


def test_a_formatter_that_fails_loses_nothing(queue, log):
    log.handlers[0].setFormatter(logging.Formatter("%(missing)s"))
    log.info("x")
    record = only(queue)
    assert (record.message, "missing" in record.fields["format_error"]) == (b"x", True)


def test_ctrl_c_in_a_repr_is_not_swallowed(log):
    class Interrupted:
        def __repr__(self):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        log.info("%r", Interrupted())
    with pytest.raises(KeyboardInterrupt):
        log.info("x", extra={"a": Interrupted()})


@pytest.mark.parametrize("fails", [False, True])
@pytest.mark.parametrize("place", ["arguments", "extra"])
def test_a_repr_that_logs_its_own_object(queue, log, place, fails):
    def tell(message, value):
        if place == "extra":
            log.info(message + " %s", "it", extra={"value": value})
        else:
            log.info(message + " %s", value)

    class Talkative:
        def __repr__(self):
            tell("inner", self)
            if fails:
                raise RuntimeError
            return "it"

    tell("outer", Talkative())
    *inner, outer = rig.drain(queue)[0]
    assert outer.message == (b"outer %s" if fails and place == "arguments" else b"outer it")
    assert inner and all(record.message.startswith(b"inner") for record in inner)


def test_a_huge_message_keeps_its_start_its_fields_and_its_traceback(queue, log):
    try:
        raise KeyError("the key")
    except KeyError:
        log.exception("start " + "é" * 3_000_000, extra={"body": "b" * 2_000_000, "small": 1})
    record = only(queue)
    assert record.message.decode().startswith("start éé") and record.message.endswith(b"KeyError: 'the key'")
    assert (record.fields["body"], record.fields["small"]) == ("b" * 256, 1)
    assert record.fields["truncated_from"] > 8_000_000


@pytest.mark.parametrize("limit", [1024, 4096])
def test_every_record_near_the_limit_arrives_as_text(logger_with, limit):
    queue = shmq.Queue.create("small", max_record=limit)
    log, chance = logger_with(shmq.Handler(queue)), random.Random(limit)
    for _ in range(500):
        extra = {f"k{key}": ["é" * chance.randrange(limit // 2)] for key in range(chance.choice([0, 1, 3, 50]))}
        log.info("€" * chance.randrange(limit // 2), extra=extra, stack_info=chance.random() < 0.3)
    records, _ = rig.drain(queue)
    assert len(records) == 500
    for record in records:
        record.message.decode()
        assert not any(isinstance(value, bytes) for value in record.fields.values())
