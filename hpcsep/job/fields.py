"""Field types that accept a value the way people write it."""

import os
from pathlib import Path
from typing import Annotated, Any, ClassVar, TypeVar

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo, field_validator

from hpcsep.job.magnitudes import check_magnitude

Item = TypeVar("Item")


class Section(BaseModel):
    """A table of the job file: unknown keys are errors, and nothing changes after loading."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)
    holds_thresholds: ClassVar[bool] = False  # Those may have any size.

    @field_validator("*")
    @classmethod
    def _of_credible_size(cls, value: Any, info: ValidationInfo) -> Any:
        if not cls.holds_thresholds:
            check_magnitude(info.field_name or "", value)
        return value


def _as_choice(value: Any) -> Any:
    return value.strip().lower().replace("_", "-") if isinstance(value, str) else value


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _as_pair(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value, value]


def _refuse_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("should be a number, not true or false")
    return value


def _refuse_blank(value: Any) -> Any:
    if isinstance(value, str) and (not value.strip() or "\0" in value):
        raise ValueError("should be a path, neither empty nor with a NUL character")
    return value


def anchor(path: Path, info: ValidationInfo) -> Path:
    """Return the absolute form of a path that is relative to the job file."""
    folder = (info.context or {}).get("folder", Path.cwd())
    return Path(os.path.normpath(folder / os.path.expanduser(path)))  # noqa: PTH111  (never raises)


def word_or_file(value: Any, info: ValidationInfo, words: tuple[str, ...], kind_of_file: str) -> str | Path:
    """Validate a value that is one of `words`, in any letter case, or else the path of a file."""
    if not isinstance(value, str | Path):
        choices = ", ".join(f'"{word}"' for word in words)
        raise ValueError(f"should be {choices} or the path of {kind_of_file}")
    word = str(value).strip().lower()
    return word if word in words else anchor(Path(value), info)


Choice = Annotated[Item, BeforeValidator(_as_choice)]  # Choice[Literal["a", "b"]] takes any letter case
Many = Annotated[tuple[Item, ...], BeforeValidator(_as_list)]  # one value stands for a list of one
Pair = Annotated[tuple[Item, Item], BeforeValidator(_as_pair)]  # one value stands for both
JobPath = Annotated[Path, BeforeValidator(_refuse_blank), AfterValidator(anchor)]
Number = Annotated[float, BeforeValidator(_refuse_boolean)]
Integer = Annotated[int, BeforeValidator(_refuse_boolean)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Count = Annotated[Integer, Field(ge=1)]
