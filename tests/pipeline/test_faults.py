"""Each fault costs only the data that it touches, and is on record. Numbers refer to COMAP's known kinds of fault."""

import shutil

import h5py
import numpy as np
import pytest

from hpcsep.errors import HpcsepError
from hpcsep.instruments.comap.telescope import VANE_BIT
from hpcsep.model.flags import ChannelFlag, SampleFlag
from tests.pipeline.reducing import copy_of, reduce
from tests.simulated import simulate

pytestmark = pytest.mark.slow

TOD, POINTING, VANE = "spectrometer/tod", "spectrometer/pixel_pointing/pixel_", "hk/antenna0/vane/"
STATUS = "hk/antenna0/deTracker/lissajous_status"


@pytest.fixture(scope="module")
def simulation(tmp_path_factory):
    return simulate(tmp_path_factory.mktemp("clean"), feeds=[1, 2, 20], channels=128)


@pytest.fixture(scope="module")
def clean(simulation):
    return reduce(simulation.job)


@pytest.fixture(scope="module")
def middle(simulation):
    """A sample of the file, in the middle of the first scan."""
    scan = simulation.truth.feed(1).scan_samples(1)
    return (scan.start + scan.stop) // 2


@pytest.fixture
def damaged(simulation, tmp_path):
    def reduce_after(damage, *overrides):
        job, (path,) = copy_of(simulation, tmp_path)
        with h5py.File(path, "r+") as file:
            damage(file)
        before = path.read_bytes()
        result = reduce(job, *overrides)
        assert path.read_bytes() == before
        return result

    return reduce_after


def put(file, name, values):
    del file[name]
    file[name] = values


def setting(name, where, value):
    return lambda file: file[name].__setitem__(where, value)


def scaling(where, factor):
    return lambda file: file[TOD].__setitem__(where, file[TOD][where] * np.float32(factor))


def deleting(*names):
    return lambda file: [file.__delitem__(name) for name in names]


def timestreams(file):
    found = []
    n_samples = len(file["spectrometer/MJD"])
    file["spectrometer"].visititems(lambda _, item: found.append(item) if isinstance(item, h5py.Dataset) else None)
    return [item.name for item in found if item.shape[-1] == n_samples]


def keep_samples(file, index):
    for name in timestreams(file):
        put(file, name, file[name][()][..., index])


def hot(file):
    power = file[TOD][0, 0, 20]
    return np.flatnonzero(power > 0.95 * power.max())


def misfit(result, clean):
    """The largest rms difference of any stream from the clean run's, about each segment's mean, over its noise."""
    worst = 0.0
    for scan, original in zip(result.scans, clean.scans, strict=True):
        _, here, there = np.intersect1d(scan.mjd, original.mjd, return_indices=True)
        for row, band in zip(*np.nonzero(scan.weight), strict=True):
            reference = original.data_k[original.feeds.tolist().index(scan.feeds[row]), band]
            good = scan.flags[row, scan.band_sideband[row, band], here] == 0
            difference, segment = (scan.data_k[row, band, here] - reference[there])[good], scan.segment[row, here][good]
            difference -= (np.bincount(segment, difference) / np.maximum(np.bincount(segment), 1))[segment]
            worst = max(worst, difference.std() / np.diff(reference).std())
    return worst


def test_clean_data_lose_only_the_fixed_cuts_and_the_blind_feed(clean):
    assert clean.status["units"] == {"done": 4, "failed": 0, "pending": 0}
    assert list(clean.status["lost_feed_hours"]) == ["fixed cut"]
    assert clean.scans[0].feeds.tolist() == [1, 2]
    assert np.flatnonzero(clean.scans[0].channel_flags[0, 0]).tolist() == [0, 64]
    assert not clean.told
    assert clean.unit().fit_chi2 == pytest.approx(1, abs=0.06)


