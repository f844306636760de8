"""What is being read: its format and text, the user's options, and the choices made on the way."""

import bz2
import gzip
import io
import lzma
import os
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from dmdtorch.errors import DmdWarning, InputError
from dmdtorch.io.readers import limits

_MARKS = {None: None, ".": ".", "point": ".", "dot": ".", ",": ",", "comma": ","}
_PACKED: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh[1-9]1AY": bz2, rb"\xfd7zXZ": lzma}
# A format is told by its first bytes, then by its first words, and last by its extension.
_MAGIC = {b"\x93NUMPY": "npy", b"PK\x03\x04": "zip", b"\xd0\xcf\x11\xe0": "xls"}
_MAGIC |= {b"MATLAB 5": "mat", b"PAR1\x15": "parquet"}
_OPENINGS = {"nfg": r"\Anfg 1 ", "mtx": r"\A%+matrixmarket", "tntp": "^<number of "}
_OPENINGS |= {"graphml": r"\A<(\?xml|graphml)", "gml": r"^graph\s*\["}
_OPENINGS |= {"json": r'\A(\[\s*){0,3}(\[\s*\[[^][]*\]\s*[],]|\{\s*")'}
_SUFFIXES = {"npy", "npz", "nfg", "tntp", "graphml", "gml", "json", "jsonl"}
_NOT_READ = {
    rb"\x80[\x02-\x05]|\([ld]p0\n|PK.{28}[^/]*/data\.pkl": "a pickle, which could run code",
    rb"MATLAB 7\.3": "a MATLAB 7.3 file; save(..., '-v7') writes one that is read",
    rb"\x89HDF|CDF[\x01\x02]|ARROW1\0|SQLite format": "an HDF5, NetCDF, Feather or SQLite file",
    rb"(RD[XA]\d\n)?X\n\0|<stata_dta>|\$FL[23]@|\0{12}\xc2\xea": "an R, Stata, SPSS or SAS file",
    rb"%PDF|\x89PNG|\xff\xd8\xff": "a PDF or a picture",
    rb"7z\xbc\xaf|Rar!|\x28\xb5\x2f\xfd|.{257}ustar *\0": "a 7z, RAR, Zstandard or tar archive",
    rb"EFG 2 ": "an extensive-form game, which Gambit can export as .nfg",
    rb"(?i:(%[^\n]*\n|\s)*+@relation)": "an ARFF file",
    rb"(?i:\*vertices|(strict )?(di)?graph[^\n[]*\{|.{0,200}<gexf)": "a Pajek, DOT or GEXF graph",
    rb"(?i:(\xef\xbb\xbf)?\s*<(!doctype )?html)": "a web page, not the raw file",
}
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_BOMS = {b"\xff\xfe\0\0": "utf-32", b"\0\0\xfe\xff": "utf-32", b"\xef\xbb\xbf": "utf-8"}
_BOMS |= {b"\xff\xfe": "utf-16", b"\xfe\xff": "utf-16"}
_PRINTABLE = bytes([*range(9, 14), *range(32, 256)])
_DECLARED = re.compile(rb"\s*<\?xml[^>]*encoding=[\"'](?!utf)([\w.-]+)", re.IGNORECASE)
# Western text has accents here and there. Whole words of high bytes, or valid UTF-8 beside
# invalid, mean that cp1252 would garble the names.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]|\xc3[\xa1-\xbc]")


