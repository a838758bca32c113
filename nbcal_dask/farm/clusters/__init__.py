"""Where runs are done: this machine, a batch queue, or a Dask cluster that is already running."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from distributed import Client

    from nbcal_dask.farm.clusters.pool import Pool
    from nbcal_dask.study.schema import Study


def check_cluster(study: Study) -> None:
    """Raise `InputError` for any mistake in the cluster block that shows without starting it."""
    if study.cluster.is_batch:
        from nbcal_dask.farm.clusters.network import warn_of_loopback
        from nbcal_dask.farm.clusters.scripts import check_batch

        check_batch(study)
        warn_of_loopback(study)
    elif study.cluster.kind == "local":
        from nbcal_dask.farm.clusters.sizing import check_local

        check_local(study)


def slots_asked(study: Study) -> int:
    """As far as the cluster block says: a cluster that is already running may have any number."""
    if study.cluster.is_batch:
        from nbcal_dask.farm.clusters.scripts import total_slots

        return total_slots(study)
    from nbcal_dask.farm.clusters.sizing import local_slots

    return local_slots(study) if study.cluster.kind == "local" else study.cluster.slots or 1


@contextmanager
def open_pool(
    study: Study, client: Client | None = None, check: Callable[[], None] = lambda: None
) -> Iterator[Pool]:
    """The study's cluster, or the caller's own. Whatever this starts, it also ends.

    `check` may raise before any job is submitted. Local workers do their imports meanwhile.
    """
    if client is None and study.cluster.kind == "local":
        from nbcal_dask.farm.clusters.local_launcher import Launcher

        with closing(Launcher(study)) as launcher:
            check()
            from nbcal_dask.farm.clusters.local import local_pool

            with local_pool(study, launcher) as pool:
                yield pool
        return
    check()
    if client is None and study.cluster.is_batch:
        from nbcal_dask.farm.clusters.batch import batch_pool

        with batch_pool(study) as jobs:
            yield jobs
    else:
        from nbcal_dask.farm.clusters.existing import existing_pool

        with existing_pool(study, client) as existing:
            yield existing
