"""Files that appear whole or not at all, without locks."""

import json
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hpcsep.errors import HpcsepError

TEMPORARY_SUFFIX = ".tmp"


def write_error(path: Path, error: BaseException) -> HpcsepError:
    number = getattr(error, "errno", None)
    cause = os.strerror(number) if number else str(error).splitlines()[0]
    return HpcsepError(
        f"Cannot write {path}: {cause}. Check that the folder is writable and has free space and quota, "
        "then run again: finished work is kept."
    )


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Report a failure of the file system as one to write `path`."""
    try:
        yield
    except OSError as error:
        raise write_error(path, error) from error


def temporary_name(path: Path) -> Path:
    return path.with_name(f".{path.name}.{secrets.token_hex(6)}{TEMPORARY_SUFFIX}")


@contextmanager
def whole_file(path: Path, *, replace: bool = True) -> Iterator[Path]:
    """Give a temporary name to write to, which becomes `path` on success. Without `replace`, the first writer wins."""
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
    with whole_file(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def write_json(path: Path, kind: str, version: int, content: dict[str, Any], *, replace: bool = True) -> None:
    with whole_file(path, replace=replace) as temporary:
        temporary.write_text(json.dumps({"format": kind, "format_version": version} | content), encoding="utf-8")


def check_version(path: Path, kind: str, found: int, newest: int) -> None:
    if found > newest:
        raise HpcsepError(
            f"{path} is version {found} of the {kind} format, and this hpcsep reads up to version {newest}. "
            "Upgrade hpcsep."
        )


def read_json(path: Path, kind: str, version: int) -> dict[str, Any] | None:
    """What `write_json` stored, or None if the file is missing, damaged or of another kind."""
    try:
        content = json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return None
    if not isinstance(content, dict) or content.pop("format", None) != kind:
        return None
    check_version(path, kind, content.pop("format_version", 0), version)
    return content
