"""Cutting one plane's streams into chains, offsets and visits."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hpcsep.mapmaking.offsets import Chains, chain_length, offsets_in
from hpcsep.mapmaking.streams import PlaneData, Streams
from hpcsep.mapmaking.visits import Visits
from hpcsep.numerics.jit import kernel, read_only

GAP_SECONDS = 0.2  # a longer flagged stretch is a gap, which no offset bridges; a shorter one is a glitch
_CHAIN_GAP_SECONDS = 10.0  # the prior does not reach across a longer one


@dataclass(frozen=True)
class Layout:
    """How one plane's streams are cut into chains, the chains into offsets, and the offsets into visits.

    A chain never spans two streams or a break in one. Its gaps hold empty offsets, so that its steps stay equal.
    """

    baseline_length: np.ndarray  # (stream,) in samples
    stream_starts: np.ndarray  # (stream + 1,) each stream's first offset
    chains: Chains
    chain_stream: np.ndarray  # (chain,)
    chain_spans_stream: np.ndarray  # (chain,) with empty offsets at its ends if need be, so that a scan's are alike
    starts: np.ndarray  # (offset + 1,) uint64: each offset's first visit
    first: np.ndarray  # (visit,) int64: its first sample
    count: np.ndarray  # (visit,) int32: its samples, which are consecutive
    pixel: np.ndarray  # (visit,) uint32
    n_pixels: int

    @classmethod
    def plan(cls, streams: Streams, plane: PlaneData, baseline_seconds: float) -> "Layout":
        """Lay out the samples that are unflagged in this plane and on the grid, in offsets of `baseline_seconds`."""
        lengths = np.maximum(np.round(baseline_seconds * streams.sample_rate_hz), 1).astype(np.int64)
        chain_stream, firsts, counts, visits_per_offset, spans = [], [], [], [], []
        pixel = read_only(streams.pixel)
        for stream in np.flatnonzero(plane.variance).tolist():
            rate_hz = streams.sample_rate_hz[stream]
            span, its_chains = streams.samples(stream), _chains_of(streams, stream, plane.flag_bit[stream])
            whole = offsets_in(span.stop - span.start, lengths[stream])
            for samples in its_chains:
                first, count, offset = _visits_of(samples, pixel, lengths[stream], float(GAP_SECONDS * rate_hz))
                before, after = samples[0] - span.start, span.stop - 1 - samples[-1]
                lead, reach = before // lengths[stream], min(_CHAIN_GAP_SECONDS * rate_hz, samples.size / 4)
                spans.append(len(its_chains) == 1 and max(before, after) < reach and offset[-1] + lead < whole)
                n_offsets = whole if spans[-1] else chain_length(int(offset[-1]) + 1)
                chain_stream.append(stream)
                firsts.append(first)
                counts.append(count)
                visits_per_offset.append(np.bincount(offset + lead * spans[-1], minlength=n_offsets))
        chains = Chains(np.cumsum([0, *map(len, visits_per_offset)]))
        stream_starts = chains.starts[np.searchsorted(chain_stream, np.arange(len(streams) + 1))]
        starts = np.cumsum(np.concatenate([[0], *visits_per_offset])).astype(np.uint64)
        first, count = np.concatenate([np.empty(0, "i8"), *firsts]), np.concatenate([np.empty(0, "i4"), *counts])
        visits = starts, first, count, streams.pixel[first].astype(np.uint32), streams.pixels.size
        return cls(lengths, stream_starts, chains, np.array(chain_stream, np.int64), np.array(spans, bool), *visits)

    @property
    def stream_visits(self) -> np.ndarray:
        """Each stream's first visit, and then their number."""
        return self.starts[self.stream_starts].astype(np.int64)

    @property
    def chain_visits(self) -> np.ndarray:
        """Each chain's first visit, and then the number of visits."""
        return self.starts[self.chains.starts].astype(np.int64)

    def each_chain(self) -> Iterator[tuple[int, slice]]:
        """Yield the stream and the visits of each chain."""
        for stream, (start, stop) in zip(self.chain_stream, pairwise(self.chain_visits), strict=True):
            yield int(stream), slice(start, stop)

    def per_visit(self, per_stream: np.ndarray) -> np.ndarray:
        """Repeat each stream's value for every one of its visits."""
        return np.repeat(per_stream, np.diff(self.stream_visits))

    def visits(self, weight: np.ndarray) -> Visits:
        """Return the visits in the form that the solver takes, with this `weight` (visit,)."""
        return Visits(self.starts, self.pixel, weight, self.n_pixels)

    def samples_of(self, chosen: np.ndarray) -> np.ndarray:
        """Return the indices of all the samples in the `chosen` visits."""
        count = self.count[chosen]
        return np.repeat(self.first[chosen] - (np.cumsum(count) - count), count) + np.arange(count.sum())

    def means(self, samples: np.ndarray) -> np.ndarray:
        """Average `samples` (sample,) within each visit."""
        return visit_means(samples, self.first, self.count)


def _chains_of(streams: Streams, stream: int, flag_bit: int) -> list[np.ndarray]:
    """The good samples of each chain."""
    span = streams.samples(stream)
    good = np.flatnonzero((streams.flags[span] & flag_bit == 0) & (streams.pixel[span] >= 0))
    after_gaps = np.flatnonzero(np.diff(good) > _CHAIN_GAP_SECONDS * streams.sample_rate_hz[stream]) + 1
    cuts = np.sort(np.append(after_gaps, np.searchsorted(good, streams.breaks[stream])))
    return [samples for samples in np.split(good + span.start, cuts) if samples.size]


@kernel
def _visits_of(
    samples: np.ndarray, pixel: np.ndarray, baseline_length: int, gap_samples: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each visit's first sample, its length, and its offset in the chain. Offsets start afresh after a gap."""
    first, offsets = np.empty(samples.size, np.int64), np.empty(samples.size, np.int64)
    entries = np.empty(samples.size + 1, np.int32)
    n_visits, offset, offset_end, last, last_pixel = 0, 0, samples[0] + baseline_length, samples[0] - 1, -1
    for index in range(samples.size):
        sample, last_offset = samples[index], offset
        if sample - last - 1 > gap_samples:
            nearest, rest = divmod(sample - samples[0], baseline_length)
            nearest += 2 * rest + nearest % 2 > baseline_length  # A tie goes to the even offset.
            offset, offset_end = max(offset + 1, nearest), sample + baseline_length
        while sample >= offset_end:
            offset, offset_end = offset + 1, offset_end + baseline_length
        # Every sample is written as the next visit's first, which is quicker than a branch that cannot be foreseen.
        first[n_visits], offsets[n_visits], entries[n_visits] = sample, offset, index
        n_visits += (pixel[sample] != last_pixel) | (offset != last_offset) | (sample - last > 1)
        last, last_pixel = sample, pixel[sample]
    entries[n_visits] = samples.size
    return first[:n_visits].copy(), entries[1 : n_visits + 1] - entries[:n_visits], offsets[:n_visits]


def visit_means(samples: np.ndarray, first: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Average `samples` over runs that begin at `first` and are `count` long."""
    means = np.empty(first.size)
    _means(samples.astype(np.float32, copy=False), first, count, means)
    return means


@kernel
def _means(samples: np.ndarray, first: np.ndarray, count: np.ndarray, means: np.ndarray) -> None:
    for visit in range(first.size):
        total = 0.0
        for sample in range(np.uint64(first[visit]), np.uint64(first[visit] + count[visit])):
            total += samples[sample]
        means[visit] = total / count[visit]
