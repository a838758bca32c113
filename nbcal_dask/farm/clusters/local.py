"""Workers on this machine, on loopback."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

from distributed import Client

from nbcal_dask.errors import NbcalError
from nbcal_dask.farm.clusters import sizing
from nbcal_dask.farm.clusters.keys import new_key
from nbcal_dask.farm.clusters.local_launcher import Launcher
from nbcal_dask.farm.clusters.logs import tail
from nbcal_dask.farm.clusters.scheduler import OwnPool, start_scheduler

if TYPE_CHECKING:
    from nbcal_dask.study.schema import Study

_START_SECONDS = 300


class LocalPool(OwnPool):
    def __init__(self, client: Client, study: Study, key: dict[str, str], launcher: Launcher) -> None:
        super().__init__(client)
        self._study, self._key, self._launcher = study, key, launcher

    def want(self, tasks: int) -> None:
        """An idle local worker costs nothing."""

    def poll(self) -> str | None:
        if self._launcher.process.poll() is not None:
            self._launcher.close()
            self._launcher = Launcher(self._study)
            self.connect()
        self.slots()
        return None

    def connect(self) -> None:
        self._launcher.send_connection_info(self.scheduler.address, self._key)
        slots = sizing.local_slots(self._study)
        deadline = time.monotonic() + _START_SECONDS
        while self.slots() < slots:
            status = self._launcher.process.poll()
            if status is not None and status < 0:
                return  # Killed from outside, which `poll` repairs.
            if status is not None or time.monotonic() > deadline:
                raise NbcalError(f"The workers did not start.\n{tail(self._launcher.log)}")
            time.sleep(0.005)

    def close(self) -> None:
        self._launcher.close()


@contextmanager
def local_pool(study: Study, launcher: Launcher) -> Iterator[LocalPool]:
    with ExitStack() as stack:
        # Loopback is open to every user of the machine, so it needs TLS too.
        key = new_key()
        scheduler = start_scheduler("127.0.0.1", key, study.cluster.dashboard, study.where("cluster"))
        pool = LocalPool(stack.enter_context(scheduler), study, key, launcher)
        stack.callback(pool.close)
        pool.connect()
        yield pool
