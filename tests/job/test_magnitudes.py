"""Every numeric setting of a job and of the simulator, set to sizes that can only be slips."""

import pytest

from hpcsep.errors import JobError
from hpcsep.job import load_job
from hpcsep.job.loading import job_keys
from hpcsep.simulation.settings import Settings, check_settings

ANY_SIZE = ("seed", "obsid", "obsids", "tolerance", "iterations", "checkpoint_seconds", "sigma", "noise_ratio")


def spellings(number):
    return [number, [number, number], [0, number], {1: number}, {1: [number, number]}, {"peak_k": number}]


def accepts(load, *arguments):
    try:
        return bool(load(*arguments))
    except JobError:
        return False


def job_with(key, value):
    for name in reversed(key.split(".")):
        value = {name: value}
    return load_job({"input": {"level1": "x"} | value.pop("input", {})} | value)


@pytest.mark.parametrize("number", [1e300, -1e300, 1e-300, 10**30])
def test_no_size_may_be_absurd(number):
    texts = ("account", "qos", "constraint", "name", "partition", "modules", "command", "leave_out", "dates")
    keys = [key for key in job_keys() if "." in key and not key.startswith("cuts.") and not key.endswith(texts)]
    taken = [key for key in keys for value in spellings(number)[:3] if accepts(job_with, key, value)]
    names = [name for name in Settings.model_fields if not name.startswith("start_")]
    taken += [name for name in names for value in spellings(number) if accepts(check_settings, {name: value})]
    assert not [key for key in taken if not key.endswith(ANY_SIZE)]


def test_the_message_names_the_key_and_the_limit():
    with pytest.raises(JobError, match=r"map.memory_gb = 1e\+300: is absurdly large. It should be at most 1e\+06"):
        job_with("map.memory_gb", 1e300)


@pytest.mark.parametrize("key", ["cuts.max_tsys_k", "flagging.glitch_sigma", "destriper.checkpoint_seconds"])
def test_a_huge_threshold_still_switches_a_test_off(key):
    assert job_with(key, 1e30)
