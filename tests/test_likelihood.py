import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import cholesky, toeplitz

import firefly_mpi
from firefly_mpi.likelihood.gaussians import Gaussians
from firefly_mpi.likelihood.sinusoids import SinusoidLikelihood
from firefly_mpi.likelihood.whitening import Whitener
from firefly_mpi.physics.ringdown import View
from tests import dense
from tests.support import example, reference_config, ringdown_of

OVERTONES = [f"22{n}" for n in range(8)]


def random_acf(rng, count):
    return np.fft.irfft(np.exp(2 * rng.standard_normal(4 * count + 1)))[:count]


@given(st.integers(0, 10**6), st.integers(1, 70))
def test_whitening_and_colouring_are_the_cholesky_factor(seed, count):
    rng = np.random.default_rng(seed)
    acf, white = random_acf(rng, count), rng.standard_normal(count)
    coloured = cholesky(toeplitz(acf), lower=True) @ white
    np.testing.assert_allclose(Whitener(acf).whiten(coloured), white, atol=1e-9)
    np.testing.assert_allclose(Whitener(acf).colour(white), coloured, atol=1e-9)


def test_coloured_noise_keeps_its_acf_past_the_last_lag():
    acf = random_acf(np.random.default_rng(0), 6)
    matrix = np.column_stack([Whitener(acf).colour(unit) for unit in np.eye(20)])
    np.testing.assert_allclose((matrix @ matrix.T)[-6:, -6:], toeplitz(acf), atol=1e-12)


@given(st.integers(0, 10**6), st.integers(1, 40), st.integers(1, 4), st.integers(1, 3))
def test_the_kernel_equals_dense_algebra_for_any_shape(seed, points, pairs, detectors):
    rng = np.random.default_rng(seed)
    lengths, intervals = rng.integers(12, 80, detectors), rng.uniform(0.5, 1, detectors)
    acfs, strains = [random_acf(rng, n) for n in lengths], [rng.standard_normal(n) for n in lengths]
    exponents = -rng.uniform(0.02, 0.3, (points, pairs)) + 1j * rng.uniform(0.2, 2.8, (points, pairs))
    coefficients = rng.standard_normal((points, detectors, 2 * pairs)).view(complex)
    amplitudes, expected = rng.standard_normal((points, 2 * pairs)), np.zeros(points)
    for detector, (acf, strain, interval) in enumerate(zip(acfs, strains, intervals, strict=True)):
        waves = np.exp(exponents[:, :, None] * interval * np.arange(len(acf)))
        residual = strain - np.einsum("nk,nkt->nt", amplitudes.view(complex) * coefficients[:, detector], waves).real
        expected -= 0.5 * np.einsum("nt,tn->n", residual, np.linalg.solve(toeplitz(acf), residual.T))
    likelihood = SinusoidLikelihood(strains, [Whitener(acf) for acf in acfs], intervals)
    gaussians = likelihood.gaussians(exponents, coefficients)
    by_rows = likelihood.by_rows(exponents, coefficients)
    np.testing.assert_allclose(by_rows.ln_likelihood(amplitudes), expected, rtol=1e-9)
    np.testing.assert_allclose(gaussians.ln_likelihood(amplitudes), expected, rtol=1e-9)


def test_a_template_of_zeros_or_a_repeated_one_is_harmless_under_a_gaussian_prior():
    rng = np.random.default_rng(0)
    first, data = rng.standard_normal((50, 2)), rng.standard_normal(50)
    templates = np.column_stack([first, np.zeros(50), first[:, 0]])
    gaussians = Gaussians.from_rows(np.column_stack([templates, data])[None]).shrunk(np.full(4, 1 / 9))
    expected = dense.gaussian_integral(templates, data, np.full(4, 3.0))[0]
    assert gaussians.ln_integral()[0] - 2 * np.log(2 * np.pi * 9) == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("modes", [["220", "221"], ["330", "2-10", "550", "200"], ["220", "220x220", "220x221"]])
