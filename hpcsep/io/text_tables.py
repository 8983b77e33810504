"""Delimited text as spreadsheets and editors save it: any encoding and separator, with titles and comments."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass

_SEPARATORS = ("\t", ";", ",", "|", " ")
_MOST_TITLE_ROWS = 500
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@dataclass(frozen=True)
class TextTable:
    """The headings and the rows of a delimited file, as text, and the separator that was found."""

    header: list[str]
    rows: dict[int, list[str]]  # by line number; each is as long as the header
    separator: str


def decoded(raw: bytes) -> str:
    """Decode a file as UTF-8, 16 or 32, or else in Windows' Western code page, and give it plain line endings."""
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and raw[:200].count(0) > len(raw[:200]) // 3:
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    return re.sub(r"\r+\n|\r", "\n", text).replace("\ufeff", "").rstrip("\x1a\0")


def find_table(text: str, is_header: Callable[[list[str]], bool], whole_rows: bool = False) -> TextTable | None:
    """Return the table under the first row that `is_header` accepts, or None if there is no such row.

    Each usual separator is tried in turn. A row that does not fit the header raises ValueError. A short row is
    filled with empty cells, unless `whole_rows` is set.
    """
    for separator in _SEPARATORS:
        rows = _rows(text.replace("\t", " ") if separator == " " else text, separator)
        header: list[str] = []
        for line, cells in rows:
            if not header or _is_comment(cells) or is_header(cells):
                # A header may be the last line of the comments, and an earlier comment may look like one.
                if cells and is_header(named := _uncommented(cells, separator)):
                    header = named
                if line > _MOST_TITLE_ROWS:
                    break
            elif any(cells):
                return TextTable(header, _body([(line, cells), *rows], header, separator, whole_rows), separator)
        if header:
            return TextTable(header, {}, separator)
    return None


def _rows(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    # An odd quotation mark in a comment would swallow the lines after it.
    text = re.sub(r"(?m)^#.*", lambda comment: comment[0].replace('"', ""), text)
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            yield line, [_plain(cell) for cell in cells]
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line} cannot be split into columns ({error})") from None


def _plain(cell: str) -> str:
    if cell.isascii() and cell[-1:].isdigit() and "'" not in cell:  # Large tables hold little else than numbers.
        return cell.strip()
    cell = unicodedata.normalize("NFC", cell).replace("\u200b", "").strip()
    wrapped = re.fullmatch(r'="(.*)"|\'(.*)\'|“(.*)”|\'(.*)', cell)  # as spreadsheets keep a number as text
    return next(part for part in wrapped.groups() if part is not None) if wrapped else cell


def _is_comment(cells: list[str]) -> bool:
    return bool(cells) and cells[0].startswith("#")


def _uncommented(cells: list[str], separator: str) -> list[str]:
    first = cells[0].lstrip("# ")
    return cells[1:] if separator == " " and not first else [first, *cells[1:]]


def _body(
    rows: list[tuple[int, list[str]]], header: list[str], separator: str, whole_rows: bool
) -> dict[int, list[str]]:
    body, width = {}, len(header)
    while width and not header[width - 1] and separator == " ":
        width -= 1
    for line, cells in rows:
        is_rule = not re.search(r"[^-=:+| ]", "".join(cells))
        is_comment = _is_comment(cells) and (len(cells) != width or not re.fullmatch(r"#\d+", cells[0]))
        if is_rule or is_comment or cells == header:
            continue
        if whole_rows and len(cells) < width:
            raise ValueError(f"the table has {width} columns, but line {line} has {len(cells)}. Mend that line")
        is_short = separator == " " and 1 < sum(map(bool, cells)) < width
        if any(cells[width:]) or is_short:
            raise ValueError(
                f"line {line} has {sum(map(bool, cells))} values under {width} headings. "
                f"Put quotes around any value that holds {separator!r}"
            )
        body[line] = (cells + [""] * len(header))[: len(header)]
    return body
