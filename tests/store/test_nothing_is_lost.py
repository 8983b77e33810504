"""No command but `clean` removes finished work, and archived observations stay in the map."""

import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import hpcsep
from hpcsep.errors import HpcsepError
from hpcsep.io import stamps
from hpcsep.job import load_job
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.team import Team
from hpcsep.store.lease import leased
from tests import support
from tests.pipeline.reducing import level2_times, look, reduce

pytestmark = pytest.mark.slow

KEEP = "input.keep_archived=true"
ALL_DONE = {"done": 8, "failed": 0, "pending": 0}


class Told(Progress):
    def __init__(self):
        self.lines = []
        self.say = self.warn = self.lines.append

    def __contains__(self, text):
        return text in "\n".join(self.lines)


def raw_files(job):
    return sorted(job.parent.rglob("*.hd5"))


def mapped(job, *overrides):
    told = Told()
    return hpcsep.map(job, overrides=overrides, progress=told), told


@pytest.mark.parametrize("slip", ["input.feeds=1", "separation.gain_scope=band", "bands.width_ghz=1", "science=lim"])
def test_a_slip_deletes_nothing_and_going_back_needs_no_reduction(job, slip):
    before = level2_times(job.parent)
    reduce(job, slip)
    after = level2_times(job.parent)
    assert before.items() <= after.items()
    assert look(job).status["units"] == reduce(job).status["units"] == ALL_DONE
    assert level2_times(job.parent) == after


def test_a_narrower_selection_maps_as_its_own_reduction_would(job):
    (job.parent / "own").mkdir()
    shutil.copy(job.parent / "out/priors.json", job.parent / "own")
    own = hpcsep.run(job, overrides=["input.feeds=2", "output.directory=own"], progress=False)
    before = level2_times(job.parent)
    assert reduce(job, "input.feeds=2").status["units"] == {"done": 4, "failed": 0, "pending": 0}
    narrow, told = mapped(job, "input.feeds=2")
    np.testing.assert_array_equal(narrow.map.map, own.map.map)
    assert level2_times(job.parent) == before
    assert "leaves some reduced feeds or scans of 2 observations out of the map" in told
    assert mapped(job)[0].summary["n_units"] == 8


def test_feeds_that_pca_mixed_are_reduced_again_for_a_narrower_selection(job):
    reduce(job, "science=lim")
    assert look(job, "science=lim", "input.feeds=1").status["units"]["pending"] == 4
    shutil.rmtree(job.parent / "level1")
    status = look(job, "science=lim", "input.feeds=1").status
    assert status["units"]["done"] == 4
    assert "filtered together with feeds that are now left out" in status["warnings"][0]


def test_refitted_priors_keep_the_old_ones_and_their_level2(job):
    frozen, before, told = (job.parent / "out/priors.json").read_bytes(), level2_times(job.parent), Told()
    hpcsep.priors(job, refit=True, overrides=["separation.prior_scans=1"], progress=told)
    assert look(job).status["units"]["pending"] == 8
    copy = told.lines[0].split('"')[1]
    assert Path(copy).read_bytes() == frozen
    assert reduce(job, f"separation.prior={copy}").status["units"] == ALL_DONE
    assert level2_times(job.parent) == before


def links_go_offline(job):
    archive = shutil.move(job.parent / "level1", job.parent / "archive")
    (job.parent / "level1").mkdir()
    for path in Path(archive).rglob("*.hd5"):
        (job.parent / "level1" / path.name).symlink_to(path)
    reduce(job, KEEP)
    shutil.rmtree(archive)


def touched_planned_and_archived(job):
    os.utime(raw_files(job)[0])
    hpcsep.plan(job, overrides=[KEEP], progress=False)
    raw_files(job)[0].unlink()


def copied_to_another_disk(job):
    shutil.copytree(job.parent / "level1", job.parent / "disk", copy_function=shutil.copyfile)
    shutil.rmtree(job.parent / "level1")
    job.write_text(job.read_text().replace('["level1"]', '["disk"]'))
    reduce(job, KEEP)
    raw_files(job)[0].unlink()


def renamed(job):
    for path in raw_files(job):
        path.rename(path.with_name(path.name.replace("-2021", "-copy-2021")))


def replaced_by_a_stub(job):
    raw_files(job)[0].write_bytes(b"")


def priors_refitted(job):
    for path in raw_files(job):
        path.unlink()
    hpcsep.priors(job, refit=True, overrides=[KEEP], progress=False)


@pytest.mark.parametrize(
    "event",
    [
        links_go_offline,
        touched_planned_and_archived,
        copied_to_another_disk,
        renamed,
        replaced_by_a_stub,
        priors_refitted,
    ],
)
def test_archived_observations_stay_in_the_map(job, event):
    before = level2_times(job.parent)
    event(job)
    result = hpcsep.run(job, overrides=[KEEP], progress=False)
    assert result.status["units"] == ALL_DONE
    assert result.summary["n_units"] == 8
    assert level2_times(job.parent) == before


