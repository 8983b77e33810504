"""Users' text and settings as the page prints them."""

import re
import shlex
from collections.abc import Iterable
from typing import Any


def clipped(text: object, most: int = 400) -> str:
    """The text with its unprintable characters spelt out, and its middle left out beyond `most` characters."""
    text = str(text)
    text = text if len(text) <= most else f"{text[: most // 2]} … {text[-most // 2 :]}"
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def shell_line(words: Iterable[object]) -> str:
    """A printable command from which bash or zsh gets exactly these words."""

    def quoted(word: str) -> str:
        if word.isprintable():
            return shlex.quote(word)
        raw = word.encode(errors="surrogateescape")
        return "$'" + "".join(chr(b) if 32 <= b < 127 and b not in b"'\\!" else f"\\x{b:02x}" for b in raw) + "'"

    return " ".join(quoted(str(word)) for word in words)


def as_toml(tables: dict[str, Any], most_listed: int | None = None, prefix: str = "") -> list[str]:
    """The lines of a TOML file for a resolved job. Keys that are not set become comments.

    A list keeps only its first `most_listed` values, with a comment that says so. `prefix` names the enclosing table.
    """
    lines = []
    for key, value in sorted(tables.items(), key=lambda item: isinstance(item[1], dict)):
        name = _key(key)
        if isinstance(value, dict):
            lines += ["", f"[{prefix}{name}]", *as_toml(value, most_listed, f"{prefix}{name}.")]
        elif value is None:
            lines.append(f"# {name} is not set")
        elif isinstance(value, list) and most_listed is not None and len(value) > most_listed:
            lines.append(f"{name} = {_value(value[:most_listed])}  # and {len(value) - most_listed:,} more in job.toml")
        else:
            lines.append(f"{name} = {_value(value)}")
    return lines


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _value(key)


def _value(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_key(key)} = {_value(each)}" for key, each in value.items() if each is not None) + "}"
    if isinstance(value, str):
        # TOML cannot hold a file name that is not UTF-8, so its odd bytes are spelt out.
        text = value.encode(errors="backslashreplace").decode().replace("\\", "\\\\").replace('"', '\\"')
        return '"' + "".join(c if c.isprintable() else f"\\U{ord(c):08x}" for c in text) + '"'
    return repr(value).lower()