def test_tsys_is_the_true_one_spikes_and_all(simulation, clean):
    truth, used = simulation.truth.feed(1).tsys_k(1), clean.scans[0].channel_flags[0] == 0
    np.testing.assert_allclose(clean.scans[0].tsys_k[0][used], truth[used], rtol=0.015)
    assert truth[used].max() > 1.3 * np.median(truth)
    assert clean.unit().vane_events == [0, 1]
    assert clean.unit().tsys_errors["thermometer"] == pytest.approx(0.2 / 280, rel=0.1)


def old_attributes(file):
    attributes = file["comap"].attrs
    attributes["source"], attributes["obsid"] = np.bytes_("field1,lissajous"), np.bytes_("")
    del attributes["comment"]


def swapped_rows(file):
    for name in ("spectrometer/feeds", *timestreams(file)):
        if len(file[name]) == 3:
            put(file, name, file[name][()][::-1])


def extra_bits(file):
    file["spectrometer/features"][:] = file["spectrometer/features"][()] | 6


def stray_vane_flags(file):
    file["spectrometer/features"][len(file["spectrometer/MJD"]) // 3] |= VANE_BIT


def vane_flag_to_the_end(file):
    features = file["spectrometer/features"][()]
    file["spectrometer/features"][np.flatnonzero(features & VANE_BIT)[-1] :] = VANE_BIT


def vane_overshoot_and_spike(file):
    start = hot(file)[0]
    scaling(np.s_[..., start + 2 : start + 17], 1.2)(file)
    scaling(np.s_[..., start + 90], 3)(file)


def wrapped_azimuth(file):
    az = file[POINTING + "az"][()]
    file[POINTING + "az"][:] = (az - np.median(az)) % 360


def stored_otherwise(**options):
    def store(file):
        power = file[TOD][()]
        del file[TOD]
        file.create_dataset(TOD, data=power, **options)

    return store


HARMLESS = {
    "no comap group": deleting("comap"),
    "old attributes": old_attributes,
    "few datasets": deleting("spectrometer/features", "spectrometer/band_average", VANE + "Tshroud"),
    "no RA or Dec": deleting(POINTING + "ra", POINTING + "dec"),
    "no azimuth or elevation": deleting(POINTING + "az", POINTING + "el"),
    "no weather": deleting("hk/array/weather"),
    "rows in another order": swapped_rows,
    "several feature bits": extra_bits,
    "stray vane flag": stray_vane_flags,
    "vane flag to the end": vane_flag_to_the_end,
    "vane overshoot and spike": vane_overshoot_and_spike,
    "azimuth through north": wrapped_azimuth,
    "weather in hundredths": lambda f: put(
        f, "hk/array/weather/airTemperature", f["hk/array/weather/airTemperature"][()] * 100
    ),
    "archive compression": stored_otherwise(chunks=(1, 4, 128, 700), shuffle=True, compression=3),
    "other chunks": stored_otherwise(chunks=(2, 1, 50, 333), compression="lzf"),
    "big-endian doubles": stored_otherwise(dtype=">f8"),
}


@pytest.mark.parametrize("fault", HARMLESS)
def test_harmless_faults_change_nothing(damaged, clean, fault):
    result = damaged(HARMLESS[fault])
    assert result.kept() == pytest.approx(clean.kept())
    assert misfit(result, clean) < 0.03
    assert result.scans[0].record.obsid == clean.scans[0].record.obsid
    np.testing.assert_allclose(result.scans[0].tsys_k, clean.scans[0].tsys_k, rtol=3e-3)
    np.testing.assert_allclose(result.scans[0].dec_deg, clean.scans[0].dec_deg, atol=2e-3)


def no_closing_vane(file):
    for name in ("spectrometer/features", "hk/array/frame/features"):
        file[name][len(file[name]) // 2 :] &= ~VANE_BIT


def closing_vane_half_in(file):
    late = hot(file)[hot(file) > len(file["spectrometer/MJD"]) // 2]
    scaling(np.s_[:2, ..., late[0] - 20 : late[-1] + 20], 0.7)(file)


def absurd_thermometers(file):
    file[VANE + "Tvane"][:], file[VANE + "Tshroud"][:] = 32767, -9999


NOTED = {
    "obsid unlike the name": (lambda file: file["comap"].attrs.create("obsid", "7"), "differs from its name"),
    "one vane event": (no_closing_vane, "only one vane event"),
    "one event half in": (closing_vane_half_in, "only vane event 0"),
    "absurd thermometer": (setting(VANE + "Tvane", np.s_[:], 32767), "comes from Tshroud"),
    "absurd thermometers": (absurd_thermometers, "comes from airTemperature"),
    "short housekeeping": (lambda file: put(file, STATUS, file[STATUS][:-3]), "cut to the shorter"),
    "absurd times": (setting("spectrometer/MJD", np.s_[[500, 2000, 2001]], [np.nan, 0, 9e9]), "3 absurd times"),
}


@pytest.mark.parametrize("fault", NOTED)
def test_faults_with_a_fallback_are_noted(damaged, clean, fault):
    result = damaged(NOTED[fault][0])
    assert NOTED[fault][1] in result.told
    assert result.kept() == pytest.approx(clean.kept())
    np.testing.assert_allclose(result.scans[0].tsys_k, clean.scans[0].tsys_k, rtol=0.025)


def blinking(file):
    file[TOD][0, 1, 40:43] *= np.where(np.arange(file[TOD].shape[3]) % 500 < 150, 2, 1).astype("f4")


def faint_and_rare(file):
    file[TOD][0, 1, 40:43, 2200:2300] *= np.float32(1.006)


def noisy(file):
    file[TOD][0, 1, 40:43] *= 1 + 0.003 * np.random.default_rng(0).standard_normal((3, file[TOD].shape[3]), "f4")


def wandering(file):
    file[TOD][0, 1, 40:43] *= 1 + 0.004 * np.sin(np.arange(file[TOD].shape[3], dtype="f4") / 130)


def swelling(file):
    file[TOD][0, 1, 40:43] *= 1 + 0.5 * np.exp(-(((np.arange(file[TOD].shape[3], dtype="f4") - 2300) / 150) ** 2))


@pytest.mark.parametrize(
    ("damage", "flags"),
    [
        (setting(TOD, np.s_[0, 1, 40:43], np.nan), ChannelFlag.DEAD),
        (setting(TOD, np.s_[0, 1, 40:43], -4.0), ChannelFlag.DEAD),
        (setting(TOD, np.s_[0, 1, 40:43], 1e6), ChannelFlag.DEAD),
        (setting(TOD, np.s_[0, 1, 40:43, 2000:2900], np.inf), ChannelFlag.DEAD),
        (blinking, ChannelFlag.INTERFERENCE),
        (faint_and_rare, ChannelFlag.INTERFERENCE | ChannelFlag.CORRELATED),
        (noisy, ChannelFlag.NOISY),
        (wandering, ChannelFlag.CORRELATED),
        (swelling, ChannelFlag.INTERFERENCE | ChannelFlag.CORRELATED),
    ],
)
def test_bad_channels_are_masked_and_no_others(damaged, clean, damage, flags):
    result = damaged(damage)
    new = result.scans[0].channel_flags ^ clean.scans[0].channel_flags
    assert np.argwhere(new).tolist() == [[0, 1, 40], [0, 1, 41], [0, 1, 42]]
    assert np.all(new[0, 1, 40:43] & flags)
    assert "3 channels masked (40-42) in sideband 1" in result.told
    assert misfit(result, clean) < 0.5


@pytest.mark.parametrize(
    ("name", "where", "length", "value", "flag"),
    [
        (TOD, np.s_[0, :, :], 100, np.nan, SampleFlag.DROPOUT),
        (TOD, np.s_[0, :, :], 1, np.inf, SampleFlag.DROPOUT),
        (TOD, np.s_[0, 2, :], 400, 0.0, SampleFlag.DROPOUT),
        (TOD, np.s_[0, 2, 10:60], 3, np.nan, SampleFlag.DROPOUT),
        (POINTING + "el", (0,), 50, np.nan, SampleFlag.POINTING),
        (POINTING + "el", (0,), 50, 95.0, SampleFlag.POINTING),
        (POINTING + "ra", (0,), 7, 0.0, SampleFlag.POINTING),
    ],
)
def test_bad_samples_are_flagged_and_no_others(damaged, clean, middle, name, where, length, value, flag):
    result = damaged(setting(name, (*where, slice(middle, middle + length)), value))
    assert np.sum(result.scans[0].flags[0, 2] == flag) == np.count_nonzero(result.scans[0].flags[0, 2]) == length
    assert f"{flag.name.lower()}: {length} samples masked" in result.told
    assert misfit(result, clean) < 0.4


@pytest.mark.parametrize(
    ("where", "length", "factor"),
    [(np.s_[0, :, :], 1, 1.6), (np.s_[0, :, :], 1, 0.97), (np.s_[0, :, :], 12, 1.05), (np.s_[0, 3, :], 2, 1.01)],
)
def test_glitches_are_flagged(damaged, clean, middle, where, length, factor):
    result = damaged(scaling((*where, slice(middle, middle + length)), factor))
    assert length <= np.sum(result.scans[0].flags[0, 3] == SampleFlag.GLITCH) <= length + 2
    assert result.kept() > clean.kept() - 0.005
    assert not result.scans[0].segment.any()
    assert misfit(result, clean) < 0.2


@pytest.mark.parametrize(("sidebands", "factor"), [(1, 1.02), (1, 0.996), (np.s_[:], 1.03)])
def test_a_jump_starts_a_new_segment(damaged, clean, middle, sidebands, factor):
    result = damaged(scaling(np.s_[0, sidebands, :, middle:], factor))
    assert result.scans[0].segment.max(axis=1).tolist() == [1, 0]
    assert "jump" in result.told
    assert misfit(result, clean) < 0.4


@pytest.mark.parametrize(("length", "factor"), [(100, np.nan), (1, 1.6)], ids=["dropout", "glitch"])
def test_a_jump_that_hides_behind_another_fault(damaged, clean, middle, length, factor):
    def both(file):
        scaling(np.s_[0, 1, :, middle:], 1.02)(file)
        scaling(np.s_[0, :, :, middle : middle + length], factor)(file)

    result = damaged(both)
    assert result.scans[0].segment.max(axis=1).tolist() == [1, 0]
    assert "jump" in result.told
    assert misfit(result, clean) < 0.4


def test_a_large_jump_between_the_vane_events_leaves_each_scan_its_own_calibration(damaged, clean, simulation):
    between = simulation.truth.feed(1).scan_samples(1).stop + 70
    result = damaged(scaling(np.s_[0, 1, :, between:], 1.4))
    for scan, original in zip(result.scans, clean.scans, strict=True):
        np.testing.assert_allclose(scan.tsys_k, original.tsys_k, rtol=0.02)


def test_a_time_gap_starts_a_new_segment(damaged, clean, middle):
    result = damaged(lambda file: keep_samples(file, np.r_[:middle, middle + 400 : len(file["spectrometer/MJD"])]))
    scan = result.scans[0]
    assert np.flatnonzero(np.diff(scan.segment[0])).tolist() == np.flatnonzero(np.diff(scan.mjd) > 1e-5).tolist() != []
    assert scan.record.sample_rate_hz == pytest.approx(clean.scans[0].record.sample_rate_hz, rel=1e-6)
    assert misfit(result, clean) < 0.4


def test_samples_that_were_written_twice_count_once(damaged, clean, middle):
    result = damaged(lambda file: keep_samples(file, np.r_[:middle, middle - 100 : len(file["spectrometer/MJD"])]))
    assert np.sum(result.scans[0].flags == 0) == np.sum(clean.scans[0].flags == 0)


def vane_misses(where):
    def damage(file):
        power, event = file[TOD][where], (file["spectrometer/features"][()] & VANE_BIT) > 0
        power[..., event] = power[..., ~event][..., 1000 : 1000 + event.sum()]
        file[TOD][where] = power

    return damage


@pytest.mark.parametrize(
    ("damage", "word"), [(setting(TOD, np.s_[0, 3], 0), "dead"), (vane_misses(np.s_[0, 3]), "vane")]
)
def test_a_lost_sideband_gets_no_weight_by_name(damaged, clean, damage, word):
    result = damaged(damage)
    assert (result.scans[0].weight > 0).tolist() == [[True, True, True, False], [True] * 4]
    assert all(text in result.unit().notes[0] for text in ("sideband 3", word))
    assert misfit(result, clean) < 1


@pytest.mark.parametrize(
    ("damage", "word"),
    [(setting(TOD, 1, np.nan), "dead"), (vane_misses(1), "vane"), (setting(POINTING + "el", 1, -5.0), "elevation")],
)
def test_a_lost_feed_is_rejected_with_the_reason(damaged, clean, damage, word):
    result = damaged(damage)
    assert result.status["units"] == {"done": 2, "failed": 2, "pending": 0}
    assert [(each["scan"], each["feed"], word in each["reason"]) for each in result.status["failures"]] == [
        (1, 2, True),
        (2, 2, True),
    ]
    assert misfit(result, clean) == 0


def test_a_corrupt_chunk_costs_only_its_samples(simulation, clean, tmp_path, middle):
    job, (path,) = copy_of(simulation, tmp_path)
    with h5py.File(path, "r+") as file:
        stored_otherwise(chunks=(1, 4, 128, 200), shuffle=True, compression=3)(file)
        chunk = file[TOD].id.get_chunk_info_by_coord((0, 0, 0, middle // 200 * 200))
    with path.open("r+b") as stream:
        stream.seek(chunk.byte_offset + chunk.size // 3)
        stream.write(b"\x55" * 64)
    result = reduce(job)
    assert np.count_nonzero(result.scans[0].flags) == 4 * 200
    assert "damaged chunk" in result.told
    assert misfit(result, clean) < 0.4


def averaged(file):
    n_samples = len(file["spectrometer/MJD"]) // 5 * 5
    for name in timestreams(file):
        values = file[name][..., :n_samples].reshape(*file[name].shape[:-1], -1, 5)
        put(file, name, values[..., 0] if name.endswith("features") else values.mean(axis=-1))
    put(file, TOD, file[TOD][()].reshape(3, 4, 64, 2, -1).mean(axis=3))
    put(file, "spectrometer/frequency", file["spectrometer/frequency"][()].reshape(4, 64, 2).mean(axis=2))


def test_an_averaged_copy_is_used_at_its_own_resolution(damaged, clean):
    result = damaged(averaged)
    assert result.scans[0].record.sample_rate_hz == pytest.approx(10, rel=1e-3)
    assert result.unit().noise_ratio == pytest.approx([1] * 4, abs=0.05)
    assert list(result.status["lost_feed_hours"]) == ["fixed cut"]
    np.testing.assert_allclose(result.scans[0].weight, 5 * clean.scans[0].weight, rtol=0.1)


def test_overlapping_sidebands_are_binned_by_frequency(damaged):
    def widen(file):
        ghz = file["spectrometer/frequency"][()]
        file["spectrometer/frequency"][:] = ghz[:, :1] + 1.25 * (ghz - ghz[:, :1])

    weight = damaged(widen, "bands.width_ghz=0.5").scans[0].weight[0]
    assert np.all(weight[[7, 8]] > 1.4 * weight[[6, 9]])  # 29.5 to 30.5 GHz is seen twice


@pytest.mark.parametrize("damage", [setting(STATUS, np.s_[:], 0), deleting(STATUS)])
def test_without_the_tracker_the_features_mark_the_scans(damaged, clean, damage):
    assert damaged(damage).status["feed_hours"] >= clean.status["feed_hours"]


def test_optional_masks(damaged):
    options = ["flagging.aliased_share=0.125", "flagging.trim_start_seconds=2", "flagging.turnaround_samples=25"]
    scan = damaged(lambda _: None, *options).scans[0]
    assert np.flatnonzero(scan.channel_flags[0, 0] == ChannelFlag.ALIASED).tolist() == list(range(112, 128))
    assert np.flatnonzero(scan.flags[0, 0] & SampleFlag.TRIMMED).tolist() == list(range(100))
    turns = np.flatnonzero(np.diff(np.sign(np.diff(scan.az_deg[0, ::10])))) * 10 + 10
    assert np.all(scan.flags[0, 0, turns] & SampleFlag.TURNAROUND)
    assert np.sum((scan.flags[0, 0] & SampleFlag.TURNAROUND) > 0) == pytest.approx(51 * turns.size, abs=51)


def editing(damage):
    def edit(path):
        with h5py.File(path, "r+") as file:
            damage(file)

    return edit


def no_vane(file):
    for name in ("spectrometer/features", "hk/array/frame/features"):
        file[name][:] &= ~VANE_BIT


def huge(**options):
    return editing(lambda file: (file.__delitem__(TOD), file.create_dataset(TOD, dtype="f4", **options)))


UNUSABLE = {
    "is empty": lambda path: path.write_bytes(b""),
    "is truncated": lambda path: path.write_bytes(path.read_bytes()[:50000]),
    "is not HDF5": lambda path: path.write_text("404"),
    "no vane event": editing(no_vane),
    "no scan": editing(setting(STATUS, np.s_[:], 7)),
    "spectrometer/tod": editing(deleting(TOD)),
    "only 20 samples": editing(lambda file: keep_samples(file, np.s_[:20])),
    "MJD as float32": editing(lambda file: put(file, "spectrometer/MJD", file["spectrometer/MJD"][()].astype("f4"))),
    "through float32": editing(
        lambda f: put(f, "spectrometer/MJD", f["spectrometer/MJD"][()].astype("f4").astype("f8"))
    ),
    "spectrometer/frequency": editing(setting("spectrometer/frequency", np.s_[0, 3], np.nan)),
    "limits are 1 to 16384": huge(shape=(3, 4, 10**6, 10**6), chunks=(1, 1, 10, 10)),
    "limits are 1 to 5000000": huge(shape=(3, 4, 128, 10**11), chunks=(1, 1, 10, 10)),
    "has chunks of": huge(shape=(3, 4, 128, 10**6), chunks=(1, 4, 128, 10**6), compression=1),
}


@pytest.mark.parametrize("words", UNUSABLE)
def test_an_unusable_file_is_skipped_by_name(simulation, tmp_path, words):
    job, (path,) = copy_of(simulation, tmp_path)
    bad = shutil.copy(path, path.with_name("comap-0000007-2021-01-01-000000.hd5"))
    UNUSABLE[words](bad)
    status = reduce(job).status
    (failure,) = status["failures"]
    assert (failure["file"], failure["obsid"], failure["scan"], failure["feed"]) == (str(bad), 7, None, None)
    assert words in failure["reason"]
    assert status["units"]["done"] == 4
    path.unlink()
    with pytest.raises(HpcsepError, match="no usable data") as caught:
        reduce(job)
    assert caught.value.exit_status == 1


@pytest.mark.parametrize("pattern", ["lissajous", "raster", "constant-elevation"])
@pytest.mark.parametrize("line_k", [0, 2])
def test_bright_sky_is_not_flagged(tmp_path, pattern, line_k):
    sources = [{"peak_k": 20}, {"peak_k": 20, "size_arcmin": 20}, {"peak_k": line_k, "line_ghz": 29.1}]
    settings = {"pattern": pattern, "vane_error": 1, "speed_deg_per_s": 0.5, "channels": 256, "feeds": [1]}
    simulation = simulate(tmp_path, sources=sources, science="lim" if line_k else "galactic", **settings)
    result = reduce(simulation.job, "pca.enabled=false")
    assert list(result.status["lost_feed_hours"]) == ["fixed cut"]
    assert max(scan.continuum_k.max() for scan in result.scans) > 15
