"""TensorBoard events, written as they happen.

Torch's SummaryWriter writes from a thread, where a full disk could not stop the run cleanly.
"""

import os
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import HistogramProto, Summary

from dmdtorch.metrics.records import Measurement
from dmdtorch.run.record import event_file, overview
from dmdtorch.run.record.display import Names
from dmdtorch.run.record.panels import printable

_PATTERN = "events.out.tfevents.*"
# A longer strategy is one histogram, with a bar for each coordinate, rather than many curves.
_CURVES = 16


def _flat(prefix: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from _flat(f"{prefix}.{key}" if prefix else key, item)
    elif value is not None:
        yield prefix, value if isinstance(value, bool | int | float) else printable(str(value))


def _label(index: int, names: Sequence[str] | None) -> str:
    # A list of actions may have grown since its names were taken.
    if names is None or index >= len(names):
        return str(index)
    # A slash would start a new group of charts, and angle brackets could pass for markup.
    return f"{index} {printable(names[index]).translate(str.maketrans('/<>', '___'))}"


def _strategy(tag: str, weights: Sequence[float], names: Sequence[str] | None) -> list[Any]:
    if len(weights) > _CURVES:
        edges = [index + 0.5 for index in range(len(weights))]
        bars = [abs(weight) for weight in weights]
        histogram = HistogramProto(
            min=-0.5, max=edges[-1], num=sum(bars), bucket_limit=edges, bucket=bars
        )
        return [Summary.Value(tag=tag, histo=histogram)]
    return [
        Summary.Value(tag=f"{tag}/{_label(index, names)}", simple_value=weight)
        for index, weight in enumerate(weights)
    ]


class Board:
    """One event file. It replaces those of earlier attempts, so that each step has one point."""

    def __init__(self, folder: Path, names: Names, hparams: Mapping[str, Any]) -> None:
        earlier = sorted(folder.glob(_PATTERN))
        # TensorBoard reads files in the order of their names.
        self.path = folder / f"events.out.tfevents.{time.time():.6f}.{os.getpid()}"
        self._names = names
        self._write(Event(file_version="brain.Event:2"))
        # From its second start mark on, a TensorBoard that is already open drops what it has read.
        self._write(Event(step=0, session_log=SessionLog(status=SessionLog.START)))
        self._write(Event(summary=event_file.settings_summary(dict(_flat("", hparams)))))
        self._write(Event(summary=overview.layout()))
        for file in earlier[:-1]:
            file.unlink()
        # An open TensorBoard gets stuck on a file that vanishes, but moves on from an empty one.
        if earlier:
            earlier[-1].write_bytes(b"")

    def _write(self, event: Any) -> None:
        event.wall_time = time.time()
        with self.path.open("ab") as stream:
            stream.write(event_file.framed(event.SerializeToString()))

    def log(self, row: Measurement, logged: Mapping[str, float] | None = None) -> None:
        """Write a row, apart from what the scalars `logged` for the same round already gave."""
        old = overview.cards(logged or {}) | dict(logged or {})
        scalars = overview.cards(row.scalars) | row.scalars
        values = [Summary.Value(tag=t, simple_value=v) for t, v in scalars.items() if t not in old]
        for name, point, names in zip("xy", (row.x, row.y), self._names, strict=True):
            values += [] if logged else _strategy(f"strategy_{name}", point, names)
        self._write(Event(step=row.round, summary=Summary(value=values)))
