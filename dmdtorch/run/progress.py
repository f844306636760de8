"""The progress bar of a run or a comparison."""

import shutil
import sys

from tqdm import tqdm


def progress_bar(rounds: int, shown: bool, done: int = 0) -> tqdm:
    # tqdm draws nothing on a terminal that reports no size, as a container's may.
    columns, rows = shutil.get_terminal_size()
    return tqdm(
        total=rounds,
        initial=done,
        disable=not shown,
        unit="round",
        leave=False,
        file=sys.stderr,
        ncols=columns - 1,
        nrows=rows,
    )


def is_watched() -> bool:
    """Whether a person sees a bar redrawn in place, as on a terminal or in a notebook."""
    return sys.stderr.isatty() or "ipykernel" in sys.modules
