"""Job files as people really save them, and as they get them wrong."""

import json
import re
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpcsep.errors import JobError
from hpcsep.job import load_job
from hpcsep.job.loading import job_keys

JOB = 'science = "lim"\n[input]\nlevel1 = ["level1"]\n[separation]\nmodel = "linear-masked"\n'
KEYS = [key for key in job_keys() if "." in key]
seeded = settings(max_examples=200, deadline=None, derandomize=True, database=None)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    folder = tmp_path_factory.mktemp("Mes données")
    (folder / "job.toml").write_text(JOB)
    return folder / "job.toml"


@pytest.mark.parametrize(
    "raw",
    [
        JOB.encode("utf-8-sig"),
        JOB.encode("utf-16"),
        JOB.replace("\n", "\r\n").encode(),
        JOB.replace('"lim"', '"LIM"').replace("linear-masked", " Linear_Masked").encode(),
        JOB.replace('["level1"]', "'./level1/'").encode(),
    ],
)
def test_other_ways_to_save_it_give_the_same_job(path, raw):
    path.with_name("other.toml").write_bytes(raw)
    assert load_job(path.with_name("other.toml")).resolved() == load_job(path).resolved()


def test_one_value_stands_for_a_pair(path):
    job = load_job(path, ["map.size_deg=2", "input.obsids=7"])
    assert (job.map.size_deg, job.input.obsids) == ((2, 2), (7, 7))


def test_science_picks_defaults_and_paths_follow_the_job_file(path):
    job = load_job(path, ["output.directory=~/maps"])
    assert (job.bands.count, job.calibration.normalisation) == (256, "highpass")
    assert (job.input.level1, job.output.directory) == ((path.parent / "level1",), Path.home() / "maps")
    job = load_job(path, ["science=galactic"])
    assert (job.bands.count, job.calibration.normalisation, job.separation.gain_scope) == (4, "median", "auto")


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("separation.modle=joint", "separation.modle is not a known key. Did you mean separation.model?"),
        ("pixel_arcmin=2", "Did you mean map.pixel_arcmin?"),
        ("separation.model=jiont", "Did you mean 'joint'?"),
        ("map.pixel_arcmin=-1", "map.pixel_arcmin = -1"),
        ("map.pixel_arcmin=nan", "map.pixel_arcmin = nan"),
        ("bands={start_ghz=26, stop_ghz=34, width_ghz=3}", "whole bands"),
        ("input.feeds=[0]", "input.feeds = 0"),
        ("separation.atmosphere_prior=true", 'needs model = "joint"'),
        ("separation", "section.key=value"),
    ],
)
def test_a_wrong_setting_is_named(path, override, message):
    with pytest.raises(JobError, match=re.escape(message)):
        load_job(path, [override])


@pytest.mark.parametrize(
    ("raw", "message"),
    [
        ("science = “lim”".encode(), "curly quotes"),
        (rb'a = "C:\Users"', "Write paths with /"),
        (b"# \xe9", "not UTF-8"),
    ],
)
def test_text_that_is_not_toml_says_why(tmp_path, raw, message):
    (tmp_path / "job.toml").write_bytes(raw)
    with pytest.raises(JobError, match=f"(?s)job.toml.*{message}"):
        load_job(tmp_path / "job.toml")


scalars = st.one_of(st.booleans(), st.integers(), st.floats(), st.text(max_size=8))


@seeded
@given(st.sampled_from(KEYS), st.one_of(scalars, st.lists(scalars, max_size=3), st.just({})))
def test_any_value_gives_a_job_or_an_error_that_names_its_table(path, key, value):
    try:
        json.dumps(load_job(path, [f"{key}={json.dumps(value).lower()}"]).resolved(), allow_nan=False)
    except JobError as error:
        assert key.partition(".")[0] in str(error).partition("\n")[2]


@seeded
@given(st.integers(0, len(JOB)), st.integers(0, 5), st.binary(max_size=4))
def test_any_damage_to_the_file_gives_a_job_or_an_error_that_names_it(path, start, length, junk):
    path.with_name("damaged.toml").write_bytes(JOB.encode()[:start] + junk + JOB.encode()[start + length :])
    try:
        assert load_job(path.with_name("damaged.toml")).input.level1
    except JobError as error:
        assert "damaged.toml" in str(error)