@pytest.mark.parametrize("align", ["exact", "paper"])
def test_the_model_equals_the_dense_one(modes, align):
    second = {"asd": "aLIGO", "antenna": [0.3, -0.7]}
    config = example({"model.modes": modes, "segment.start": 7.3, "segment.align": align, "data.H1": second})
    ringdown = ringdown_of(config)
    points = np.array([[68.0, 0.69], [52.0, 0.0], [97.0, 0.99]])
    expected = dense.Dense(config, ringdown.dataset).ln_marginal(*points.T, 0.7 * 5e-20)
    np.testing.assert_allclose(ringdown.problem.ln_marginal(points), expected, rtol=1e-6, atol=2e-3)


def in_sixty_digits(ringdown, points, sigma):
    """F, and ln ∫ L dB under flat and Gaussian priors, from Durbin's predictors and the normal equations."""
    (segment,) = ringdown.dataset.segments.values()
    theta = ringdown.problem.parameters.named(points)
    exponents, coefficients = ringdown.model.terms(theta, [View(segment.response, segment.lag)])
    acf, predictor = [mp.mpf(value) for value in segment.acf], []
    variance, rows = acf[0], []
    for t in range(len(acf)):
        rows.append([value / mp.sqrt(variance) for value in [*(-a for a in predictor[::-1]), 1]])
        if t + 1 < len(acf):
            k = (acf[t + 1] - mp.fdot(predictor, acf[t:0:-1])) / variance
            predictor, variance = (
                [a - k * b for a, b in zip(predictor, predictor[::-1], strict=True)] + [k],
                variance * (1 - k * k),
            )

    def whiten(series):
        return [mp.fdot(row, series[: len(row)]) for row in rows]

    data = whiten([mp.mpf(value) for value in segment.strain])
    for own_exponents, own_coefficients in zip(exponents, coefficients[:, 0], strict=True):
        columns = []
        for s, c in zip(own_exponents, own_coefficients, strict=True):
            wave = [mp.mpc(c) * mp.exp(mp.mpc(s) * segment.interval * t) for t in range(len(acf))]
            columns += [whiten([w.real for w in wave]), whiten([-w.imag for w in wave])]
        gram = mp.matrix([[mp.fdot(a, b) for a in columns] for b in columns])
        overlaps, answers = mp.matrix([mp.fdot(a, data) for a in columns]), []
        for matrix in (gram, gram + mp.eye(len(columns)) / mp.mpf(sigma) ** 2):
            f = (overlaps.T * mp.lu_solve(matrix, overlaps))[0] / 2
            answers += [
                f,
                f - mp.fdot(data, data) / 2 - mp.log(mp.det(matrix)) / 2 + len(columns) * mp.log(2 * mp.pi) / 2,
            ]
        yield float(answers[0]), float(answers[1]), float(answers[3])


@pytest.mark.long
@pytest.mark.parametrize("case", ["overtones_3", "gw150914_2"])
def test_eight_overtones_against_sixty_digit_arithmetic(case):
    one_detector = {"data.L1": None, "segment.duration": 0.1} if case.startswith("gw") else {"segment.start": 0}
    ringdown = ringdown_of(reference_config(case, {"model.modes": OVERTONES} | one_detector))
    points = np.array([[68.5, 0.69], [55.0, 0.05], [95.0, 0.95], [100.0, 0.3], [50.0, 0.99]])
    with mp.workdps(60):
        f, flat, gaussian = np.transpose(list(in_sixty_digits(ringdown, points, 0.7 * 5e-20)))
    gaussians = ringdown.problem.gaussians(points)
    np.testing.assert_allclose(ringdown.problem.under_auxiliary(gaussians).ln_integral(), gaussian, rtol=0, atol=1e-5)
    errors = np.maximum(np.abs(gaussians.f_statistic - f), np.abs(gaussians.ln_integral() - flat))
    assert errors.max() < 0.01
    assert np.all(errors < gaussians.rounding_error(ringdown.likelihood.template_error(gaussians.size)) + 1e-5)


def test_a_value_lost_to_rounding_is_not_returned():
    config = example({"model.modes": [*OVERTONES, *(f"21{n}" for n in range(8))]})
    answers = firefly_mpi.marginal_likelihood(config, final_mass=68, final_spin=[0.0, 0.69])
    assert np.isnan(answers["f_statistic"]).all()
    assert np.isfinite(answers["ln_marginal_likelihood"]).all()
