"""The state of the pretended devices, and the record of what they are asked to do."""

import contextlib
import threading
from dataclasses import dataclass, field
from typing import NamedTuple

GIB = 2**30
LAUNCHES = ("kernel", "product", "factor", "sort", "copy", "fill")
_GATHERS = ("fused_picked", "fused_select")


class Event(NamedTuple):
    kind: str  # One of `LAUNCHES`, or "upload", "download" or "synchronise"
    name: str = ""
    size: int = 0  # The bytes of each array that it is given, once
    shape: tuple = ()  # A kernel's blocks and threads; a product's batch, m, n and k; a sort's
    source: str = ""  # A kernel's CUDA C
    longest: int = 0  # The longest axis of the arrays that a kernel is given
    sectors: int = 0  # See `Machine.watched_from`


@dataclass
class Machine:
    free: dict = field(default_factory=lambda: {0: 40 * GIB, 1: 40 * GIB})
    """What the driver reports for each device. Allocations neither lower it nor are held to it."""
    memory_queries: int = 0
    backwards: bool = False
    """Whether the threads of a block run from the last to the first, which may show a race."""
    watched_from: int | None = None
    """If set, a fused kernel's event tells how scattered its reads and writes are, in arrays with
    an axis so long: the most sectors of 32 bytes that 32 neighbouring threads touch at once."""
    records: list = field(default_factory=list)
    thread: threading.local = field(default_factory=threading.local)

    @property
    def current(self):
        return getattr(self.thread, "device", 0)

    def note(self, *event):
        for record in self.records:
            record.append(Event(*event))


machine = Machine()


class Record(list):
    def of(self, *kinds):
        return [event for event in self if event.kind in kinds]

    def passes(self, rows):
        """The kernels that are given so many rows, but for those that pick out a few."""
        return [e for e in self.of("kernel") if e.longest >= rows and e.name not in _GATHERS]

    @property
    def launches(self):
        """A call of cuBLAS, cuSOLVER or Thrust counts as one, though it may launch several."""
        return len(self.of(*LAUNCHES))

    @property
    def waits(self):
        # CuPy synchronises once for each download.
        return max(len(self.of("download")), len(self.of("synchronise")))

    @property
    def sources(self):
        return {event.source for event in self.of("kernel")}

    @property
    def bytes_moved(self):
        return sum(event.size for event in self.of(*LAUNCHES))


@contextlib.contextmanager
def recording():
    machine.records.append(record := Record())
    try:
        yield record
    finally:
        machine.records.pop()
