"""The order of `reduce`'s tasks: each observation is summarised, solved, finished scan by scan, and closed."""

from collections import defaultdict
from collections.abc import Callable, Iterator

from hpcsep.model.observation import ScanSpan
from hpcsep.model.records import ScanRecord
from hpcsep.model.work import Work
from hpcsep.pipeline.reduction.worker import Close, Finish, Solve, Summarise, Task
from hpcsep.store.folder import Store

_TASKS_PER_RANK = 2  # with fewer, some ranks would idle at the end
_MOST_SCANS_PER_TASK = 16  # so that a stop signal is obeyed within a minute or so


def summarising_tasks(wanted: list[tuple[Work, int, list[ScanSpan]]], n_ranks: int) -> list[Summarise]:
    """Divide the `wanted` scans, given as (observation, feed, scans), into tasks for `n_ranks` ranks.

    A task is up to 16 scans of one feed, and fewer where that is needed to keep every rank busy.
    """
    n_units = sum(len(scans) for _, _, scans in wanted)
    longest = min(max(n_units // (_TASKS_PER_RANK * n_ranks), 1), _MOST_SCANS_PER_TASK)
    longest = _MOST_SCANS_PER_TASK if n_ranks == 1 else longest
    tasks = []
    for work, feed, scans in wanted:
        n_tasks = -(-len(scans) // longest)
        cuts = [index * len(scans) // max(n_tasks, 1) for index in range(n_tasks + 1)]
        tasks += [Summarise(work, feed, scans[cuts[index] : cuts[index + 1]]) for index in range(n_tasks)]
    return tasks


class Schedule:
    """Decides which tasks are ready. It lives on rank 0, and holds only the observations that are under way.

    `advance` is called with the number of units in each scan that is finished.
    """

    def __init__(self, store: Store, advance: Callable[[int], None]) -> None:
        self._store, self._advance = store, advance
        self._unsummarised: dict[str, int] = defaultdict(int)
        self._records: dict[str, list[ScanRecord]] = defaultdict(list)

    def _unread_scans(self, work: Work) -> list[ScanSpan]:
        """Finished scans are read again only if the solution that they share with the rest has gone."""
        finished = self._store.level2_bytes(work)
        unfinished = [
            scan
            for scan in work.scans
            if not finished or scan.number in work.redo or self._store.level2(work, scan).name not in finished
        ]
        return unfinished if not unfinished or self._store.solution(work).exists() else work.scans

    def first_tasks(self, pending: list[Work], n_ranks: int) -> Iterator[Task]:
        """Yield the tasks of the pending observations that wait for no other task, the largest observations first."""
        wanted = []
        for work in sorted(pending, key=lambda work: -work.raw_bytes):
            if scans := self._unread_scans(work):
                wanted += [(work, feed, scans) for feed in work.feeds]
            else:
                yield from (Finish(work, scan) for scan in work.scans)
        for task in summarising_tasks(wanted, n_ranks):
            self._unsummarised[task.work.key] += 1
            yield task

    def follow_ups(self, task: Task, record: ScanRecord | None) -> list[Task]:
        """Return the tasks that become ready now that `task` is done. `record` is the result of a `Finish` task."""
        work = task.work
        if isinstance(task, Summarise):
            self._unsummarised[work.key] -= 1
            return [] if self._unsummarised[work.key] else [Solve(work)]
        if isinstance(task, Solve):
            return [Finish(work, scan) for scan in sorted(work.scans, key=lambda scan: -scan.n_samples)]
        if record:
            self._advance(len(work.feeds))
            self._records[work.key].append(record)
            if len(self._records[work.key]) == len(work.scans):
                return [Close(work, sorted(self._records.pop(work.key), key=lambda each: each.scan))]
        return []
