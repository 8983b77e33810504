"""Evicted arrays take no memory, and keep their values whatever is done with them."""

import numpy as np

from hpcsep.numerics.paging import Pager, resident_bytes


def test_arrays_survive_eviction_changes_and_reuse(tmp_path):
    pager, rng = Pager(tmp_path, spare_bytes=1 << 20), np.random.default_rng(1)
    arrays, twins = {}, {}
    for step in range(400):
        name, size, action = int(rng.integers(12)), int(10 ** rng.uniform(2, 5.3)), rng.integers(5)
        if action == 0 or name not in arrays:
            with pager.tracking():
                arrays[name] = np.zeros(size) if step % 2 else np.arange(size, dtype=float)
            twins[name] = np.zeros(size) if step % 2 else np.arange(size, dtype=float)
        elif action == 1:
            arrays[name][::7] += step
            twins[name][::7] += step
        elif action == 2:
            arrays[name].resize(size, refcheck=False)
            twins[name].resize(size, refcheck=False)
        elif action == 3:
            pager.evict()
        assert all(np.array_equal(arrays[each], twins[each]) for each in arrays)
    assert 0 < pager.file_bytes < 30e6
    pager.close()
    assert all(np.array_equal(arrays[each], twins[each]) for each in arrays)


def test_one_owners_arrays_can_go_alone(tmp_path):
    pager, arrays = Pager(tmp_path), []
    with pager.tracking():
        for owner in range(4):
            pager.hand_to(owner)
            arrays.append(np.full(1 << 21, float(owner)))
    before = resident_bytes()
    pager.evict({1})
    assert 14e6 < before - resident_bytes() < 20e6
    assert [array.mean() for array in arrays] == list(range(4))
    pager.close()


def test_eviction_frees_the_memory(tmp_path):
    pager = Pager(tmp_path)
    with pager.tracking():
        arrays = [np.full(1 << 20, float(number)) for number in range(8)]
    before = resident_bytes()
    pager.evict()
    assert before - resident_bytes() > 60e6
    assert [array.mean() for array in arrays] == list(range(8))
    pager.close()
