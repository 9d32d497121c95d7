"""Do the detectors see one signal? A glitch is in one alone, and a wrong sky gives the wrong delays between them."""

import math

import numpy as np
from scipy.special import chdtrc

from firefly_mpi.findings.measuring.residuals import least_squares
from firefly_mpi.findings.measuring.sampling import SetPosterior
from firefly_mpi.findings.records import Coherence

_EFFECTIVE_DRAWS = 200


def by_bayes_factor(together: SetPosterior, rng: np.random.Generator) -> Coherence:
    """One signal, against each detector having a signal of its own or none: Veitch and Vecchio, arXiv:0911.3820.

    By Markov's inequality, the p-value is at most B.
    """
    model = together.model
    if len(model.segments) < 2:
        return Coherence()
    ln_apart = 0.0
    for name in model.segments:
        alone = SetPosterior.of_all_modes(model.in_detector(name), _EFFECTIVE_DRAWS, rng)
        ln_apart += float(np.logaddexp(alone.draws.ln_evidence, 0)) - math.log(2)
    ln_bayes_factor = together.draws.ln_evidence - ln_apart
    return Coherence(math.exp(min(ln_bayes_factor, 0)), ln_bayes_factor)


def by_free_amplitudes(templates: list[np.ndarray], data: list[np.ndarray]) -> Coherence:
    """The χ² that is gained by giving each detector amplitudes of its own. Both lists are whitened, by detector.

    It cannot tell if the model has that freedom already, as with generic polarisation and two detectors.
    """
    together, shared_freedom = _explained(np.hstack(templates), np.concatenate(data))
    apart, freedom = np.sum([_explained(*each) for each in zip(templates, data, strict=True)], axis=0)
    if freedom <= shared_freedom:
        return Coherence()
    return Coherence(float(chdtrc(freedom - shared_freedom, max(apart - together, 0))))


def _explained(templates: np.ndarray, data: np.ndarray) -> tuple[float, int]:
    """The χ² that the best sum of the templates takes away, and how many of them are independent."""
    signal, rank = least_squares(templates, data)
    return float(signal @ signal), rank
