"""Reading run folders the way their users do."""

import csv
import json

import numpy as np
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def estimates(folder):
    with np.load(folder / "estimates.npz") as arrays:
        return dict(arrays)


def table(path):
    with path.open(encoding="utf-8", newline="") as stream:
        return list(csv.DictReader(stream))


def curves(folder):
    """Each TensorBoard scalar's (step, value) points, with no duplicate hidden by the reader."""
    events = EventAccumulator(str(folder), {"scalars": 0}, purge_orphaned_data=False).Reload()
    return {
        tag: [(point.step, point.value) for point in events.Scalars(tag)]
        for tag in events.Tags()["scalars"]
    }


def checkpoints(folder):
    return sorted((folder / "checkpoints").glob("round-*.pt"))


def contents(folder):
    files = (file for file in folder.rglob("*") if file.is_file() and file.name != ".lock")
    return {file.relative_to(folder): file.read_bytes() for file in files}


def _outcome(folder):
    # These describe the inputs, and the readings name files that may have been renamed.
    inputs = ("settings", "readings")
    return {name: value for name, value in summary(folder).items() if name not in inputs}


def assert_identical(folder, unbroken):
    """The same results and logs, bit for bit."""
    assert _outcome(folder) == _outcome(unbroken)
    found, expected = estimates(folder), estimates(unbroken)
    assert all(found[name].tobytes() == rows.tobytes() for name, rows in expected.items())
    assert table(folder / "metrics.csv") == table(unbroken / "metrics.csv")
    assert curves(folder) == curves(unbroken)


def assert_close(folder, unbroken):
    """The same results to 1e-10, as between engines."""

    def numbers(path):
        names = ("steps", "x", "y", "value", "gap", "average_regret", "cost")
        return {name: summary(path)[name] for name in names} | {"estimates": estimates(path)}

    torch.testing.assert_close(numbers(folder), numbers(unbroken), rtol=0, atol=1e-10)
