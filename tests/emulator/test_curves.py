import pickle
from functools import cache

import numpy as np
import pytest
from scipy.stats import qmc

from nbcal_dask.emulator.base import REPLICATES, CannotEmulateError
from nbcal_dask.emulator.curves import CurveEmulator
from nbcal_dask.emulator.kernels import Kernel
from nbcal_dask.errors import InputError

TIMES = np.arange(0, 24.1, 0.5)
LOW, HIGH = np.array([0.3, 1, 15]), np.array([5, 8, 70])


def oral(parameters, dose, time):
    """One compartment with first-order absorption."""
    ka, clearance, volume = parameters.T[:, :, None]
    ke = clearance / volume
    return dose * ka / volume / (ka - ke) * (np.exp(-ke * time) - np.exp(-ka * time))


def draws(n, seed=0):
    units = qmc.Sobol(4, seed=seed).random(n)
    return LOW * (HIGH / LOW) ** units[:, :3], 100 + 500 * units[:, 3:]


@cache
def dosing(n):
    parameters, doses = draws(n)
    curves = oral(parameters, doses, TIMES)
    return CurveEmulator(parameters, doses, {"conc": curves, "peak": curves.max(axis=1)}, {"conc": TIMES})


def readings(count=60):
    rng = np.random.default_rng(0)
    return rng.choice(TIMES[1:], count), rng.uniform(100, 600, count)


def test_curves_under_each_trials_own_condition():
    (times, doses), fresh = readings(), draws(512, 1)[0]
    predict = pickle.loads(pickle.dumps(dosing(128).at_readings("conc", times, doses[:, None])))
    truth = oral(fresh, doses, times)
    assert np.sqrt(np.mean(np.square((predict(fresh) - truth) / (truth + 0.1)))) < 0.01
    peaks = dosing(128).at_readings("peak", None, np.array([[250.0]]))(fresh)[:, 0]
    assert np.std(peaks / oral(fresh, 250, TIMES).max(axis=1)) < 0.01


def test_the_stated_error_and_the_replicates_are_as_large_as_the_true_error():
    (times, doses), fresh = readings(), draws(1024, 1)[0]
    predict, truth = dosing(64).at_readings("conc", times, doses[:, None]), oral(fresh, doses, times)
    best, middle = predict(fresh), np.median(truth, axis=0)
    near = np.abs(truth - middle) <= np.quantile(np.abs(truth - middle), 0.25, axis=0)

    def size(errors):
        return np.sqrt((errors**2 * near).sum(axis=0) / near.sum(axis=0))

    others = np.mean([size(predict(fresh, 1 + k) - best) for k in range(REPLICATES)], axis=0)
    for stated in (predict.error_sd(middle), others):
        assert 0.7 < np.median(stated / size(best - truth)) < 3


def test_readings_lie_between_the_points_of_a_series_and_never_beyond():
    fresh = draws(64, 1)[0]
    found = dosing(128).at_readings("conc", np.array([0, 0.125, 24]), np.full((3, 1), 300.0))(fresh)
    expected = oral(fresh, 300, np.array([0, 0.5, 24])) * [1, 0.25, 1]
    np.testing.assert_allclose(found, expected, rtol=0.03, atol=0.01)
    with pytest.raises(InputError, match=r"from 0 to 24, and there is a reading at 24\.5"):
        dosing(128).at_readings("conc", np.array([24.5]), np.array([[300.0]]))


def test_cases_need_not_resemble_each_other_and_scattered_failures_leave_no_holes():
    rng, parameters, fresh = np.random.default_rng(0), draws(64)[0], draws(256, 1)[0]
    doses = rng.uniform(100, 600, 30)
    cases = np.repeat(np.arange(30), 64)
    curves = oral(np.tile(parameters, (30, 1)), doses[cases, None], TIMES)
    curves[rng.random(len(curves)) < 0.04] = np.nan
    emulator = CurveEmulator(np.tile(parameters, (30, 1)), cases[:, None] * 1.0, {"c": curves}, {"c": TIMES})
    times = rng.choice(TIMES[1:], 30)
    found, truth = emulator.at_readings("c", times, np.arange(30)[:, None])(fresh), oral(fresh, doses, times)
    assert np.std((found - truth) / (truth + 0.1)) < 0.02
    with pytest.raises(InputError, match=r"No run has the conditions \(2\.5\)"):
        emulator.at_readings("c", times[:1], np.array([[2.5]]))


def test_there_is_no_value_where_runs_have_none():
    parameters, fresh = draws(256)[0], draws(1024, 1)[0]
    curves = np.where(parameters[:, :1] > 2.5, np.nan, oral(parameters, 300, TIMES) - 2)
    emulator = CurveEmulator(parameters, np.empty((256, 0)), {"c": curves}, {"c": TIMES})
    found = emulator.at_readings("c", np.array([12.0]), np.empty((1, 0)))(fresh)
    assert np.mean(np.isnan(found[:, 0]) == (fresh[:, 0] > 2.5)) > 0.94
    assert np.nanstd(found - (oral(fresh, 300, 12) - 2)) < 0.03


@pytest.mark.parametrize(
    ("n", "reason"), [(16, "16 runs with y are too few"), (64, "discontinuous or noisy")]
)
def test_it_refuses_what_it_cannot_stand_for(n, reason):
    with pytest.raises(CannotEmulateError, match=reason):
        CurveEmulator(*draws(n), {"y": np.random.default_rng(0).normal(size=n)})


@pytest.mark.parametrize("smooth", [False, True])
def test_the_likelihoods_gradient(smooth):
    rng, step = np.random.default_rng(0), 1e-6
    runs, values, metric = rng.uniform(-1, 1, (30, 3)), rng.normal(size=(30, 2)), np.eye(3)
    metric[0, 1] = 0.4
    cost, by_metric, by_nugget = Kernel(metric, 2, smooth, 0.01).cost(runs, values)
    for at in [(0, 0), (1, 0), (2, 2)]:
        moved = metric.copy()
        moved[at] += step
        change = Kernel(moved, 2, smooth, 0.01).cost(runs, values)[0] - cost
        assert change / step == pytest.approx(by_metric[at], rel=1e-3)
    change = Kernel(metric, 2, smooth, 0.01 * np.exp(step)).cost(runs, values)[0] - cost
    assert change / step == pytest.approx(by_nugget, rel=1e-3)
