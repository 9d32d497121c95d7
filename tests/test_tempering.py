"""The tempered importance sampler, on integrands whose integrals are known."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp, ndtri

from firefly_mpi.inference.amplitudes.integrals import first_attempt
from firefly_mpi.inference.samplers import mixture
from firefly_mpi.inference.samplers.families import Nodes, Pilots, integrate_neighbours, proposal_for
from firefly_mpi.inference.samplers.tempering import Exploration, integrate, ln_prior
from firefly_mpi.inference.weights import ln_sum, shares_of
from tests.support import reference_config, ringdown_of, shared

# As many as the census asks for.
EFFECTIVE_DRAWS = 1000
HARD_CASES = ["aliased_2d", "sinusoids_4d", "sky_4d", "no_hair_6d", "lisa_sinusoids_6d"]
CENTRES = np.array([[0.38, 0.1], [0.34, 0.7], [0.7, 0.4]])
WIDTHS = np.array([3e-4, 1e-4, 1.5e-4])
SHARES = np.array([0.5, 0.25, 0.25])


def three_peaks(cube):
    """Its integral is 1. While it is tempered, the peaks weigh as their areas, so the narrow ones look slight."""
    by_peak = stats.norm(CENTRES, WIDTHS[:, None]).logpdf(cube[:, None]).sum(axis=2) + np.log(SHARES)
    return logsumexp(by_peak, axis=1), np.argmax(by_peak, axis=1)


@pytest.mark.parametrize("seed", range(5))
def test_narrow_peaks_are_kept_beside_a_wider_one(seed):
    draws = integrate(three_peaks, 2, EFFECTIVE_DRAWS, np.random.default_rng(seed))
    assert draws.ln_evidence == pytest.approx(0, abs=0.05)
    np.testing.assert_allclose(np.bincount(draws.details, draws.shares, 3), SHARES, atol=0.05)


def test_neighbours_keep_those_peaks_too():
    def integrands(cube, numbers):
        return (three_peaks(cube + 2e-5 * number) for number in numbers)

    for draws in integrate_neighbours(integrands, 2, [EFFECTIVE_DRAWS] * 3, np.random.default_rng(0)):
        assert draws.ln_evidence == pytest.approx(0, abs=4 * draws.error)


@pytest.mark.parametrize(("ndim", "width", "plain_calls"), [(2, 0.05, 3536), (4, 0.1, 4304), (7, 0.2, 5073)])
def test_a_single_peak_costs_few_calls(ndim, width, plain_calls):
    """`plain_calls` were measured for tempering with no checks of its proposal."""
    sizes = []

    def integrand(cube):
        sizes.append(len(cube))
        points = ndtri(cube)
        return stats.norm(0.4, width).logpdf(points).sum(axis=1) - ln_prior(points), cube

    draws = integrate(integrand, ndim, EFFECTIVE_DRAWS, np.random.default_rng(0))
    assert draws.ln_evidence == pytest.approx(0, abs=4 * draws.error)
    assert draws.effective_size >= EFFECTIVE_DRAWS
    assert sum(sizes) < 1.3 * plain_calls


def test_the_weights_still_integrate_the_prior_when_early_draws_are_forgotten():
    rng, exploration = np.random.default_rng(0), Exploration(2)
    for count, width in [(20_000, 3.0), (9000, 0.5), (12_000, 2.0), (7000, 1.0), (10_000, 1.5)]:
        proposal = mixture.Mixture(np.ones(1), np.zeros((1, 2)), width * np.eye(2)[None])
        points = proposal.draw(count, rng)
        exploration.add(proposal, points, points[:, 0])
    assert len(exploration.points) == 29_000
    # The mean of eˣ over a standard normal is √e.
    assert ln_sum(exploration.ln_weights + exploration.ln_likelihoods) == pytest.approx(0.5, abs=0.03)


def marginal_likelihood(case, rng):
    """An unbiased estimate of it under the case's own prior, on the cube that the default engine uses; and its size."""
    problem = ringdown_of(reference_config(f"hard/{case}")).problem
    parameters = replace(problem.parameters, is_straightened=True)

    def integrand(cube):
        values, ln_excess = parameters.explore(cube)
        gaussians = problem.gaussians(values)
        shares = shares_of(problem.ln_rough_target(gaussians))
        ln_values = first_attempt(problem, values, gaussians, 128, rng, False, shares)[1].ln_value
        return np.fmax(ln_values + ln_excess, -1e30), np.empty((len(cube), 0))

    return integrand, problem.ndim


@pytest.mark.long
@pytest.mark.parametrize("case", HARD_CASES)
def test_the_hard_references_with_honest_errors(case):
    reference = json.loads(shared(f"reference/hard/{case}.json").read_text())
    misses, errors = [], []
    for seed in range(100, 105):
        rng = np.random.default_rng(seed)
        draws = integrate(*marginal_likelihood(case, rng), EFFECTIVE_DRAWS, rng)
        misses.append(draws.ln_evidence - reference["ln_evidence"])
        errors.append(np.hypot(draws.error, reference["ln_evidence_error"]))
    print(case, np.round(misses, 3), np.round(errors, 3))
    assert np.max(np.abs(misses)) < 0.05
    assert np.sum(np.square(np.divide(misses, errors))) < stats.chi2.isf(0.001, len(misses))


@pytest.mark.long
@pytest.mark.parametrize("case", HARD_CASES)
def test_the_hard_references_on_nodes_that_pilots_place(case):
    rng = np.random.default_rng(0)
    integrand, ndim = marginal_likelihood(case, rng)
    # Half of these calls may go on scouting, which is what `integrate` allows itself for the loudest case.
    proposal = proposal_for(lambda cube: integrand(cube)[0][:, None], ndim, 800_000, rng, Pilots())
    nodes = Nodes.of(proposal, 20_000, rng)
    ln_likelihoods = np.concatenate([integrand(part)[0] for part in np.array_split(nodes.cube, 40)])
    right = json.loads(shared(f"reference/hard/{case}.json").read_text())["ln_evidence"]
    print(case, round(ln_sum(nodes.ln_weights + ln_likelihoods) - right, 3))
    assert ln_sum(nodes.ln_weights + ln_likelihoods) == pytest.approx(right, abs=0.05)
