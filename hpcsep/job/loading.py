"""Reading a job from a file or from Python's values, with errors that name the key and the nearest valid one."""

import codecs
import difflib
import json
import os
import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from hpcsep.errors import JobError
from hpcsep.job.masks import ChannelMask
from hpcsep.job.schema import Job

Overrides = str | Sequence[str] | Mapping[str, Any]

_NO_FILE = Path("the job")  # Messages name a job by its path.
_UNIT_OF_SUFFIX = {"arcmin": "arcmin", "deg": "deg", "ghz": "GHz", "hz": "Hz", "k": "K", "kms": "km/s", "seconds": "s"}


def load_job(path: str | os.PathLike[str] | Mapping[str, Any] | Job, overrides: Overrides = ()) -> Job:
    """Read a job, apply overrides, and check every key.

    Parameters
    ----------
    path
        A TOML file, whose paths are relative to it; a dict of the same tables, whose paths are relative to the working
        folder; or a `Job` that was loaded before.
    overrides
        Settings that replace the job's: texts `section.key=value` as for `--set`, or a dict whose keys are
        `section.key` or the names of tables.

    Returns
    -------
    Job
        The settings. The defaults that follow the data are filled in later, when a stage surveys the files.

    Raises
    ------
    JobError
        With each wrong key or value, and the nearest valid one.
    """
    texts = _override_texts(overrides)
    if isinstance(path, Job):
        if not texts:
            return path
        tables, name, earlier = path.model_dump(exclude_unset=True), path.path, path.overrides
    elif isinstance(path, Mapping):
        tables, name, earlier = _as_toml_would_give(path, ""), _NO_FILE, ()
    elif isinstance(path, str | os.PathLike):
        name, earlier = Path(path).expanduser().absolute(), ()
        tables = _parse(name)
    else:
        raise JobError(f"A job should be the path of a job file, or a dict of its tables, not {path!r}.")
    for override in texts:
        _apply(tables, override)
    try:
        job = Job.model_validate(tables, context={"folder": name.absolute().parent})
    except ValidationError as error:
        faults = dict.fromkeys(_explain(detail) for detail in error.errors())
        title = "This" if name == _NO_FILE else name
        raise JobError(f"{title} is not a valid job:" + "".join(f"\n  {fault}" for fault in faults)) from None
    job._path, job._overrides = name, (*earlier, *texts)
    return job


def _as_toml_would_give(value: Any, key: str) -> Any:
    """A copy in plain Python values. A quantity is converted to the unit that ends its key's name."""
    if isinstance(value, Mapping):
        return {name: _as_toml_would_give(each, f"{key}.{name}".lstrip(".")) for name, each in value.items()}
    if isinstance(value, list | tuple | range | set | Iterator):
        return [_as_toml_would_give(each, key) for each in value]
    if hasattr(value, "to_value"):
        try:
            value = value.to_value(_UNIT_OF_SUFFIX.get(key.rpartition("_")[2], ""))
        except (TypeError, ValueError) as error:
            raise JobError(f"{key} = {value} has the wrong unit: {error}.") from None
    return os.fspath(value) if isinstance(value, os.PathLike) else value.tolist() if hasattr(value, "tolist") else value


def _override_texts(overrides: Overrides, prefix: str = "") -> list[str]:
    """Spell overrides as `--set` takes them, which is how they reach a batch job."""
    if not isinstance(overrides, Mapping):
        return [overrides] if isinstance(overrides, str) else list(overrides)
    texts = []
    for name, value in overrides.items():
        key = f"{prefix}{name}"
        if isinstance(value, Mapping):
            texts += _override_texts(value, f"{key}.")
        else:
            texts.append(f"{key}={_toml_text(_as_toml_would_give(value, key), key)}")
    return texts


def _toml_text(value: Any, key: str) -> str:
    if isinstance(value, list):
        return f"[{', '.join(_toml_text(each, key) for each in value)}]"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(name)} = {_toml_text(each, key)}" for name, each in value.items()) + "}"
    if isinstance(value, str | int | float):
        return json.dumps(value, ensure_ascii=False)
    if hasattr(value, "isoformat"):
        return str(value.isoformat())
    raise JobError(f"{key} cannot be set to {value!r}. Give a number, a text, true or false, or a list of them.")


def read_text(path: Path, what: str) -> str:
    """Read a user's text file, whatever byte-order mark and line endings it has. `what` names it in errors."""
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
    """Yield the dotted name of every table and key of a job."""
    for name, field in model.model_fields.items():
        yield prefix + name
        if isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel):
            yield from job_keys(field.annotation, f"{prefix}{name}.")


def _nearest_key(key: str) -> str:
    def likeness(valid: str) -> float:
        pairs = ((key.lower(), valid), (key.lower().rpartition(".")[2], valid.rpartition(".")[2]))
        return sum(difflib.SequenceMatcher(None, *pair).ratio() for pair in pairs)

    in_masks = key.startswith("flagging.masks.")
    return max(job_keys(ChannelMask, "flagging.masks.") if in_masks else job_keys(), key=likeness)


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
        entry = "".join(f" Check entry {part + 1}." for part in detail["loc"] if isinstance(part, int))
        return f"[{key}] {rule}.{entry}" if key else f"{rule}."
    close = difflib.get_close_matches(str(detail["input"]), re.findall(r"'([^']+)'", rule), n=1)
    return f"{key} = {detail['input']!r}: {rule}." + (f" Did you mean {close[0]!r}?" if close else "")
