"""Keeps the modules and names of earlier releases importable, wherever they now live.

To move or rename something public, add one line to a table here. All names are relative to `hpcsep`. Nothing that the
tables name is imported until a program asks for it by its old name.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

# A released module, and the modules that now hold its names, in the order of search. The module itself may still exist.
MOVED = {
    "calibration.channels": "instruments.comap.feed instruments.comap.telescope",
    "calibration.flux": "analysis.source_fit",
    "calibration.thermometers": "instruments.comap.thermometers",
    "calibration.timeline": "instruments.comap.features",
    "calibration.tsys": "instruments.comap.telescope",
    "cli.console": "api.console",
    "io.calibration_database": "instruments.comap.database",
    "io.level1": "instruments.comap.level1 instruments.limits",
    "io.level1_power": "instruments.comap.power",
    "io.level1_writer": "instruments.comap.writer",
    "io.manchester_map": "instruments.comap.manchester_map",
    "io.oslo_cube": "instruments.comap.oslo_cube",
    "io.runlist": "instruments.comap.runlist",
    "job.mapping": "job.map_settings",
    "job.reduction": "job.reduce_settings",
    "mapmaking.spectra": "analysis.spectra",
    "mapmaking.spectra.binning": "analysis.spectra.binning",
    "mapmaking.spectra.cross": "analysis.spectra.cross",
    "mapmaking.spectra.rings": "analysis.spectra.rings",
    "mapmaking.spectra.transfer": "analysis.spectra.transfer",
    "mapmaking.spectral_index": "analysis.spectral_index",
    "model.calibrators": "numerics.calibrators",
    "model.site": "instruments.comap.telescope model.constants",
    "numerics.sky": "numerics.astrometry",
    "pipeline.catalogue": "store.catalogue",
    "pipeline.corrections": "analysis.corrections",
    "pipeline.crossing": "analysis.crossing pipeline.transfer",
    "pipeline.flat_map": "analysis.flat_map",
    "pipeline.flux_calibration.measuring": "analysis.flux pipeline.flux_calibration",
    "pipeline.flux_calibration.results": "analysis.flux",
    "pipeline.flux_calibration.stage": "pipeline.flux_calibration",
    "pipeline.frozen_priors": "store.priors",
    "pipeline.injected_sky": "analysis.injected_sky",
    "pipeline.inspection": "report.inspection",
    "pipeline.inspection.files": "report.inspection.files",
    "pipeline.inspection.lines": "report.inspection.lines model.formatting",
    "pipeline.inspection.raw": "report.inspection.raw",
    "pipeline.inspection.reduced": "report.inspection.reduced",
    "pipeline.inspection.skymap": "report.inspection.skymap",
    "pipeline.lease": "store.lease",
    "pipeline.mapping.catalogue": "pipeline.mapping.unit_table",
    "pipeline.mapping.checkpoint": "store.checkpoints",
    "pipeline.mapping.state": "store.maps",
    "pipeline.planning": "cluster.allocation cluster.plan cluster.wording",
    "pipeline.planning.allocation": "cluster.allocation",
    "pipeline.planning.costs": "cluster.costs",
    "pipeline.planning.plan": "cluster.plan",
    "pipeline.planning.wording": "cluster.wording",
    "pipeline.progress": "parallel.progress",
    "pipeline.provenance": "model.provenance",
    "pipeline.reduction.cleaning": "reduction.cleaning",
    "pipeline.reduction.feed": "reduction.feed",
    "pipeline.reduction.injection": "simulation.injection",
    "pipeline.reduction.losses": "reduction.losses",
    "pipeline.reduction.modes": "reduction.filters",
    "pipeline.reduction.part": "reduction.condensed",
    "pipeline.reduction.samples": "reduction.samples",
    "pipeline.reduction.scan": "reduction.scan",
    "pipeline.reduction.sideband": "reduction.sideband",
    "pipeline.reduction.solution": "reduction.solution",
    "pipeline.reduction.unit": "reduction.unit",
    "pipeline.store": "store.folder store.recipe store.ledger io.stamps",
    "pipeline.tidying": "store.folder",
    "pipeline.submitting": "cluster.sbatch cluster.plan",
    "pipeline.submitting.sbatch": "cluster.sbatch",
    "pipeline.submitting.scripts": "cluster.sbatch",
    "pipeline.submitting.sizing": "cluster.plan",
    "pipeline.transfer_tables": "analysis.transfer_tables",
    "pipeline.usage": "store.usage",
    "separation.templates": "separation.shapes",
    "report.hours": "pipeline.hour_balance",
    "report.style": "model.formatting",
    "report.text": "model.formatting",
    "studies.figures": "report.figures",
    "studies.scaling": "cluster.scaling",
    "studies.scaling_figure": "report.scaling_figure",
    "studies.signal_figures": "report.signal_figures",
}

# A released name, and what it is now called, as `module:name`.
RENAMED = {
    "calibration.vane.band_power": "calibration.vane:total_power",
    "io.fits_maps.SkyMap": "io.map_reader:SkyMap",
    "io.fits_maps.read_map": "io.map_reader:read_map",
    "job.mapping.Destriper": "job.map_settings:DestriperSettings",
    "job.reduction.Calibration": "job.reduce_settings:CalibrationSettings",
    "job.reduction.Instrument": "job.reduce_settings:InstrumentSettings",
    "job.reduction.Separation": "job.reduce_settings:SeparationSettings",
    "mapmaking.ground.is_present": "_released_code:is_present",
    "mapmaking.ground.prior_variance": "_released_code:prior_variance",
    "mapmaking.templates.Templates": "_released_code:Templates",
    "mapmaking.templates.airmass_template": "mapmaking.streams:relative_airmass",
    "mapmaking.templates.azimuth_bins": "mapmaking.streams:azimuth_bins",
    "mapmaking.templates.ground_basis": "mapmaking.ground:ground_basis",
    "mapmaking.templates.AZIMUTH_BINS": "mapmaking.streams:AZIMUTH_BINS",
    "mapmaking.templates.MIN_ELEVATION_RANGE_DEG": "mapmaking.streams:_MIN_ELEVATION_RANGE_DEG",
    "model.site.HEIGHT_M": "instruments.comap.telescope:SITE.height_m",
    "model.site.LATITUDE_DEG": "instruments.comap.telescope:SITE.latitude_deg",
    "model.site.LONGITUDE_DEG": "instruments.comap.telescope:SITE.longitude_deg",
    "pipeline.mapping.catalogue.Catalogue": "pipeline.mapping.unit_table:UnitTable",
    "pipeline.mapping.catalogue.MAX_SIDEBANDS": "mapmaking.streams:FLAG_BITS",
    "pipeline.mapping.geometry.pixel_counts": "_released_code:pixel_counts",
    "pipeline.mapping.selection.Selection": "pipeline.mapping.selection:MappedUnits",
    "pipeline.reduction.cleaning.fit_terms": "_released_code:fit_terms",
    "pipeline.reduction.cleaning.model_series": "_released_code:model_series",
    "pipeline.reduction.modes.remove_standing_waves": "_released_code:remove_standing_waves",
    "pipeline.reduction.part.Part": "reduction.condensed:CondensedUnit",
    "pipeline.reduction.part.Streams": "reduction.condensed:UnitSeries",
    "pipeline.reduction.part.read_part": "reduction.condensed:read_condensed",
    "pipeline.reduction.part.write_part": "reduction.condensed:write_condensed",
    "report.hours.Row": "pipeline.hour_balance:HourRow",
    "report.spectra.Spectra": "report.spectra:SampledSpectra",
    "separation.templates.Templates": "separation.shapes:SpectralShapes",
    "studies.paper.atmosphere.Trial": "studies.paper.atmosphere:AtmosphereTrial",
    "studies.paper.bench.Field": "studies.paper.bench:SimulatedField",
    "studies.paper.cmb.Trial": "studies.paper.cmb:CmbTrial",
    "studies.paper.noise.Trial": "studies.paper.noise:NoiseTrial",
    "studies.paper.table_one.Trial": "studies.paper.table_one:TableOneTrial",
    "studies.paper.weather.Trial": "studies.paper.weather:WeatherTrial",
}

# Released modules that knew one telescope. What they hand out gets COMAP's site wherever it now takes a `site`.
AT_COMAP = {"numerics.sky", "pipeline.corrections"}

_PREFIX = "hpcsep."
_PACKAGES = {name.rpartition(".")[0] for name in MOVED}
_SERVED = {*MOVED, *_PACKAGES, *(name.rpartition(".")[0] for name in RENAMED)}


def _homes(module: str) -> list[ModuleType]:
    return [import_module(_PREFIX + home) for home in MOVED.get(module, "").split()]


def _find(module: str, name: str) -> Any:
    if (path := f"{module}.{name}") in RENAMED:
        from pkgutil import resolve_name

        return resolve_name(_PREFIX + RENAMED[path])
    if path in MOVED:
        return import_module(_PREFIX + path)
    if not name.startswith("__"):
        for home in _homes(module):
            if hasattr(home, name):
                return _at_comap(getattr(home, name)) if module in AT_COMAP else getattr(home, name)
    raise AttributeError(f"module {_PREFIX + module!r} has no attribute {name!r}")


def _at_comap(found: Any) -> Any:
    """Wrap a function, or the methods of a class, so that `site` is COMAP's unless it is given."""
    import functools
    import inspect

    if inspect.isclass(found):
        methods = {name: _at_comap(each) for name, each in vars(found).items() if inspect.isfunction(each)}
        changed = {name: each for name, each in methods.items() if each is not vars(found)[name]}
        return type(found.__name__, (found,), changed) if changed else found
    if (
        not inspect.isfunction(inspect.unwrap(found))
        or "site" not in (signature := inspect.signature(found)).parameters
    ):
        return found
    site = import_module(_PREFIX + "instruments.comap.telescope").SITE

    @functools.wraps(found)
    def at_comap(*values: Any, **named: Any) -> Any:
        given = "site" in signature.bind_partial(*values, **named).arguments
        return found(*values, **named) if given else found(*values, **named, site=site)

    return at_comap


