"""The names by which a job divides its data: `elevation`, a column such as `tsys_k`, or several joined by `+`."""

import re
from collections.abc import Iterable
from typing import Annotated, Any, Literal, get_args

from pydantic import BeforeValidator

from hpcsep.model.statistics import STATISTICS

NamedSplit = Literal[
    "half", "odd-even", "elevation", "day-night", "obsid-parity", "feed", "saddlebag", "feed-half", "left-right"
]
FEED_VARIABLES = ("feed", "saddlebag")
_MOST_NESTED = 4


def column_name(text: Any) -> str:
    """Return a column's name in lower case and with underscores for hyphens, or raise ValueError if it is no name."""
    name = text.strip().lower().replace("-", "_") if isinstance(text, str) else ""
    if not re.fullmatch("[a-z][a-z0-9_]{0,39}", name):
        raise ValueError("should be a name of up to 40 letters, digits and underscores, such as tsys_k")
    return name


def split_name(text: Any) -> str:
    """Return the standard spelling of a split's name, or raise ValueError if it is not a valid one."""
    names = [column_name(each) for each in (text.split("+") if isinstance(text, str) else [text])]
    name = "+".join(
        each.replace("_", "-") if each.replace("_", "-") in get_args(NamedSplit) else each for each in names
    )
    nested = variables_of(name)
    if len(set(nested)) < len(nested) or len(nested) > _MOST_NESTED or set(FEED_VARIABLES) <= set(nested):
        raise ValueError(f"should join at most {_MOST_NESTED} different variables, and not both feed and saddlebag")
    return name


def variables_of(split: str) -> list[str]:
    """Return the variables that a split divides the data by, from the outermost to the innermost."""
    return [each for name in split.split("+") for each in (("feed", "half") if name == "feed-half" else (name,))]


def by_feed(split: str) -> str:
    """Return the name of the split that divides each part of a split by saddlebag into its feeds."""
    return f"{split}+feed"


def columns_of(splits: Iterable[str]) -> set[str]:
    """Return the variables of these splits that are columns of the table of statistics, or of the user's own."""
    return {name for split in splits for name in variables_of(split)} - set(get_args(NamedSplit))


def unknown_name(name: str, others: Iterable[str] = ()) -> str:
    """Return the message for a name that is no column. It suggests the nearest column, or one of `others`."""
    import difflib

    close = difflib.get_close_matches(name, [*others, *STATISTICS], n=1)
    hint = f"Did you mean {close[0]!r}?" if close else "`hpcsep statistics` lists them."
    return f"{name!r} is not a column of the statistics or of a table given as cuts.table. {hint}"


def most_parts(split: str, n_feeds: int, n_groups: int = 4) -> int:
    """Return the most parts that a split can have, for forecasts that are made before the data are divided."""
    count = 1
    for name in variables_of(split):
        count *= {"feed": n_feeds, "saddlebag": min(n_feeds, n_groups)}.get(name, 2)
    return count


SplitName = Annotated[str, BeforeValidator(split_name)]
ColumnName = Annotated[str, BeforeValidator(column_name)]
