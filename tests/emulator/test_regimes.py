import numpy as np
import pytest
from scipy import integrate, stats
from scipy.stats import qmc

from nbcal_dask.emulator.regimes import fit_output
from nbcal_dask.emulator.segmentation import point_masses
from nbcal_dask.emulator.surrogate import Training
from tests.emulator.test_emulator import by_quadrature, calibrate, decay


def fitted(model, dimensions, n):
    """The surrogate's versions and the truth, at fresh points."""
    runs, fresh = (qmc.Sobol(dimensions, seed=seed).random(size) for seed, size in ((0, n), (1, 4096)))
    surrogate = fit_output(Training(2 * runs - 1, model(*runs.T), np.ones(n), np.random.default_rng(0)))
    return surrogate(2 * fresh - 1), model(*fresh.T)


def test_the_probability_of_no_flow():
    def flow(a, b):
        return np.maximum(a + b - 0.894, 0)

    trials = stats.beta(12, 12)
    data = flow(*trials.rvs((2, 2000), random_state=0))
    posterior = calibrate(flow, 600, data, estimator=None)
    found = posterior.probability({"y": (0, 0)})
    assert posterior.summary()["emulator"]["used"]
    assert found.value == pytest.approx(np.mean(data == 0), abs=0.005)
    expected = integrate.quad(lambda a: trials.pdf(a) * trials.cdf(0.894 - a), 0, 1)[0]
    assert abs(found.value - expected) < 3.5 * found.se < 0.05


@pytest.mark.parametrize(
    ("model", "masses"),
    [
        (lambda a, b, c: np.maximum(a * (1 + b) - c, 0) ** 1.5, [0]),
        (lambda a, b, c: np.clip(2 * a * b + c, 0.4, 1.4), [0.4, 1.4]),
        (lambda a, b, c: np.where(a + b**2 > c + 0.3, 1 + a * c, -2), [-2]),
        (lambda a, b, c: 1.0 * (a + b > 2 * c), [0, 1]),
    ],
    ids=["weir", "floor and ceiling", "jump", "yes or no"],
)
def test_a_point_mass_stays_exact(model, masses):
    versions, truth = fitted(model, 3, 256)
    assert np.mean(np.abs(versions[:, 0] - truth) < 0.01) > 0.97
    for mass in masses:
        np.testing.assert_allclose((versions == mass).mean(axis=0), (truth == mass).mean(), atol=0.025)


def test_a_count_stays_whole():
    versions, truth = fitted(lambda a, b: np.round(30 * a + 10 * b**2), 2, 128)
    assert (versions % 1 == 0).all()
    assert np.mean(versions[:, 0] == truth) > 0.6


def test_one_run_past_a_threshold_is_too_little_to_fit():
    points = 2 * qmc.Sobol(2, seed=0).random(64) - 1
    flow = np.maximum(points.sum(axis=1) - np.sort(points.sum(axis=1))[-2], 0)
    assert fit_output(Training(points, flow, np.ones(64), np.random.default_rng(0))).error > 0.5


def test_rounding_is_no_point_mass():
    values = np.round(decay(*np.random.default_rng(0).random((2, 512))), 2)
    assert not len(point_masses(values))
    assert point_masses(np.maximum(values, 0.2)).tolist() == [0.2]


def test_regimes_whose_values_overlap_are_told_apart():
    def model(a, b, c):
        return np.where(a**2 + b > 0.8, 0.4 + a * np.exp(-b) + c, decay(a, b) + c**2)

    versions, truth = fitted(model, 3, 256)
    wrong = np.mean(np.abs(versions[:, 0] - truth) > 0.01)
    doubt = np.mean(np.abs(versions[:, 1:] - versions[:, :1]) > 0.01)
    assert wrong < 0.025
    assert 0.3 * wrong < doubt < 0.04


@pytest.mark.slow
def test_doubt_about_a_boundary_is_in_se_runs():
    def stepped(a, b):
        return 0.5 * decay(a, b) + 0.2 * (a + 0.3 * np.sin(3 * b) > 0.7)

    data = stepped(*np.random.default_rng(1).beta(4, 4, (2, 500)))
    limit, scores = by_quadrature(stepped, data), []
    for seed in range(8):
        posterior = calibrate(stepped, 192, data, seed=seed)
        assert "regimes" in posterior.summary()["emulator"]["message"]
        scores += [(posterior.mean(name).value - limit[name]) / posterior.mean(name).se_runs for name in "ab"]
    assert 0.3 < np.sqrt(np.mean(np.square(scores))) < 1.6
