"""Open a user's file: check that it is one, and decode its text."""

import codecs
import os
import re
import stat
import unicodedata
from pathlib import Path

from dmdtorch.errors import InputError
from dmdtorch.io.readers import limits

FilePath = str | os.PathLike[str]

ZIP_MAGIC = b"PK\x03\x04"
NPY_MAGIC = b"\x93NUMPY"

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    b"\xd0\xcf\x11\xe0": "an .xls or password-protected workbook. Save it as plain .xlsx or CSV",
    b"\x1f\x8b": "a gzip archive. Unpack it first",
    b"%PDF": "a PDF. Export the data as text",
    ZIP_MAGIC: "a zip archive. Unpack it first",
    NPY_MAGIC: "a NumPy array, but text is needed here. Save it as CSV",
}
_DECLARED = re.compile(rb"\s*<\?xml[^>]*encoding=[\"']([\w.-]+)")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060]")


def locate(path: FilePath) -> Path:
    """The path of an ordinary file that has content."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise InputError(f"{path!r} is not a file name. Give the path of a file.")
    file = Path(os.path.expanduser(path))
    try:
        status = file.stat()
    except FileNotFoundError:
        hint = "" if file.is_absolute() else f" in {Path.cwd()}"
        raise InputError(f"{file}: no such file{hint}. Check the path.") from None
    except (OSError, ValueError) as error:
        raise _unreadable(file, error) from None
    if not stat.S_ISREG(status.st_mode):
        kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a pipe or device"
        raise InputError(f"{file}: this is {kind}. Give the path of a file.")
    if status.st_size == 0:
        raise InputError(f"{file}: the file is empty. Save or download it again.")
    return file


def read_bytes(file: Path, count: int = -1) -> bytes:
    """The first `count` bytes, or all of them."""
    try:
        with file.open("rb") as stream:
            return stream.read(count)
    except OSError as error:
        raise _unreadable(file, error) from None


def opening(file: Path) -> str:
    """The first ASCII characters in lower case, in any encoding: enough to tell formats apart."""
    return read_bytes(file, 2048).replace(b"\0", b"").decode("ascii", "ignore").lstrip().lower()


def read_text(file: Path, encoding: str | None = None) -> str:
    """The file's text, with one kind of line end and no invisible marks."""
    limits.check_size(str(file), file.stat().st_size, limits.TEXT_BYTES, "bytes")
    data = read_bytes(file)
    for magic, what in _NOT_TEXT.items():
        if data.startswith(magic):
            raise InputError(f"{file}: this is {what}.")
    # DOS programs end a file with Ctrl-Z.
    text = _decode(file, data, encoding).rstrip("\x1a")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    _check_is_text(file, text)
    if not text.isascii():
        text = unicodedata.normalize("NFC", _INVISIBLE.sub("", text))
    if not text.strip():
        raise InputError(f"{file}: the file is empty but for white space. Save it again.")
    if text.lstrip()[:14].lower().startswith(("<!doctype html", "<html")):
        raise InputError(f"{file}: this is a web page. Download the raw file instead.")
    return text


def _decode(file: Path, data: bytes, encoding: str | None) -> str:
    encoding = encoding or _marked_encoding(data)
    try:
        return data.decode(str(encoding or "utf-8"))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
    except (LookupError, ValueError):
        raise InputError(
            f"{file}: unknown encoding {encoding!r}. Set the `encoding` option to a name such "
            "as utf-8 or cp1252."
        ) from None
    if encoding is None:
        _check_is_text(file, data.decode("latin-1").rstrip("\x1a"))
        # Western text has accents here and there. Whole words of high bytes, or valid UTF-8
        # beside invalid, mean that cp1252 would garble the names.
        foreign = re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]|\xc3[\xa1-\xbc]", data)
        if not foreign:
            return data.decode("cp1252")
    raise InputError(
        f"{file}, line {line}: the text is not {encoding or 'UTF-8 or Windows-1252'}. Save it as "
        "UTF-8, or set the `encoding` option (for example cp1251 or shift_jis)."
    )


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # UTF-16 without a mark shows as a zero in every other byte.
    start = data[:2048]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    declared = _DECLARED.match(start)
    # A declaration that is readable as ASCII cannot be right about UTF-16.
    if declared and not declared[1].lower().startswith(b"utf"):
        return declared[1].decode()
    return None


def _check_is_text(file: Path, text: str) -> None:
    if control := _CONTROL.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise InputError(
            f"{file}, line {line}: binary data or a stray control character ({control[0]!r}). "
            "Save the file as plain text, or set the `encoding` option."
        )


def _unreadable(file: Path, error: Exception) -> InputError:
    cause = getattr(error, "strerror", None) or error
    return InputError(f"{file}: cannot be read ({cause}). Check the path and its permissions.")