class _StayingModule(ModuleType):
    """A module that looks up in the tables whatever it lacks."""

    def __getattr__(self, name: str) -> Any:
        return _find(self.__name__.removeprefix(_PREFIX), name)


class _GoneModule(_StayingModule):
    """Stands in for a module that no longer exists."""

    def __dir__(self) -> list[str]:
        module = self.__name__.removeprefix(_PREFIX)
        renamed = {name for owner, _, name in (path.rpartition(".") for path in RENAMED) if owner == module}
        return sorted(renamed.union(*map(vars, _homes(module))))

    def __getattr__(self, name: str) -> Any:
        if name == "__all__":
            return [each for each in dir(self) if not each.startswith("_")]
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        # A program that changes a constant means the one that the code reads.
        is_own = name.startswith("__") or isinstance(value, _StayingModule)
        homes = [] if is_own else _homes(self.__name__.removeprefix(_PREFIX))
        if home := next((home for home in homes if name in vars(home)), None):
            vars(self).setdefault("_replaced", {}).setdefault(name, vars(home)[name])
        vars(home or self)[name] = value

    def __delattr__(self, name: str) -> None:
        # This is how unittest.mock and pytest undo such a change.
        if name in vars(self).get("_replaced", ()):
            setattr(self, name, vars(self)["_replaced"][name])
        else:
            super().__delattr__(name)


