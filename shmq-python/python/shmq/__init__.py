"""Logging from many processes, through a shared-memory queue that no crash can jam.

For example:

    logging.basicConfig(level=logging.INFO, handlers=[shmq.Handler()])
    with shmq.collect("app.log", format="json"):
        run_workers()
"""

from . import _native
from ._collect import collect
from ._consumer import Batch, Consumer, Loss, Record
from ._exceptions import catch_exceptions
from ._handler import Handler
from ._producer import Draft, Producer
from ._queue import Queue

__all__ = [
    "Batch",
    "Consumer",
    "Draft",
    "Handler",
    "Loss",
    "Producer",
    "Queue",
    "Record",
    "catch_exceptions",
    "collect",
]
__version__: str = _native.VERSION
