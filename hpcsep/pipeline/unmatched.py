"""Settings and list entries that name nothing in the inputs. Most are slips, which would otherwise pass unseen."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Collection, Iterable

from hpcsep.instruments import instrument_named
from hpcsep.io.exclusions import Exclusion, parse_exclusions
from hpcsep.job import Job
from hpcsep.job.loading import read_text
from hpcsep.job.masks import ChannelMask
from hpcsep.model.observation import POLARISATION_STEP, Observation
from hpcsep.store.catalogue import Entry

_EXAMPLES = 3
_MOST_LISTED = 20


def _listed(values: Iterable[object], most: int = _MOST_LISTED, separator: str = ", ") -> str:
    texts = [str(value) for value in values]
    return separator.join(texts[:most]) + f" and {len(texts) - most} more" * (len(texts) > most)


def _feeds(observations: Iterable[Observation]) -> set[int]:
    feeds = {feed for each in observations for feed in each.feeds}
    return feeds | {feed % POLARISATION_STEP for feed in feeds}


def _sidebands(observations: list[Observation]) -> range:
    return range(max(each.n_sidebands for each in observations))


def _lack(kind: str, named: Iterable[int], present: Collection[int]) -> str:
    absent = sorted(set(named).difference(present))
    return f"there is no {kind} {_listed(absent)}" if absent else ""


def _exclusion_lack(exclusion: Exclusion, covered: list[Observation]) -> str:
    scans = {scan.number for each in covered for scan in each.scans} if exclusion.scans else ()
    return (
        _lack("feed", exclusion.feeds, _feeds(covered) if exclusion.feeds else ())
        or _lack("sideband", exclusion.sidebands, _sidebands(covered))
        or _lack("scan", exclusion.scans, scans)
    )


def _idle_exclusions(job: Job, entries: list[Entry], observations: list[Observation]) -> list[str]:
    if not (path := job.input.exclude):
        return []
    obsids, unreadable = [each.obsid for each in observations], {each.obsid for each in entries if each.failure}
    slips, elsewhere, n_exclusions = [], [], 0
    for number, line in enumerate(read_text(path, "exclusion list").split("\n"), 1):
        for exclusion in parse_exclusions(line, path):
            n_exclusions += 1
            place = f"line {number} ({line.partition('#')[0].strip()!r})"
            first, last = bisect_left(obsids, exclusion.first_obsid), bisect_right(obsids, exclusion.last_obsid)
            if first < last and (lack := _exclusion_lack(exclusion, observations[first:last])):
                slips.append(f"{place}: {lack}")
            elif first == last and not any(
                exclusion.first_obsid <= (o or -1) <= exclusion.last_obsid for o in unreadable
            ):
                elsewhere.append(place)
    found = [f"{path} holds no exclusion, so it leaves nothing out."] * (not n_exclusions)
    if slips:
        found.append(f"{path} names what the data lack: {_listed(slips, _EXAMPLES, '; ')}. Check the numbers.")
    if elsewhere:
        lines = _listed(elsewhere, _EXAMPLES)
        found.append(f"{path} has exclusions that match no obsid of the inputs, and leave nothing out: {lines}.")
    return found


def _mask_lack(mask: ChannelMask, observations: list[Observation]) -> str:
    if not (covered := [each for each in observations if mask.covers(each.obsid)]):
        return "no input has its obsids" if mask.obsids else ""  # An era that the inputs do not reach is no slip.
    feeds = _feeds(covered).union(*instrument_named(covered[0].instrument).feed_groups)
    if lack := _lack("feed", mask.feeds, feeds) or _lack("sideband", mask.sidebands, _sidebands(covered)):
        return lack
    if mask.channels and not mask.of_channels:
        return _lack("channel", mask.channels[1:], range(max(each.n_channels for each in covered)))
    edges = [
        pair
        for each in covered
        for n, pair in enumerate(each.sideband_ghz)
        if n in mask.sidebands or not mask.sidebands
    ]
    if (ghz := mask.range_ghz or mask.keep_ghz) and edges and not any(ghz[0] < b and a < ghz[1] for a, b in edges):
        return f"no sideband of it reaches {ghz[0]:g} to {ghz[1]:g} GHz"
    return ""


def unmatched_names(
    job: Job, entries: list[Entry], runlist: Collection[int], is_source: Callable[[str, str], bool]
) -> list[str]:
    """Return a warning for each setting that names something which none of the input files holds.

    `runlist` holds the obsids of the job's runlist, and `is_source(source, name)` tells if a name matches a source.
    """
    observations = sorted((each for entry in entries for each in entry.observations), key=lambda each: each.obsid)
    if not observations:
        return []
    wanted, found = job.input, []
    sources, types = {each.source for each in observations}, {s.scan_type for each in observations for s in each.scans}
    for key, absent, present in (
        ("sources", [repr(n) for n in wanted.sources if not any(is_source(each, n) for each in sources)], sources),
        ("feeds", sorted(set(wanted.feeds) - _feeds(observations)), _feeds(observations)),
        ("scan_types", sorted(set(wanted.scan_types) - types), types),
    ):
        if absent:
            names, others = _listed(absent), _listed(sorted(present))
            found.append(f"input.{key} names {names}, which no input file has. They have {others}.")
    first, last = wanted.obsids or (0, float("inf"))
    if missing := sorted({obsid for obsid in runlist if first <= obsid <= last} - {each.obsid for each in entries}):
        found.append(f"{wanted.runlist} lists observations that input.level1 lacks: {_listed(missing, _EXAMPLES)}.")
    for number, mask in enumerate(job.flagging.masks, 1):
        if lack := _mask_lack(mask, observations):
            found.append(f"Entry {number} of flagging.masks names what the data lack: {lack}.")
    return found + _idle_exclusions(job, entries, observations)
