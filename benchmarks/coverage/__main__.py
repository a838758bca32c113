"""Print the coverage table of docs/accuracy.md."""

import argparse
import logging
import math
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

from benchmarks.coverage.trials import KINDS, Case, figures_of, trials
from nbcal_dask.farm.clusters.sizing import usable_cores

REPEATS = {
    Case("one dominant parameter", 1000, 20): 200,
    Case("one dominant parameter", 500, 1000): 200,
    Case("1 output, curved", 5000, 20): 200,
    Case("2 outputs, two modes", 2000, 20): 200,
    Case("2 outputs, two modes", 5000, 1000): 100,
    Case("2 outputs, curved", 5000, 200): 100,
    Case("2 outputs, near a curve", 5000, 50): 100,
    Case("3 outputs, correlation 0.9", 5000, 50): 200,
    Case("4 outputs, curved", 20_000, 20): 100,
    Case("4 outputs, curved", 10_000, 1000): 100,
    Case("4 outputs, one to one", 20_000, 2000): 40,
    Case("8 outputs", 5000, 20): 10,
    Case("8 outputs", 100_000, 1000): 20,
    Case("one dominant parameter", 500, 20, emulator=True): 40,
    Case("4 outputs, one to one", 500, 200, emulator=True): 20,
}


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--scale", type=float, default=1.0, help="A factor on the number of repeats.")
    options.add_argument("--processes", type=int, default=usable_cores())
    given = options.parse_args()
    repeats = [max(round(given.scale * count), 2) for count in REPEATS.values()]
    header = ["model", "runs", "observations", "repeats", "sound", *KINDS, "sd bias"]
    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    with ProcessPoolExecutor(given.processes, multiprocessing.get_context("spawn"), logging.disable) as pool:
        for case, count, rows in zip(REPEATS, repeats, pool.map(trials, REPEATS, repeats), strict=True):
            figures = ["–" if math.isnan(one) else f"{one:.0f}" for one in figures_of(rows)]
            sizes = (f"{one:,}" for one in (case.runs, case.observations, count))
            cells = [case.model + ", emulated" * case.emulator, *sizes, *figures]
            print("| " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
