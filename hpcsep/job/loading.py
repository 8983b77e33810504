"""Reading a job file, with errors that name the key and the nearest valid one."""

import codecs
import difflib
import re
import tomllib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from hpcsep.errors import JobError
from hpcsep.job.schema import Job


def load_job(path: str | Path, overrides: Sequence[str] = ()) -> Job:
    """The job in the TOML file `path`, with each `section.key=value` of `overrides` applied."""
    path = Path(path).expanduser().absolute()
    tables = _parse(path)
    for override in overrides:
        _apply(tables, override)
    try:
        job = Job.model_validate(tables, context={"folder": path.parent})
    except ValidationError as error:
        faults = dict.fromkeys(_explain(detail) for detail in error.errors())
        raise JobError(f"{path} is not a valid job:" + "".join(f"\n  {fault}" for fault in faults)) from None
    job._path, job._overrides = path, tuple(overrides)
    return job


def read_text(path: Path, what: str) -> str:
    """A user's text file, whatever mark and line endings their editor gave it."""
    try:
        raw = path.read_bytes()
        text = raw.decode("utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig")
    except OSError as error:
        raise JobError(f"Cannot read the {what} {path}: {error.strerror}. Check the path.") from None
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise JobError(f"The {what} {path} is not UTF-8 text (line {line}). Save it as UTF-8.") from None
    return re.sub(r"\r\n?", "\n", text)


def _parse(path: Path) -> dict[str, Any]:
    text = read_text(path, "job file")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        found = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1] if found else text.rstrip().rpartition("\n")[2]
        raise JobError(f"{path} is not valid TOML: {error}\n  {line.strip()}\n{_syntax_hint(line)}") from None


def _syntax_hint(line: str) -> str:
    if re.search("[“”‘’]", line):
        return 'Replace the curly quotes with straight ones (").'
    if "\N{NO-BREAK SPACE}" in line:
        return "Replace the no-break space with a plain one."
    if "\\" in line:
        return "Write paths with / or inside single quotes."
    return 'Write each key once as key = value, with text in "quotes", decimal points, and true or false in lower case.'


def _apply(tables: dict[str, Any], override: str) -> None:
    name, equals, text = override.partition("=")
    *sections, key = (part.strip() for part in name.split("."))
    if not equals or not key:
        raise JobError(f"--set {override!r} should have the form section.key=value.")
    for section in sections:
        tables = tables.setdefault(section, {})
        if not isinstance(tables, dict):
            raise JobError(f"--set {override!r}: {section} is a value, not a table. Set it as {section}=value.")
    try:
        tables[key] = tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        tables[key] = text


def job_keys(model: type[BaseModel] = Job, prefix: str = "") -> Iterator[str]:
    """Every table and key of a job, with dots between them."""
    for name, field in model.model_fields.items():
        yield prefix + name
        if isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel):
            yield from job_keys(field.annotation, f"{prefix}{name}.")


def _nearest_key(key: str) -> str:
    def likeness(valid: str) -> float:
        pairs = ((key.lower(), valid), (key.lower().rpartition(".")[2], valid.rpartition(".")[2]))
        return sum(difflib.SequenceMatcher(None, *pair).ratio() for pair in pairs)

    return max(job_keys(), key=likeness)


def _explain(detail: ErrorDetails) -> str:
    key = ".".join(part for part in detail["loc"] if isinstance(part, str))
    if detail["type"] == "extra_forbidden":
        return f"{key} is not a known key. Did you mean {_nearest_key(key)}?"
    if detail["type"] == "missing":
        return f"{key} has too few values." if isinstance(detail["loc"][-1], int) else f"{key} is missing. Add it."
    if detail["type"] == "model_type":
        return f"{key} should be a table, written [{key}]."
    rule = detail["msg"].removeprefix("Value error, ").removeprefix("Input ").replace("tuple", "list")
    rule = rule.replace("Tuple", "the list").replace(" after validation", "")
    if isinstance(detail["input"], dict) and detail["type"] == "value_error":
        return f"[{key}] {rule}." if key else f"{rule}."
    close = difflib.get_close_matches(str(detail["input"]), re.findall(r"'([^']+)'", rule), n=1)
    return f"{key} = {detail['input']!r}: {rule}." + (f" Did you mean {close[0]!r}?" if close else "")