@dataclass
class Source:
    """A path, a DataFrame or a NetworkX graph, with the options of docs/files.md."""

    origin: Any
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | int | None = None
    table: str | int | None = None
    header: bool | None = None
    labels: int | None = None
    comments: bool | None = None

    def __post_init__(self) -> None:
        self.notes, self.sheets, self._unpacked = list[str](), list[str](), b""
        if hasattr(self.origin, "iloc") or hasattr(self.origin, "is_multigraph"):
            self.name = f"the {type(self.origin).__name__}"
            self.format = "frame" if hasattr(self.origin, "iloc") else "graph"
        elif isinstance(self.origin, str | os.PathLike) and os.fspath(self.origin):
            self.name = str(Path(os.path.expanduser(self.origin)))
            self.format = self._inspect(Path(self.name))
        else:
            raise InputError(f"{self.origin!r:.60} is not a file name. Give a path or a DataFrame.")
        mark = self.decimal and str(self.decimal).lower()
        self.check("decimal", mark in _MARKS, "point or comma")
        self.check("header", self.header in (None, True, False), "true or false")
        self.check("comments", self.comments in (None, True, False), "true or false")
        self.check("labels", self.labels in (None, True, False, 2), "true, false or 2")
        self.check("sheet", self.sheet is None or self.format in ("zip", "xls"), "left out here")
        self.decimal = _MARKS[mark]
        self.labels = bool(self.labels) if self.labels in (0, 1) else self.labels

    def _inspect(self, file: Path) -> str:
        try:
            if file.exists() and not file.is_file():
                raise self.error("this is a folder, a pipe or a device. Give the path of a file.")
            with self.open() as stream:
                start, self.size = stream.read(2048), file.stat().st_size
        except FileNotFoundError:
            raise self.error(f"no such file in {file.absolute().parent}. Check the path.") from None
        except OSError as error:
            raise self.error(f"cannot be read ({error.strerror}). Check its permissions.") from None
        for magic, packer in _PACKED.items():
            if re.match(magic, start):
                with self.parsing(packer.__name__), packer.open(file) as stream:
                    self._unpacked = data = stream.read(limits.TEXT_BYTES + 1)
                self.limit(len(data), limits.TEXT_BYTES, "bytes or more once unpacked")
                start, self.size, file = data[:2048], len(data), file.with_suffix("")
        if not start:
            raise self.error("the file is empty. Save or download it again.")
        for pattern, what in _NOT_READ.items():
            if re.match(pattern, start, re.DOTALL):
                raise self.error(f"this is {what}. It is not read: save the data as CSV.")
        words = start.replace(b"\0", b"").decode("ascii", "ignore").lstrip().lower()
        found = [kind for magic, kind in _MAGIC.items() if start.startswith(magic)]
        found += ["mat"] * (file.suffix == ".mat" and b"\0" in start)
        found += [kind for kind, opening in _OPENINGS.items() if re.search(opening, words, re.M)]
        suffix = file.suffix.lower()[1:]
        if found == ["zip"] and (suffix in ("npy", "npz") or b".npy" in start[:100]):
            return "npz"
        return found[0] if found else suffix.replace("jsonl", "json") * (suffix in _SUFFIXES)

    def open(self) -> IO[bytes]:
        return io.BytesIO(self._unpacked) if self._unpacked else open(self.name, "rb")

    @contextmanager
    def archive(self, kind: str, limit: int) -> Iterator[zipfile.ZipFile]:
        """The zip archive, if its members fit in `limit` bytes. zipfile holds them to that."""
        with self.parsing(kind), self.open() as stream, zipfile.ZipFile(stream) as archive:
            self.limit(sum(m.file_size for m in archive.infolist()), limit, "bytes once unpacked")
            yield archive

    @contextmanager
    def parsing(self, kind: str) -> Iterator[None]:
        """Report whatever goes wrong inside as damage: parsers fail in many undocumented ways."""
        try:
            yield
        except (InputError, MemoryError, DmdWarning):
            raise
        except BaseException as error:
            # A panic in a parser written in Rust is no Exception.
            if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
                raise
            cause = f"not a readable {kind} file ({str(error)[:80]!r}); it is damaged or cut short"
            raise self.error(f"{cause}. Save or download it again.") from error

    def error(self, message: str, line: int | None = None) -> InputError:
        return InputError(f"{self.name}{f', line {line}' if line else ''}: {message}")

    def check(self, option: str, valid: bool, allowed: str) -> None:
        if not valid:
            raise self.error(f"the `{option}` option must be {allowed}.")

    def limit(self, size: int, limit: int | None = None, unit: str = "cells") -> None:
        if size > (limit := limit or limits.TABLE_CELLS):
            raise self.error(f"too large: {min(size, 10**18):,} {unit}; the limit is {limit:,}.")

    def note(self, choice: str) -> None:
        self.notes.append(choice)

    def warn(self, choice: str, remedy: str) -> None:
        """Note a choice that may be wrong, and say how to settle it."""
        self.note(choice)
        warnings.warn(f"{self.name}: {choice}. {remedy}", DmdWarning, stacklevel=2)

    def readings(self, summary: str) -> tuple[str, ...]:
        """A line on what was read and, if there were any, a line of choices."""
        lines = summary, "; ".join(dict.fromkeys(self.notes))
        return tuple(f"{Path(self.name).name}: {line}." for line in lines if line)


def read_text(source: Source) -> str:
    """The text, with one kind of line end and no invisible marks."""
    source.limit(source.size, limits.TEXT_BYTES, "bytes")
    with source.open() as stream:
        text = _decode(source, stream.read())
    text = text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
    if not text.isascii():
        text = unicodedata.normalize("NFC", re.sub("[\ufeff\u200b\u200e\u200f\u2060]", "", text))
    if not text or text.isspace():
        raise source.error("the file is empty but for white space. Save it again.")
    return text.rstrip().removesuffix("```") if text.startswith("```") else text


def _decode(source: Source, data: bytes) -> str:
    encoding = source.encoding or _marked_encoding(data[:2048])
    try:
        return _checked(source, data.decode(str(encoding or "utf-8")))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
    except (LookupError, UnicodeError):
        raise source.error(f"unknown encoding {encoding!r}. Use a name such as cp1252.") from None
    _checked(source, "" if encoding else data.decode("latin-1"))
    if encoding is None and not _NOT_WESTERN.search(data):
        source.note("text taken as Windows-1252")
        return _checked(source, data.decode("cp1252"))
    fix = "Save it as UTF-8, or set the `encoding` option (for example cp1251 or shift_jis)."
    raise source.error(f"the text is not {encoding or 'UTF-8 or Windows-1252'}. {fix}", line)


def _marked_encoding(start: bytes) -> str | None:
    marked = [encoding for mark, encoding in _BOMS.items() if start.startswith(mark)]
    # UTF-16 without a mark shows as a zero in every other byte.
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 20:
        marked.append("utf-16-be" if even > odd else "utf-16-le")
    return next(iter(marked + [name.decode() for name in _DECLARED.findall(start)]), None)


def _checked(source: Source, text: str) -> str:
    text = text.rstrip("\x1a")  # DOS programs end a file with Ctrl-Z.
    if control := text.encode().translate(None, _PRINTABLE)[:1].decode():
        cause = f"binary data of an unknown format, or a control character ({control!r})"
        line = text.count("\n", 0, text.index(control)) + 1
        raise source.error(f"{cause}. Save the data as plain text.", line)
    return text
