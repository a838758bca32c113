"""How many runs go into one task. Pure policy: it is told the times, and reads no clock."""

from itertools import pairwise

SLOW_RUN = 0.1
"""Seconds from which a run is worth a task, and a synced write, of its own."""
_LEAST_CALL = 0.05
"""Seconds: a few times what a task costs."""
_GROWTH = 16
_TASKS_TO_FORGET = 32


class BatchSizer:
    """A task costs about 10 ms, so quick runs go in batches. Slow ones go alone, so that none waits."""

    def __init__(self, vectorized: bool) -> None:
        self._vectorized = vectorized
        self._seconds_per_run = 0.0
        self._largest = 0
        self._tasks_since_slow = _TASKS_TO_FORGET
        self._cost_by_size: dict[int, float] = {}

    def observe(self, runs: int, seconds: float, longest: float) -> None:
        """Learn from a task that did so many runs in so many seconds."""
        cost, before = max(seconds, 1e-9) / runs, self._seconds_per_run
        # Quick to believe that runs are dearer, slower to believe that they are cheaper.
        doubted = cost < before and not self._vectorized
        self._seconds_per_run = (cost * before) ** 0.5 if doubted else cost
        self._largest = max(self._largest, runs)
        self._tasks_since_slow = 0 if longest >= SLOW_RUN else self._tasks_since_slow + 1
        self._cost_by_size[1 << (runs.bit_length() - 1)] = cost

    def task_seconds(self, slots: int) -> float:
        """What a batch should last, so that one driver can feed all the slots."""
        return max(0.5, slots / 100)

    def expected_seconds(self, runs: int) -> float:
        return runs * self._seconds_per_run

    def batch_size(self, slots: int) -> int:
        if not self._largest:
            return 1
        fitting = min(int(self.task_seconds(slots) / self._seconds_per_run), _GROWTH * self._largest)
        if self._vectorized:
            return max(fitting, self._size_that_repays_a_call())
        return max(fitting, 1) if self._tasks_since_slow >= _TASKS_TO_FORGET else 1

    def least_batch(self) -> int:
        """The last runs are shared among the slots, but a vectorised call is not split below this."""
        return int(_LEAST_CALL / self._seconds_per_run) if self._vectorized and self._largest else 0

    def _size_that_repays_a_call(self) -> int:
        """A vectorised model may take seconds a call, whatever its size: grow while runs get much cheaper."""
        sizes = sorted(self._cost_by_size)
        repaying = sizes[0]
        for smaller, larger in pairwise(sizes):
            if self._cost_by_size[larger] < 0.7 * self._cost_by_size[smaller]:
                repaying = larger
            else:
                return repaying
        return 2 * repaying
