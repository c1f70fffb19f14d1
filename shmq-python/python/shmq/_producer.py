"""Appending bytes."""

from __future__ import annotations

import queue
from collections.abc import Mapping
from typing import TYPE_CHECKING, Literal, TypeAlias

from . import _native
from ._arguments import timeout_seconds, wait_seconds
from ._values import plain_fields

if TYPE_CHECKING:
    from typing_extensions import Self

Level: TypeAlias = Literal["debug", "info", "notice", "warning", "error", "critical", "alert", "emergency"]


class Producer:
    """Appends to a queue, from any thread, signal handler or forked child. `Queue.producer` makes one."""

    def __init__(self, native: _native.Producer) -> None:
        self._native: _native.Producer | None = native

    def _open(self) -> _native.Producer:
        native = self._native
        if native is None:
            raise ValueError("the producer is closed")
        return native

    def append(
        self,
        message: bytes | bytearray | memoryview,
        *,
        level: Level = "info",
        fields: Mapping[str, object] | None = None,
        wait: bool | float = False,
    ) -> None:
        """Appends one record, which then outlives this process.

        `wait` is how many seconds to wait for room, or True for no limit. A record that finds none
        is counted as dropped, and raises `queue.Full`. One beyond `Queue.max_record` raises `ValueError`.
        """
        if type(message) is not bytes:
            if isinstance(message, str):
                raise TypeError("the message is a str; give bytes, such as message.encode()")
            message = memoryview(message).tobytes()
        pairs = list(plain_fields(fields).items()) if fields else ()
        refusal = self._open().append(message, level, pairs, wait_seconds(wait) if wait else 0.0)
        if refusal is not None:
            raise queue.Full(refusal)

    def flush(self, timeout: float | None = None) -> bool:
        """Waits until the consumer has acknowledged this producer's records. False if `timeout` passes first."""
        return self._open().flush(timeout_seconds(timeout))

    @property
    def dropped(self) -> int:
        """How many of its records in this process found no room."""
        return self._open().dropped()

    def close(self) -> None:
        """Gives its lanes back. Its records stay in the queue."""
        self._native = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
