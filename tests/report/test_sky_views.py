import numpy as np
import pytest
from astropy.wcs import WCS

from hpcsep.io.fits_maps import Axes, Layer, write_map
from hpcsep.io.map_reader import read_map
from hpcsep.io.map_summary import read_summary
from hpcsep.mapmaking.grid import FlatGrid, HealpixGrid
from hpcsep.report import sky_views
from hpcsep.report.sky_frame import Projection, SkyFrame
from tests.report.large import write_noise, write_planes
from tests.report.reporting import levels

GRIDS = [
    FlatGrid("icrs", "tan", (0.2, 66.5), 2.0, (90, 121), (50.0, 40.5)),
    FlatGrid("icrs", "tan", (40.0, -88.0), 2.0, (60, 60), (29.5, 29.5)),
    FlatGrid("icrs", "car", (170.0, 52.5), 2.0, (120, 120), (59.5, 59.5)),
    FlatGrid("galactic", "car", (90.0, 0.0), 1.0, (721, 10801), (5400.0, 360.0)),
]


def degrees(tick):
    return float(tick.label.rstrip("°").replace("−", "-"))


@pytest.mark.parametrize("grid", GRIDS)
def test_the_axes_agree_with_astropy(grid):
    frame = SkyFrame(Projection.of(grid.header()), range(3, grid.shape[0]), range(5, grid.shape[1]), False)
    for axis in (0, 1):
        ticks = frame.ticks(axis, 5)
        share = np.array([tick.percent for tick in ticks]) / 100
        x, y = 4.5 + frame.shape[1] * share * (axis == 0), 2.5 + frame.shape[0] * share * (axis == 1)
        error = WCS(grid.header()).wcs_pix2world(x, y, 0)[axis] - [degrees(tick) for tick in ticks]
        assert len(ticks) >= 2 and np.abs((error + 180) % 360 - 180).max() < 1e-4


@pytest.mark.parametrize(
    "grid",
    [FlatGrid("galactic", "car", (0.0, 2.0), 2.0, (200, 300), (149.5, 99.5)), HealpixGrid("galactic", 2048, (0, 2))],
)
def test_a_source_is_drawn_at_its_coordinates(grid, tmp_path):
    lon, lat = (each.ravel() for each in np.mgrid[-0.5:0.7:0.005, 1.5:2.4:0.005])
    pixels, first = np.unique(grid.locate(lon, lat)[0], return_index=True)
    kelvin = np.exp(-((lon[first] - 0.4) ** 2 + (lat[first] - 2.2) ** 2) / 0.004)
    plane = np.rec.fromarrays([pixels, kelvin, 1e4 + 0 * kelvin, 1 + 0 * pixels], names="pixel,map,weight,hits")
    layers = [Layer("MAP", "K", np.nan), Layer("WEIGHT", "K-2"), Layer("HITS", "count", dtype=">i4")]
    axes = Axes(grid.header(), getattr(grid, "shape", None), [27.0, 29.0], 2.0)
    write_map(tmp_path / "map.fits", axes, layers, lambda: [plane[:0], plane], {})

    view = sky_views.map_view(tmp_path / "map.fits")
    assert (view.first, view.labels[1]) == (1, "Plane 2 of 2: 28–30 GHz")
    assert view.frame.axis_names[0] == "Galactic longitude" and view.frame.aspect == pytest.approx(1.33, abs=0.1)
    assert view.peaks[0] is None and (view.peaks[1].lon_deg, view.peaks[1].lat_deg) == pytest.approx(
        (0.4, 2.2), abs=0.03
    )
    image = levels(view.panels[0].images[1])
    for axis, expected in enumerate((0.4, 2.2)):
        percent = 100 * (np.nonzero(image >= image.max() - 8)[1 - axis].mean() + 0.5) / image.shape[1 - axis]
        ticks = view.frame.ticks(axis, 5)
        line = np.polyfit([tick.percent for tick in ticks], [(degrees(tick) + 180) % 360 - 180 for tick in ticks], 1)
        assert np.polyval(line, percent) == pytest.approx(expected, abs=0.02)
        marked = 100 * ((view.peaks[1].x, view.peaks[1].y)[axis] + 0.5) / image.shape[1 - axis]
        assert marked == pytest.approx(percent, abs=3)


