"""The largest inputs that the readers accept."""

from dmdtorch.errors import InputError

# Text and workbooks become Python objects, many times their size on disk; arrays do not.
TEXT_BYTES = 256 * 2**20
WORKBOOK_BYTES = 512 * 2**20
ARRAY_BYTES = 2 * 2**30
ARRAY_ENTRIES = 250_000_000
TABLE_CELLS = 25_000_000
NODES = 5_000_000
CATEGORIES = 1_000


def check_size(source: str, size: int, limit: int, unit: str) -> None:
    """Refuse `size` (a count of `unit`) if it is past `limit`."""
    if size > limit:
        found = f"{size:,}" if size < 10**18 else "over 10^18"
        raise InputError(
            f"{source}: too large, with {found} {unit}; the limit is {limit:,}. Use a smaller file."
        )