def test_an_archived_observation_keeps_its_old_priors_and_says_so(job):
    raw_files(job)[0].unlink()
    hpcsep.priors(job, refit=True, overrides=[KEEP], progress=False)
    assert reduce(job, KEEP).status["units"] == ALL_DONE
    result, told = mapped(job, KEEP)
    assert result.summary["n_units"] == 8
    assert "Level 2 in use of 1 observations was made under other priors" in told


@pytest.mark.parametrize(("exclusion", "share"), [("* feeds=2", [0.5] * 4), ("* feeds=2 sidebands=0", [0.5, 1, 1, 1])])
def test_an_exclusion_after_archiving_takes_only_what_it_names(job, exclusion, share):
    hits = mapped(job)[0].map.hits.sum(axis=(1, 2))
    shutil.rmtree(job.parent / "level1")
    (job.parent / "bad.txt").write_text(exclusion)
    assert mapped(job, KEEP, "input.exclude=bad.txt")[0].map.hits.sum(axis=(1, 2)) / hits == pytest.approx(share)


@pytest.mark.parametrize("override", ["input.obsids=20002", "separation.gain_scope=band"])
def test_reduced_data_that_are_not_in_the_map_are_always_told(job, override):
    assert "not in the map" not in mapped(job)[1]
    raw_files(job)[0].unlink()
    reduce(job, KEEP, override)
    assert "1 observations that have Level 2 here are not in the map" in mapped(job, KEEP, override)[1]


def test_a_large_file_is_known_by_samples_of_all_of_it(tmp_path):
    path = tmp_path / "large"
    with path.open("wb") as file:
        file.truncate(4 * stamps.WHOLLY_READ_BYTES)
        empty = stamps.fingerprint(path)
        file.seek(3 * stamps.WHOLLY_READ_BYTES)
        file.write(b"1" * 300_000)
    assert stamps.fingerprint(path) != empty


def test_clean_lists_first_and_removes_only_what_is_superseded(job):
    own = level2_times(job.parent)
    assert hpcsep.clean(job, overrides=["separation.gain_scope=band"], progress=False) == 0
    reduce(job, "separation.gain_scope=band", "input.feeds=1")
    assert hpcsep.clean(job, overrides=["separation.gain_scope=band", "input.feeds=1"], progress=False) == 0
    other = level2_times(job.parent).keys() - own.keys()
    n_bytes = sum(path.stat().st_size for path in other)
    assert look(job).status["reclaimable_bytes"] == n_bytes > 0
    assert "`hpcsep clean` would free" in support.hpcsep("status", job).stdout

    printed = support.hpcsep("clean", job, "--dry-run").stdout
    assert "4 files" in printed
    assert "made with another separation.gain_scope" in printed
    assert all(path.exists() for path in other)
    printed = support.hpcsep("clean", job, stdin=subprocess.DEVNULL).stdout
    assert printed.index("This will remove") < printed.index("Freed")
    assert level2_times(job.parent) == own
    assert look(job).status["units"] == ALL_DONE


def test_clean_keeps_a_copy_while_the_one_that_replaces_it_is_damaged(job):
    own = min(level2_times(job.parent))
    reduce(job, "separation.gain_scope=band")
    with own.open("r+b") as file:
        file.write(bytes(4096))
    hpcsep.clean(job, progress=False)
    assert len(list(own.parent.glob("*.h5"))) == 4
    assert len(level2_times(job.parent)) == 6


def test_a_retry_that_does_worse_keeps_the_level2(job, monkeypatch):
    from hpcsep.reduction.feed import Unusable
    from hpcsep.reduction.unit import UnitSummariser

    summarise, failing = UnitSummariser.summarise, {2}

    def fail(self, scan):
        if (part := summarise(self, scan)).record.feed in failing:
            raise Unusable("test", "a passing fault")
        return part

    monkeypatch.setattr(UnitSummariser, "summarise", fail)
    assert reduce(job, "separation.gain_scope=band").status["units"]["failed"] == 4
    before = level2_times(job.parent)
    failing.add(1)
    assert reduce(job, "separation.gain_scope=band", retry_failed=True).status["units"]["done"] == 4
    assert level2_times(job.parent) == before


@pytest.mark.parametrize(("running", "second"), [("transfer", "transfer"), ("export", "export"), ("map", "clean")])
def test_jobs_that_would_delete_each_others_work_take_turns(job, running, second):
    with leased(load_job(job), running, Team()):
        with pytest.raises(HpcsepError, match=f"in use by `hpcsep {running}`"), leased(load_job(job), second, Team()):
            pass
        assert len(look(job).status["running"]) == 1


def test_two_transfers_at_once_never_give_a_wrong_table(job):
    command = support.python_command("-m", "hpcsep", "transfer", job, "--set", "transfer.realisations=1")
    both = [subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) for _ in range(2)]
    outcomes = sorted((each.wait(), each.communicate()[1]) for each in both)
    assert outcomes[0][0] == 0
    assert outcomes[1][0] == 0 or "in use by `hpcsep transfer`" in outcomes[1][1]
    table = job.parent / "out/transfer/transfer.ecsv"
    together = table.read_text()
    table.unlink()
    subprocess.run(command, check=True, capture_output=True)
    assert table.read_text() == together