class _Loader:
    """Loads a module as usual, if it still exists, but as one of the two classes above."""

    def __init__(self, usual: Any) -> None:
        self._usual = usual

    def __getattr__(self, name: str) -> Any:
        return getattr(self._usual, name)

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return (_StayingModule if self._usual else _GoneModule)(spec.name)

    def exec_module(self, module: Any) -> None:
        if module.__name__.removeprefix(_PREFIX) in _PACKAGES:
            vars(module).setdefault("__path__", [])  # Python looks for submodules only in what has a path.
        if self._usual:
            module.__loader__ = module.__spec__.loader = self._usual
            self._usual.exec_module(module)


class _Finder:
    @staticmethod
    def find_spec(name: str, path: Any = None, _target: Any = None) -> ModuleSpec | None:
        if not name.startswith(_PREFIX) or name.removeprefix(_PREFIX) not in _SERVED:
            return None
        spec = PathFinder.find_spec(name, path)
        if spec is None or spec.loader is None:  # A folder that holds only a stale __pycache__ has no loader.
            spec = ModuleSpec(name, None)
        spec.loader = _Loader(spec.loader)  # type: ignore[assignment]
        return spec


def install() -> None:
    """Have Python's imports consult the tables."""
    sys.meta_path.insert(0, _Finder)
