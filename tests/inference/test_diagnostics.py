import numpy as np
import pytest
from scipy import stats

import nbcal_dask as nb
from tests.inference.models import UNIT, codes, gaussian, warning

X, Z = np.random.default_rng(0).random((2, 20_000))
DATA = np.random.default_rng(1).beta(6, 6, 400)


def calibrate(y=X, data=DATA, cells=None, runs=slice(None), **options):
    estimator = cells and {"kind": "histogram", "cells": cells, "range": {"y": [0, 1]}}
    return nb.calibrate(
        {"x": X[runs], "z": Z[runs]}, {"y": y[runs]}, {"y": data}, estimator=estimator, **options
    )


def with_strays(count):
    return np.append(DATA[count:], [1.5] * count)


def test_unreached_data_warns_above_a_hundredth_and_is_refused_above_half():
    assert not codes(calibrate(data=with_strays(4)))
    assert warning(calibrate(data=with_strays(5)), "unreached_data")["numbers"] == {
        "reached_share": 395 / 400
    }
    assert calibrate(data=with_strays(200)).weights.sum() == pytest.approx(1)
    with pytest.raises(nb.CalibrationError, match="max_unreached"):
        calibrate(data=with_strays(201))
    assert calibrate(data=with_strays(300), max_unreached=0.8).weights.sum() == pytest.approx(1)


@pytest.mark.parametrize("cells", [None, 10])
def test_data_in_other_units(cells):
    with pytest.raises(nb.CalibrationError, match="units"):
        calibrate(data=1000 * DATA, cells=cells)
    assert "suspect_units" in codes(calibrate(data=np.append(DATA, -999), cells=cells))


@pytest.mark.parametrize("cells", [None, 10])
def test_nothing_to_work_with(cells):
    with pytest.raises(nb.CalibrationError, match="None of the 20,000 runs"):
        calibrate(y=X * np.nan, cells=cells)
    with pytest.raises(nb.InputError, match="no row has a value"):
        calibrate(data=DATA * np.nan, cells=cells)


def test_too_few_runs():
    assert {"few_effective_samples", "sparse_cells"} <= codes(calibrate(cells=40, runs=slice(120)))


@pytest.mark.parametrize(("a", "b", "at_most"), [(1, 4, 1.3), (2, 8, np.inf)])
def test_the_resolution_error_does_not_understate_the_real_one(a, b, at_most):
    """With x = y, counting puts a cell's data at its centre.

    The estimate is close where the error goes as the width squared, which takes a density that is not zero
    at an end of the range.
    """
    known, edges = stats.beta(a, b), np.linspace(0, 1, 9)
    real = np.diff(known.cdf(edges)) @ (edges[1:] + edges[:-1]) / 2 - known.mean()
    x = (np.arange(80_000) + 0.5) / 80_000
    estimator = {"kind": "histogram", "edges": {"y": edges}}
    posterior = nb.calibrate({"x": x}, {"y": x}, {"y": {"dist": "beta", "a": a, "b": b}}, estimator=estimator)
    assert 0.7 < posterior.mean("x").resolution_error / abs(real) < at_most
    assert "coarse_resolution" in codes(posterior)


def test_one_cell_gives_the_prior_and_says_that_it_misses_the_data():
    posterior = calibrate(cells=1)
    assert posterior.mean("x").se_data == pytest.approx(0, abs=1e-12)
    assert posterior.mean("x").se_runs == pytest.approx(X.std() / len(X) ** 0.5, rel=0.01)
    assert "push_forward_mismatch" in codes(posterior)


def test_failed_runs_matter_only_where_the_posterior_lies():
    near = calibrate(y=np.where(Z > 0.9, np.nan, X))
    assert near.summary()["runs"]["failed"] == (Z > 0.9).sum()
    found = warning(near, "failures_near_posterior")
    assert "z between 0.9" in found["message"]
    assert found["numbers"]["posterior_share"] == pytest.approx(0.1, abs=0.03)
    assert codes(calibrate(y=np.where(X > 0.97, np.nan, X))) == {"failed_runs"}
    assert codes(calibrate(y=np.where(np.arange(len(X)) % 10, X, np.nan))) == {"failed_runs"}


def test_missing_observations_are_counted():
    posterior = calibrate(data=np.append(DATA, [np.nan] * 3))
    assert posterior.summary()["observations"] == 400
    assert warning(posterior, "dropped_rows")["numbers"] == {"rows": 3}


def test_one_observation_gives_an_interval_that_is_possible():
    posterior = calibrate(data=[0.5], prior={"x": UNIT, "z": UNIT})
    assert posterior.mean("z").interval == (0, 1)
    assert "few_observations" in codes(posterior)


def test_a_family_that_does_not_fit():
    data = np.append(DATA / 4, 0.75 + DATA / 4)
    assert "poor_fit" in codes(
        nb.calibrate({"x": X}, {"y": X}, {"y": data}, estimator={"kind": "parametric"})
    )


def test_following_the_advice_balances_the_errors():
    advice = gaussian(1, 2000, 1000)[0].summary()["advice"]
    assert advice["more_runs_help"]
    posterior, _ = gaussian(1, advice["runs_needed"], 1000)
    ratio = posterior.mean("z1").se_runs / (posterior.mean("z0").se_data / 0.5)
    assert ratio == pytest.approx(0.5, rel=0.25)
    assert not gaussian(1, 50_000, 20)[0].summary()["advice"]["more_runs_help"]


def test_the_prior_is_described_from_all_of_a_few_finished_runs_among_many():
    x = np.random.default_rng(0).standard_normal(3_000_000)
    y = np.where(np.arange(len(x)) < 60, x, np.nan)
    prior = nb.calibrate({"x": x}, {"y": y}, {"y": 0.5 * x[-200:]}).summary()["parameters"]["x"]["prior"]
    assert prior == pytest.approx({"mean": x[:60].mean(), "sd": x[:60].std()})
