"""Every key of a job with its default and meaning, as Markdown, from the schema itself."""

import json
from collections.abc import Iterator
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from hpcsep.job.schema import Job


def _choices(annotation: Any) -> list[str]:
    if get_origin(annotation) is Literal:
        return [str(choice) for choice in get_args(annotation)]
    return [choice for argument in get_args(annotation) for choice in _choices(argument)]


def _row(key: str, field: FieldInfo) -> str:
    default = "required" if field.is_required() else "" if field.default is None else None
    if default is None:
        default = f"`{json.dumps(field.get_default(call_default_factory=True), default=str)}`"
    choices = [f"`{choice}`" for choice in _choices(field.annotation)]
    meaning = (field.description or "").replace("|", "\\|")
    if any(choice not in meaning for choice in choices):
        meaning += f" The choices are {', '.join(choices[:-1])} and {choices[-1]}."
    return f"| `{key}` | {default} | {meaning} |"


def _tables(model: type[BaseModel], prefix: str) -> Iterator[str]:
    rows, inner = [], {}
    for name, field in model.model_fields.items():
        if isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel):
            inner[f"{prefix}{name}."] = field.annotation
        else:
            rows.append(_row(name, field))
    title = f"### `[{prefix[:-1]}]`" if prefix else "### Top level"
    yield "\n".join([title, "", "| Key | Default | Meaning |", "|---|---|---|", *rows])
    for name, table in inner.items():
        yield from _tables(table, name)


def key_reference() -> str:
    """Return the Markdown tables that `hpcsep keys` prints, with every key's default and meaning."""
    return "\n\n".join(_tables(Job, ""))
