"""The largest inputs that the readers accept."""

# Text and workbooks take several times their size on disk while they are read; arrays do not.
TEXT_BYTES = 256 * 2**20
WORKBOOK_BYTES = 512 * 2**20
ARRAY_BYTES = 2 * 2**30
ARRAY_ENTRIES = 250_000_000
TABLE_CELLS = 25_000_000
NODES = 5_000_000
FEATURES = 5_000_000
CATEGORIES = 1_000
