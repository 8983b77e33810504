"""Fitting each feed's prior on a bounded, repeatable sample of its scans, and freezing it for later runs."""

from contextlib import suppress

from hpcsep.io.priors import StoredPrior, read_priors, write_priors
from hpcsep.model.observation import ScanSpan
from hpcsep.model.provenance import digest
from hpcsep.model.work import Work
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.queue import deal, deal_and_collect
from hpcsep.parallel.team import Team
from hpcsep.pipeline.reduction.schedule import summarising_tasks
from hpcsep.pipeline.reduction.worker import Worker
from hpcsep.reduction.solution import FIT_ERRORS, as_stored, fittable
from hpcsep.separation.prior_fit import fit_prior
from hpcsep.store.priors import frozen_path, keep_copy

_SCANS_PER_OBSERVATION = 2  # at least, so that each observation's leak is known well enough

Sample = list[tuple[Work, list[ScanSpan]]]


def draw_sample(candidates: list[Work], feed: int, n_scans: int) -> Sample:
    """Choose up to `n_scans` scans on which to fit a feed's prior, and return them grouped by observation.

    The longest scans of each observation are taken, in an order of observations that depends on their obsids alone.
    """
    having = sorted((w for w in candidates if feed in w.feeds), key=lambda w: (digest(w.observation.obsid), w.key))
    each, sample = max(-(-n_scans // max(len(having), 1)), _SCANS_PER_OBSERVATION), []
    for work in having:
        if n_scans <= 0:
            break
        longest = sorted(work.scans, key=lambda scan: -scan.n_samples)[: min(each, n_scans)]
        sample.append((work, sorted(longest, key=lambda scan: scan.number)))
        n_scans -= len(longest)
    return sample


def _fit(worker: Worker, feed: int, sample: Sample, added: bool) -> StoredPrior | None:
    observations = [worker.spectra(work, feed, scans) for work, scans in sample]
    self_calibrate, prior = worker.job.separation.self_calibrate, None
    # A feed that is left without a prior has one fitted on each of its files, with a note.
    with worker.usage.step("priors"), suppress(*FIT_ERRORS):
        try:
            prior = fit_prior(observations, self_calibrate=self_calibrate)
        except FIT_ERRORS:
            observations = [fittable(each, self_calibrate) for each in observations]
            prior = fit_prior(observations, self_calibrate=self_calibrate)
    return as_stored(prior, sum(map(len, observations)), added) if prior else None


def freeze_priors(worker: Worker, candidates: list[Work], team: Team, progress: Progress, *, refit: bool) -> None:
    """Fit and store a prior for each feed of `candidates` that has none stored, or with `refit` for all of them.

    All ranks must call this together.
    """
    path = frozen_path(worker.job)
    frozen = team.on_root(lambda: read_priors(path) if path.exists() and not refit else None)
    feeds = sorted({feed for work in candidates for feed in work.feeds} - set(frozen or ()))
    if not team.broadcast(feeds):
        return
    samples = {feed: draw_sample(candidates, feed, worker.job.separation.prior_scans) for feed in feeds}
    wanted = [(work, feed, scans) for feed, sample in samples.items() for work, scans in sample]
    tasks = summarising_tasks(sorted(wanted, key=lambda each: (-each[0].raw_bytes, each[0].path)), team.size)
    with progress.counting("Reading units for the gain priors", sum(len(task.scans) for task in tasks)) as advance:
        deal(team, tasks, worker.carry_out, lambda task, _: advance(len(task.scans)))
    fitted = deal_and_collect(team, samples.items(), lambda item: _fit(worker, *item, frozen is not None))
    found = {feed: prior for feed, prior in zip(feeds, fitted, strict=True) if prior}

    def freeze() -> None:
        if found and refit and (copy := keep_copy(worker.job)):
            progress.say(f'The earlier priors are kept. separation.prior = "{copy}" returns to them and their Level 2.')
        if found and frozen is not None:
            write_priors(path, found | read_priors(path))
        elif found:
            write_priors(path, found, replace=refit)
        keep_copy(worker.job)

    team.on_root(freeze)
