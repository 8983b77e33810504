"""How often a map beyond its budget goes through scratch space: `python -m benchmarks.scratch_traffic SCIENCE`.

It counts the memory that each turn of a lane frees, which is what a disk must supply when no page cache can.
`hpcsep.cluster.costs` holds the results.
"""

import sys
import tempfile
from pathlib import Path
from unittest.mock import patch

from hpcsep.numerics.paging import Pager, resident_bytes
from tests.mapmaking.synthetic import RATE_HZ, Season, blob, run_maps

N_SCANS, FEEDS, SCAN_SECONDS = 48, tuple(range(1, 20)), 300
SEASONS = {"galactic": {"sources": [blob(0.5)], "n_bands": 2}, "lim": {"n_bands": 16, "knee_hz": 0, "zenith_k": 0}}


def main(science: str) -> None:
    season, freed_bytes, evict = Season(feeds=FEEDS, seconds=SCAN_SECONDS, **SEASONS[science]), [], Pager.evict

    def counted(pager, owners=None):
        before = resident_bytes()
        evict(pager, owners)
        freed_bytes.append(before - resident_bytes())

    with tempfile.TemporaryDirectory() as folder, patch.object(Pager, "evict", counted):
        job = season.write(Path(folder), map(season.scan, range(N_SCANS)), science=science)
        summary = run_maps(job, "map.size_deg=1.6", "map.memory_gb=0.36")
    n_values = N_SCANS * len(FEEDS) * SCAN_SECONDS * RATE_HZ * season.n_bands
    n_binned = sum(summary["planes"]["binned"])
    print(f"{sum(freed_bytes) / n_values:.0f} bytes for each sample of a plane; {n_binned} planes were only binned")


if __name__ == "__main__":
    main(sys.argv[1])
