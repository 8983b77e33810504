"""Files that appear whole or not at all, without locks."""

import json
import os
import secrets
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hpcsep.errors import HpcsepError

TEMPORARY_SUFFIX = ".tmp"


def write_error(path: Path, error: BaseException) -> HpcsepError:
    """Return the error to raise for a failure to write `path`, with its cause and a remedy."""
    number = getattr(error, "errno", None)
    cause = os.strerror(number) if number else str(error).splitlines()[0]
    return HpcsepError(
        f"Cannot write {path}: {cause}. Check that the folder is writable and has free space and quota, "
        "then run again: finished work is kept."
    )


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn an `OSError` within the context into an `HpcsepError` that says that `path` could not be written."""
    try:
        yield
    except OSError as error:
        raise write_error(path, error) from error


def temporary_name(path: Path) -> Path:
    """Return a hidden name beside `path` that no other process will choose."""
    return path.with_name(f".{path.name}.{secrets.token_hex(6)}{TEMPORARY_SUFFIX}")


@contextmanager
def whole_file(path: Path, *, replace: bool = True) -> Iterator[Path]:
    """Give a temporary path to write to, which becomes `path` if the context ends without an error.

    The folder is made if need be. Without `replace` an existing file is kept, so the first writer wins.
    """
    temporary = temporary_name(path)
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield temporary
            if "SLURM_JOB_ID" in os.environ:  # a node that dies must not leave the name without the content
                _flush(temporary)
            if replace:
                temporary.replace(path)
            else:
                _publish_once(temporary, path)
        finally:
            temporary.unlink(missing_ok=True)


def _flush(path: Path) -> None:
    with path.open("rb+") as stream:
        os.fsync(stream.fileno())


def _publish_once(temporary: Path, path: Path) -> None:
    try:
        os.link(temporary, path)  # atomic on NFS too
    except FileExistsError:
        pass
    except OSError:  # a file system without hard links
        if not path.exists():
            temporary.replace(path)


def write_text(path: Path, text: str) -> None:
    """Write a UTF-8 file, whole or not at all."""
    with whole_file(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def write_json(path: Path, kind: str, version: int, content: dict[str, Any], *, replace: bool = True) -> None:
    """Write a JSON file, whole or not at all, under the name (`kind`) and `version` of its format.

    The file ends with a checksum of all that comes before it. Without `replace` an existing file is kept.
    """
    text = json.dumps({"format": kind, "format_version": version} | content)[:-1].encode()
    with whole_file(path, replace=replace) as temporary:
        temporary.write_bytes(text + b', "crc32 of the above": %d}' % zlib.crc32(text))


def check_version(path: Path, kind: str, found: int, newest: int) -> None:
    """Raise `HpcsepError` if the version `found` in a file is later than the `newest` that can be read."""
    if found > newest:
        raise HpcsepError(
            f"{path} is version {found} of the {kind} format, and this hpcsep reads up to version {newest}. "
            "Upgrade hpcsep."
        )


def read_json(path: Path, kind: str, version: int) -> dict[str, Any] | None:
    """Read what `write_json` stored, or return None if the file is missing, damaged or of another kind.

    A file of a later version than `version` raises `HpcsepError`.
    """
    content, is_altered = read_editable_json(path, kind, version)
    return None if is_altered else content


def read_editable_json(path: Path, kind: str, version: int) -> tuple[dict[str, Any] | None, bool]:
    """Read a file as `read_json` does, even if it differs from its checksum. The second result says if it does.

    A file that a person or release 0.1.0 wrote has no checksum, and is taken as it is.
    """
    try:
        raw = path.read_bytes()
        content = json.loads(raw)
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return None, False
    if not isinstance(content, dict) or content.pop("format", None) != kind:
        return None, False
    # The checksum's own name may be what was damaged, so a key that is nearly it counts too.
    last = next(reversed(content), "")
    checksum = content.pop(last) if last.startswith("crc32 of") or last.endswith("the above") else None
    is_altered = checksum is not None and checksum != zlib.crc32(raw[: raw.rfind(b", ")])
    if not isinstance(found := content.pop("format_version", 0), int):
        return None, False
    if not is_altered:
        check_version(path, kind, found, version)
    return content, is_altered
