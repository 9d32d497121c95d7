"""The evidence in a far tail of an amplitude, against dense integration."""

import numpy as np
import pytest
from scipy.special import logsumexp

from firefly_mpi.inference.tails import integrate_tail
from firefly_mpi.inference.weights import resample
from tests.support import analyse, ringdown_of
from tests.test_findings import BOUND, dense_density, overtone


@pytest.fixture(scope="module")
def density():
    """A grid of A₂₂₁; and ln of the evidence for each, with 220 and θ integrated out."""
    config = overtone(3.1e-22, {"resampling.n_target": 500})
    result = analyse(config)
    sizes, ln_density = dense_density(result, config)
    return sizes, ln_density - np.log(60 * 60 * 96)


@pytest.mark.long
@pytest.mark.parametrize("low", [5e-22, 9e-22, 1.3e-21])
def test_a_tail_has_the_evidence_and_the_amplitudes_of_dense_integration(density, low):
    high = 0.7 * BOUND
    problem = ringdown_of(overtone(3.1e-22, {"prior.amp_221": {"min": low, "max": high}})).problem
    rng = np.random.default_rng(0)
    draws = integrate_tail(problem, 1, 2000, rng)
    fine = np.linspace(low, high, 100_001)
    ln_density = np.interp(fine, *density)
    print(f"{density[1].max() - ln_density[0]:.0f} e-folds down")
    assert draws.ln_evidence == pytest.approx(logsumexp(ln_density) - np.log(len(fine)), abs=0.08)
    median = np.interp(0.5, np.cumsum(np.exp(ln_density - logsumexp(ln_density))), fine)
    assert np.median(draws.details[resample(draws.shares, 4000, rng)]) - low == pytest.approx(median - low, rel=0.12)