@pytest.mark.parametrize("grid", GRIDS)
def test_the_grid_follows_its_coordinates(grid):
    frame = SkyFrame(Projection.of(grid.header()), range(3, grid.shape[0]), range(5, grid.shape[1]), False)
    for axis in (0, 1):
        tick = frame.ticks(axis, 5)[1]
        right, down = np.array([point.split(",") for point in frame.grid_line(axis, tick.degrees).split()], float).T
        x, y = 4.5 + frame.shape[1] * right / 100, 2.5 + frame.shape[0] * (1 - down / 100)
        error = WCS(grid.header()).wcs_pix2world(x, y, 0)[axis] - degrees(tick)
        assert np.abs((error + 180) % 360 - 180).max() < 2e-3 and max(np.ptp(right), np.ptp(down)) > 50


def test_the_scale_reaches_a_source_and_ignores_a_noisy_rim(tmp_path):
    grid, rng = GRIDS[0], np.random.default_rng(0)
    error_k = np.where(np.arange(grid.n_pixels) < 200, 0.2, 0.007)
    kelvin = rng.normal(0, error_k)
    kelvin[5000] = 0.141
    write_planes(tmp_path / "map.fits", grid, [kelvin, rng.normal(0, error_k)], error_k)
    view = sky_views.map_view(tmp_path / "map.fits")
    source, noise = view.peaks
    assert kelvin.max() > 0.3 and (source.value, source.error) == pytest.approx((141, 7))
    assert (source.lon_deg, source.lat_deg) == pytest.approx(
        WCS(grid.header()).wcs_pix2world([divmod(5000, 121)[::-1]], 0)[0]
    )
    assert source.is_significant and not noise.is_significant
    assert view.panels[0].ticks[-1].label == "≥ 141" and view.panels[0].ticks[0].label.startswith("≤ −2")


@pytest.mark.slow
def test_the_colours_stand_for_the_maps_values(troubled):
    path = troubled.path.parent.parent / "maps" / "continuum.fits"
    view, sky = sky_views.map_view(path), read_map(path)
    for panel, values in zip(view.panels, (1e3 * sky.map, 1e-6 * sky.weight, sky.hits), strict=True):
        image, seen = levels(panel.images[2]), sky.hits[2] > 0
        assert np.array_equal(image > 0, seen)
        assert (image[seen] - 1) / 126 == pytest.approx(panel.scale.share(values[2][seen]).clip(0, 1), abs=0.005)


@pytest.mark.slow
def test_the_null_map_holds_noise_and_not_the_sky(troubled):
    directory = troubled.path.parent.parent
    maps = sky_views.map_view(directory / "maps" / "continuum.fits")
    null, sky = (
        levels(v.panels[0].images[1])
        for v in (sky_views.null_view(directory, read_summary(directory), maps.frame), maps)
    )
    sigmas = (null[null > 0] - 64.0) * 4 / 63
    assert 0.7 < sigmas.std() < 1.6 and abs(np.corrcoef(sigmas, sky[null > 0])[0, 1]) < 0.3


def test_a_large_cube_is_binned_to_its_budget(tmp_path, monkeypatch):
    for name, value in {"_MAP_PIXELS": 20_000, "_COVERAGE_PIXELS": 5000, "_MOST_PLANES": 4}.items():
        monkeypatch.setattr(sky_views, name, value)
    write_noise(tmp_path / "cube.fits", FlatGrid("icrs", "tan", (10.0, 0.0), 2.0, (101, 151), (75.0, 50.0)), 7)
    view = sky_views.map_view(tmp_path / "cube.fits")
    assert view.labels[0].startswith("Planes 1–2 of 7") and view.labels[3].startswith("Plane 7 of 7")
    assert [levels(panel.images[0]).shape for panel in view.panels] == [(51, 76), (26, 38), (26, 38)]
    assert view.panels[0].stretch == pytest.approx((152 / 151, 102 / 101))
