"""Walk through the words, quoted strings and brackets of .nfg and GML text."""

import re

from dmdtorch.io.readers.names import quoted
from dmdtorch.io.readers.source import Source


class Tokens:
    """The matches of a pattern, one at a time. `next` is the upcoming one, or "" at the end."""

    def __init__(self, source: Source, text: str, pattern: re.Pattern[str]) -> None:
        self.source, self.next, self.line = source, "", 1
        self._matches, self._position = pattern.finditer(text), 0
        self.take()

    def take(self) -> str:
        token, match = self.next, next(self._matches, None)
        self.next = match[0] if match else ""
        if match:
            self.line += match.string.count("\n", self._position, match.start())
            self._position = match.start()
        if self.next == '"':
            raise self.source.error("a quotation mark is never closed. Close it.", self.line)
        return token

    def expect(self, pattern: str, wanted: str | None = None) -> str:
        if not re.fullmatch(pattern, self.next):
            found = quoted(self.next) if self.next else "the end of the file"
            cause = f"expected {wanted or repr(pattern)}, found {found}"
            raise self.source.error(f"{cause}. Correct the file, or export it again.", self.line)
        return self.take()
