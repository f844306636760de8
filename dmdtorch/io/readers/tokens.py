"""Walk through the words, quoted strings and brackets of .nfg and GML text."""

import re

from dmdtorch.errors import InputError
from dmdtorch.io.readers.names import quoted


class Tokens:
    """The matches of a pattern, one at a time. `next` is the upcoming one, or "" at the end."""

    def __init__(self, source: str, text: str, pattern: re.Pattern[str]) -> None:
        self.source = source
        self.next = ""
        self.line = 1
        self._text = text
        self._matches = pattern.finditer(text)
        self._position = 0
        self.take()

    def take(self) -> str:
        """Return the upcoming token and move past it."""
        token, match = self.next, next(self._matches, None)
        self.next = match[0] if match else ""
        if match:
            self.line += self._text.count("\n", self._position, match.start())
            self._position = match.start()
        if self.next == '"':
            raise InputError(
                f"{self.source}, line {self.line}: a quotation mark is never closed. Close it."
            )
        return token

    def expect(self, token: str) -> None:
        """Move past a token that the format requires."""
        if self.next != token:
            raise self.unexpected(repr(token))
        self.take()

    def unexpected(self, wanted: str) -> InputError:
        """The error for an upcoming token that is not what the format has there."""
        found = quoted(self.next) if self.next else "the end of the file"
        return InputError(
            f"{self.source}, line {self.line}: expected {wanted}, found {found}. Correct the "
            "file, or export it again."
        )
