"""Records that are read in portions give the table that one reading gives."""

from dataclasses import fields, replace

import numpy as np

from hpcsep.model.records import UnitRecord
from hpcsep.parallel.team import Team
from hpcsep.pipeline.mapping.gathering import gather
from tests.pipeline import synthetic_season


def test_portions_of_unlike_observations_join_into_the_whole_table(tmp_path):
    season = synthetic_season.catalogued_season(tmp_path, 17)
    work = season.selection.work
    synthetic_season.finish(season, work[:5], UnitRecord(1, tsys_k=[40.0, 41.0], el_deg=50.0))
    synthetic_season.finish(season, work[5:10], UnitRecord(1, failure="no power", cause="dead feed"))
    synthetic_season.finish(
        season, work[10:], replace(UnitRecord(1), tsys_k=[42.0] * 4, statistics={"kurtosis": [1] * 4})
    )

    joined, whole = (gather(each, {"kurtosis"}, Team()) for each in (season.record_sources(), [season.records]))
    assert joined.table.units.size == 12 * 20 * 19
    assert joined.sampling == whole.sampling
    assert joined.hours.in_words() == whole.hours.in_words() == "failed: dead feed: 89.7 h"
    for each in fields(whole.table):
        np.testing.assert_equal(getattr(joined.table, each.name), getattr(whole.table, each.name))
