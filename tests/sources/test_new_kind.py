"""A new kind of field data is one new file: here `new_kind/difference.py`, and nothing else.

Two outputs are standard normal under the prior, and n trials report a mean difference d. The nearest
population is the prior tilted by exp(d (a − b) / 2): its means are ± d / 2, and its sds stay 1. The reported
mean has the error √(2 / n), and each of those means half of it.
"""

import json
import sys
from pathlib import Path

import pytest

from tests.studies import results, run, save_study

D, N = 0.8, 50
SOURCE = {"difference": {"between": ["a", "b"], "mean": D}, "n": N}
# In a process of its own, since the kinds are looked up once.
START = f"""
import json, sys
import nbcal_dask as nb, nbcal_dask.sources
nbcal_dask.sources.__path__.append({str(Path(__file__).with_name("new_kind"))!r})

def show(posterior):
    means = {{name: posterior.mean(name).to_dict() for name in "xy"}}
    print(json.dumps(means | {{"square": posterior.mean(lambda x: x**2).value}}))
"""

pytestmark = pytest.mark.slow


def python(program, *arguments):
    return run(sys.executable, "-c", START + program, *arguments).splitlines()[-1]


def assert_closed_form(printed):
    answer = json.loads(printed)
    for name, mean in (("x", D / 2), ("y", -D / 2)):
        assert answer[name]["value"] == pytest.approx(mean, abs=0.02)
        assert answer[name]["se_data"] == pytest.approx((2 / N) ** 0.5 / 2, rel=0.05)
    assert answer["square"] == pytest.approx(1 + D**2 / 4, abs=0.04)


def write(folder, source=SOURCE, **sampling):
    normal = {"dist": "normal", "mean": 0, "sd": 1}
    study = {
        "parameters": {"x": normal, "y": normal},
        "simulator": {"kind": "python", "function": "model.py:f", "vectorized": True, "outputs": ["a", "b"]},
        "sampling": {"n": 8192} | sampling,
        "calibrations": {"main": {"data": source}},
        "cluster": {"slots": 1},
    }
    return save_study(folder, study, {"model.py": "def f(x, y):\n    return {'a': x, 'b': y}\n"})


@pytest.mark.parametrize("method", ["sobol", "adaptive"])
def test_in_a_study_and_loaded_from_its_folder(tmp_path, method):
    study = write(tmp_path, method=method)
    fresh = python("show(nb.run(sys.argv[1])['main'])", study)
    assert_closed_form(fresh)
    assert_closed_form(python("show(nb.load_posterior(sys.argv[1]))", results(study) / "main"))
    (entry,) = json.loads((results(study) / "main" / "summary.json").read_text())["sources"]
    assert (entry["kind"], entry["observations"]) == ("difference", N)
    assert entry["comparison"][0]["posterior"] == pytest.approx(D, abs=0.01)
    assert "a mean difference in 50 trials" in (results(study) / "report.html").read_text()


def test_from_arrays():
    program = f"""
import numpy as np
x, y = np.random.default_rng(0).normal(size=(2, 100_000))
show(nb.calibrate(dict(x=x, y=y), dict(a=x, b=y), {SOURCE}))
"""
    assert_closed_form(python(program))


def test_its_mistakes_are_placed(tmp_path):
    study = write(tmp_path, [{"difference": {"between": ["a", "c"], "mean": D}, "n": N}])
    printed = python("try: nb.stages.sample(sys.argv[1])\nexcept nb.InputError as error: print(error)", study)
    assert "calibrations.main.data[0].difference.between.c: 'c' is not an output" in printed
