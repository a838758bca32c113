"""The driver's handle on a launcher on this machine. It can start before the driver imports `distributed`."""

import json
import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from nbcal_dask.farm.clusters import sizing
from nbcal_dask.farm.clusters.logs import log_directory
from nbcal_dask.study.schema import Study


class Launcher:
    """The process that forks the workers. It ends them when its standard input closes, as it does if we die.

    Dask's own nannies start through `multiprocessing`, which would run the user's script again in each.
    """

    def __init__(self, study: Study) -> None:
        sizing.check_local(study)
        slots = sizing.local_slots(study)
        self.log = log_directory(study) / "workers.log"
        command = [sys.executable, "-P", "-m", "nbcal_dask.farm.clusters.launcher", "--host", "127.0.0.1"]
        command += ["--slots", str(slots), "--processes", str(sizing.processes_for(study, slots))]
        with self.log.open("ab") as log:
            self.process = subprocess.Popen(
                command,
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                env=os.environ | sizing.thread_limits(study),
                # Ctrl-C is for the driver alone: a simulator that it ended would count as failed.
                start_new_session=True,
            )

    def send_connection_info(self, address: str, key: dict[str, str]) -> None:
        assert self.process.stdin is not None
        info = {
            "address": address,
            "key": key,
            "path": [str(Path(p).absolute()) for p in sys.path],
        }
        with suppress(BrokenPipeError):
            os.write(self.process.stdin.fileno(), json.dumps(info).encode() + b"\n")

    def close(self) -> None:
        assert self.process.stdin is not None
        self.process.stdin.close()
        try:
            self.process.wait(10)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()
