"""`nbcal calibrate` with its reductions on local workers, beside the same on the driver."""

import json
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks import whole_run
from benchmarks.timing import Row, gibibytes, power, run, seconds, times

# The driver alone: its workers are other processes.
_CALIBRATE = """\
import pathlib, resource, sys, time
from nbcal_dask import stages
stages.calibrate(sys.argv[1])
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
if sys.platform == "linux":  # There ru_maxrss includes the peak of the process that started this one.
    peak = 1024 * int(pathlib.Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
print(time.process_time(), peak)
"""


class Cost(NamedTuple):
    seconds: float
    peak_bytes: int
    driver_cpu_seconds: float
    driver_peak_bytes: float


def _calibrate(path: Path, study: dict[str, Any], where: str) -> tuple[Cost, dict[str, Any]]:
    path.write_text(json.dumps(study | {"cluster": {"calibrate_on": where}}))
    ended = run([sys.executable, "-c", _CALIBRATE, path])
    cpu, peak = map(float, ended.output.split())
    summary = json.loads((path.parent / "results" / "main" / "summary.json").read_bytes())
    return Cost(ended.seconds, ended.peak_bytes, cpu, peak), summary


def beside_driver(quick: bool) -> list[Row]:
    n, observations = (4_000_000, 10_000) if quick else (100_000_000, 1_000_000)
    study = whole_run.study(n, observations)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "study.yaml"
        path.write_text(json.dumps(study))
        run([sys.executable, "-m", "nbcal_dask", "evaluate", path])
        small, _ = _calibrate(path, whole_run.study(n // 10, observations), "workers")
        driver, expected = _calibrate(path, study, "driver")
        workers, found = _calibrate(path, study, "workers")
    assert found == expected, "The summaries differ: the times mean nothing."
    return [
        (
            f"calibrating {power(n)} runs with `calibrate_on: workers` ({_words(workers)})",
            f"on the driver ({_words(driver)}); {power(n // 10)} runs on workers ({_words(small)})",
            f"the same summary, with {times(driver.driver_cpu_seconds / workers.driver_cpu_seconds)} less "
            f"of the driver's CPU; {workers.driver_peak_bytes / small.driver_peak_bytes:.2f}× the driver's "
            "memory for 10× the runs",
        )
    ]


def _words(cost: Cost) -> str:
    return (
        f"{seconds(cost.seconds)}, {gibibytes(cost.peak_bytes)}; the driver's part "
        f"{seconds(cost.driver_cpu_seconds)} of CPU, {gibibytes(cost.driver_peak_bytes)}"
    )
