"""What is quoted of a posterior: intervals with their shapes, where Kerr lies, and the remnant beside the IMR one.

An interval sums up only a posterior that has a single peak, inside the prior.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np

from firefly_mpi._util.smoothing import smoothed
from firefly_mpi._util.streams import stream
from firefly_mpi.config.settings import Config
from firefly_mpi.findings import deciding
from firefly_mpi.findings.records import (
    AreaLaw,
    Consistency,
    Deviation,
    Estimate,
    FittedMode,
    Interval,
    KerrTest,
    Profile,
    QuotedFit,
    Remnant,
    Shape,
    growth_in_sigmas,
    unwrapped,
)
from firefly_mpi.inference.population import quantiles_on_grid
from firefly_mpi.inference.priors import ParameterPrior
from firefly_mpi.models.priors import parameter_prior
from firefly_mpi.physics.components.post_merger import BINARY, final_spin_of
from firefly_mpi.physics.parameters import (
    AMPLITUDE,
    DAMPING_TIME,
    FINAL_MASS,
    FINAL_SPIN,
    FREQUENCY,
    HORIZON_AREA,
    PEAK_SHIFT,
    PHASE,
    Parameter,
    amplitude_ratio,
)
from firefly_mpi.results import credibility
from firefly_mpi.results.credibility import credible_levels, sigmas
from firefly_mpi.results.record import Record
from firefly_mpi.results.summary import describe_column, mode_labels, segments_of

_PRIOR_DRAWS, _BINS = 50_000, 400
# The kernel's width over the posterior's. It is Scott's for 1000 independent samples, as repeated ones add nothing.
_SMOOTHING, _LEAST_WIDTH = 0.25, 1e-9
# A peak with less of the posterior than this leaves the 90% interval alone.
_LEAST_PEAK = 0.05
_EVEN_LEVELS = (np.arange(4000) + 0.5) / 4000
_NO_EDGES = (math.nan, math.nan)


@dataclass(frozen=True)
class Marginal:
    """One parameter's prior, by some thousands of `draws` from it. An edge that is not finite is not looked at."""

    draws: np.ndarray
    edges: tuple[float, float] = _NO_EDGES


Marginals = Mapping[str, Marginal]


def marginals_of(prior: ParameterPrior, rng: np.random.Generator) -> dict[str, Marginal]:
    """By free parameter. A final spin that is derived from a free binary has a prior too, and counts among them."""
    draws = prior.named(prior.transform(rng.random((_PRIOR_DRAWS, len(prior.names)))))
    marginals = {name: Marginal(draws[name], each.support()) for name, each in prior.free.items()}
    if any(each.name in prior.free for each in BINARY) and all(each.name in draws for each in BINARY):
        marginals[FINAL_SPIN.name] = Marginal(final_spin_of(draws))
    return marginals


def informations(
    prior: ParameterPrior, samples: Mapping[str, np.ndarray], rng: np.random.Generator
) -> dict[str, float]:
    """By parameter that has a marginal: the divergence of its posterior from its prior, in nats."""
    sampled = {name: each for name, each in marginals_of(prior, rng).items() if name in samples}
    return {name: credibility.information(samples[name], each.draws) for name, each in sampled.items()}


def estimate_of(quantity: Parameter, samples: np.ndarray, prior: Marginal | None = None) -> Estimate:
    """From samples of equal weight. Of a quantity with no `prior`, such as a derived one, only two peaks can show."""
    interval = Interval.of(quantity, samples)
    if interval.is_fixed:
        return Estimate(**asdict(interval), shape=Shape.FIXED)
    if not math.isfinite(interval.std):
        return Estimate(**asdict(interval))
    information = math.inf
    edges = _NO_EDGES
    if prior is not None:
        information = credibility.information(samples, prior.draws)
        if quantity.period is None:
            edges = prior.edges
    profile = profile_of(unwrapped(quantity.period, samples, samples), edges, information)
    domain = quantity.domain
    natural_edges = (edges[0] in (domain.low, domain.usual_low), bool(edges[1] == domain.high))
    return deciding.estimate(interval, replace(profile, natural_edges=natural_edges))


def profile_of(samples: np.ndarray, edges: tuple[float, float], information: float) -> Profile:
    """`edges` are the prior's. One that is infinite, or NaN, is not looked at."""
    # A sampler that failed may leave one distinct sample.
    width = max(_SMOOTHING * samples.std(), _LEAST_WIDTH * np.abs(samples).max())
    reach = 4 * width
    low = np.fmax(edges[0], samples.min() - reach)
    high = np.fmin(edges[1], samples.max() + reach)
    counts, borders = np.histogram(samples, _BINS, (low, high))
    step = borders[1] - borders[0]
    cells = width / step
    density = np.maximum(smoothed(counts, np.array([[cells**2]]), "reflect"), 0)
    first, lowest, second = _deepest_valley(density)
    lower_peak = min(first, second, key=density.__getitem__)
    variance = _variance(samples, borders, cells)
    error = math.sqrt(variance[lower_peak] + variance[lowest])
    places = borders + step / 2
    return Profile(
        information=information,
        at_lower_edge=float(density[0] / density.max()) if low == edges[0] else 0.0,
        at_upper_edge=float(density[-1] / density.max()) if high == edges[1] else 0.0,
        valley=float(density[lowest] / density[lower_peak]),
        peaks=(float(places[np.argmax(density[: lowest + 1])]), float(places[lowest + np.argmax(density[lowest:])])),
        valley_sigmas=float((density[lower_peak] - density[lowest]) / error),
    )


def _variance(samples: np.ndarray, borders: np.ndarray, cells: float) -> np.ndarray:
    """Of their counts, when those are smoothed over so many cells. A repeated sample is one of greater weight."""
    distinct, repeats = np.unique(samples, return_counts=True)
    squares, _ = np.histogram(distinct, borders, weights=repeats**2)
    # The square of a Gaussian kernel is a narrower one, times this factor.
    factor = 1 / (2 * math.sqrt(math.pi) * cells)
    return factor * np.maximum(smoothed(squares, np.array([[cells**2 / 2]]), "reflect"), 0)


def profile_on_grid(nodes: np.ndarray, shares: np.ndarray, edges: tuple[float, float]) -> Profile:
    """Of a posterior that is given by the trapezoidal rule, under a prior that is flat between the edges."""
    samples = quantiles_on_grid(nodes, shares, _EVEN_LEVELS)
    of_prior = np.interp(_EVEN_LEVELS, (0, 1), edges)
    return profile_of(samples, edges, credibility.information(samples, of_prior))


def limit_sensitivity(nodes: np.ndarray, shares: np.ndarray, limit: float, bound: float) -> float:
    """d ln(limit) / d ln(bound), for the 90% limit of such a posterior, whose prior is flat from 0 to the bound."""
    if nodes[-1] < bound and not np.isclose(nodes[-1], bound):  # The grid has closed in on the posterior.
        return 0.0
    density = _density(shares)
    return float(0.9 * bound * density[-1] / (limit * np.interp(limit, nodes, density)))


def at_zero(nodes: np.ndarray, shares: np.ndarray) -> tuple[float, float]:
    """The share of such a posterior that is denser than at zero; and its density there, over its greatest."""
    density = _density(shares)
    there = np.interp(0, nodes, density, left=0)
    return float(shares[density > there].sum()), float(there / density.max())


def _density(shares: np.ndarray) -> np.ndarray:
    return np.r_[2 * shares[0], shares[1:-1], 2 * shares[-1]]


def _deepest_valley(density: np.ndarray) -> tuple[int, int, int]:
    """The positions of the peak before it, of itself, and of the peak after it. A single peak has no depth."""
    mass = np.cumsum(density) / density.sum()
    begin, end = np.searchsorted(mass, [_LEAST_PEAK, 1 - _LEAST_PEAK]).tolist()
    inner = density[begin : end + 1]  # A peak counts only as far as it reaches in here.
    heights = np.minimum(np.maximum.accumulate(inner), np.maximum.accumulate(inner[::-1])[::-1])
    lowest = int(np.argmin(inner / heights))
    first = int(np.argmax(inner[: lowest + 1]))
    second = lowest + int(np.argmax(inner[lowest:]))
    return begin + first, begin + lowest, begin + second


_PEAK_PROBES = 200
# The samples cannot show that less of the posterior than this lies beyond a point.
_LEAST_COUNTED = 1e-3


def kerr_test(
    parameters: Sequence[Parameter],
    samples: Mapping[str, np.ndarray],
    prior: ParameterPrior,
    informations: Mapping[str, float],
    ln_bayes_factor: float | None,
    error: float | None,
) -> KerrTest:
    """`ln_bayes_factor` is for Kerr, if that is known."""
    columns = np.column_stack([samples[each.name] for each in parameters])
    bounds = np.array([prior.free[each.name].support() for each in parameters])
    kerr = np.array([each.kerr_value for each in parameters], dtype=float)
    deviations = {
        each.name: _deviation(each, samples[each.name], own, informations[each.name])
        for each, own in zip(parameters, bounds, strict=True)
    }
    if np.any((kerr < bounds[:, 0]) | (kerr > bounds[:, 1])):
        return KerrTest(ln_bayes_factor, error, None, None, deviations)
    level = float(credibility.credible_levels(columns, kerr[None], bounds)[0])
    ln_outside = math.log(max(1 - level, _LEAST_COUNTED))
    if deciding.is_outside(level) and ln_bayes_factor is not None:
        # Too few samples lie so far out. Savage and Dickey's ratio gives the density there.
        ln_prior = sum(float(prior.free[each.name].logpdf(np.array(each.kerr_value))) for each in parameters)
        ln_peak = credibility.ln_kernel_density(columns[_PEAK_PROBES:], columns[:_PEAK_PROBES], bounds).max()
        ln_outside = min(ln_outside, _ln_gaussian_tail(ln_peak - ln_prior - ln_bayes_factor, len(parameters)))
        level = -math.expm1(ln_outside)
    return KerrTest(ln_bayes_factor, error, level, sigmas(ln_outside), deviations)


def _ln_gaussian_tail(fall: float, dimensions: int) -> float:
    """ln of a Gaussian's mass beyond where its ln density has fallen by this much."""
    from scipy.special import chdtrc

    mass = chdtrc(dimensions, max(2 * fall, 0))
    return math.log(mass) if mass > 0 else -fall


def _deviation(parameter: Parameter, samples: np.ndarray, bounds: np.ndarray, information: float) -> Deviation:
    low, high = bounds
    is_one_sided = bool(low == parameter.kerr_value)
    # A posterior that peaks at Kerr's own value is not cut off by the prior.
    edges = (math.nan if is_one_sided else low, high)
    return deciding.deviation(
        interval=Interval.of(parameter, samples),
        limit=float(np.quantile(np.abs(samples - parameter.kerr_value), 0.9)),
        is_one_sided=is_one_sided,
        profile=profile_of(samples, edges, information),
    )


Samples = Mapping[str, np.ndarray]
REMNANT = (FINAL_MASS.name, FINAL_SPIN.name)
_MOST_IMR_SAMPLES = 500


def remnant_of(samples: Samples, priors: Marginals) -> Remnant:
    """The mass and the spin, each with its shape. One that is fixed needs no prior."""
    sampled = [each for each in (FINAL_MASS, FINAL_SPIN) if each.name in samples]
    return {each.name: estimate_of(each, samples[each.name], priors.get(each.name)) for each in sampled}


def consistency_of(
    ringdown: Samples, prior: ParameterPrior, imr: Samples, rng: np.random.Generator
) -> Consistency | None:
    """None unless both have measured the mass and the spin. It follows Ghosh et al., arXiv:1602.02453."""
    if not all(name in prior.free and name in imr for name in REMNANT):
        return None
    bounds = np.array([prior.free[name].support() for name in REMNANT])
    ours = np.column_stack([ringdown[name] for name in REMNANT])
    theirs = np.column_stack([imr[name] for name in REMNANT])
    points = np.vstack([np.median(theirs, axis=0), rng.permutation(theirs)[:_MOST_IMR_SAMPLES]])
    of_median, *of_samples = credible_levels(ours, points, bounds)
    differences = ours - rng.choice(theirs, len(ours))
    unbounded = np.array([[-np.inf, np.inf]] * len(REMNANT))
    is_beyond = (theirs < bounds[:, 0]) | (theirs > bounds[:, 1])
    return Consistency(
        credible_level=float(credible_levels(differences, np.zeros((1, len(REMNANT))), unbounded)[0]),
        level_of_median=float(of_median),
        level_of_90_percent=float(np.quantile(of_samples, 0.9)),
        share_beyond_prior=float(is_beyond.any(axis=1).mean()),
    )


def area_law(before: np.ndarray, after: np.ndarray, is_test: bool, remnant: Remnant) -> AreaLaw:
    """From samples of the two horizons' area together, and of the `remnant`'s."""
    smaller = np.searchsorted(np.sort(before), after)
    return AreaLaw(
        is_test=is_test,
        before=Interval.of(HORIZON_AREA, before),
        after=_final_area(after, remnant),
        significance=growth_in_sigmas(before, after),
        share_of_pairs=float(smaller.mean() / len(before)),
        growth=Interval.of_values(after / stream(0, "pairs of areas").choice(before, len(after)) - 1),
    )


def _final_area(samples: np.ndarray, remnant: Remnant) -> Estimate:
    """It grows as the square of the mass, so a prior that sets the mass sets it too."""
    area = estimate_of(HORIZON_AREA, samples)
    mass = remnant.get(FINAL_MASS.name)
    if mass is None or mass.shape in (Shape.TWO_PEAKS, Shape.FIXED) or area.shape is Shape.TWO_PEAKS:
        return area
    return replace(area, shape=mass.shape, is_cut_off=mass.is_cut_off)


def priors_of(config: Config) -> Marginals:
    return marginals_of(parameter_prior(config), stream(config.seed, "prior"))


def quoted_fit(record: Record, priors: Marginals) -> QuotedFit:
    labels = mode_labels(record)
    modes = {label: _fitted_mode(record, priors, label, labels[0]) for label in labels}
    rates = {name: segment["sample_rate"] for name, segment in segments_of(record).items()}
    remnant = {name: own for name in REMNANT if (own := _estimate(record, priors, name))}
    return QuotedFit(modes, remnant, rates, PEAK_SHIFT.name in record.quantities)


def _estimate(record: Record, priors: Marginals, name: str) -> Estimate | None:
    """With any injected value. None if the fit has no such column."""
    columns = record.posterior | record.derived
    if name not in columns:
        return None
    estimate = estimate_of(record.quantities[name], columns[name], priors.get(name))
    return replace(estimate, injected=describe_column(record, name).get("injected"))


def _fitted_mode(record: Record, priors: Marginals, label: str, first: str) -> FittedMode:
    phase = PHASE.of(label)
    phases = {name: _estimate(record, priors, phase.in_detector(name).name) for name in record.dataset.segments}
    return FittedMode(
        frequency=_estimate(record, priors, FREQUENCY.of(label).name),
        damping_time=_estimate(record, priors, DAMPING_TIME.of(label).name),
        amplitude=_estimate(record, priors, AMPLITUDE.of(label).name),
        amplitude_ratio=_estimate(record, priors, amplitude_ratio(label, first).name),
        phase=_estimate(record, priors, phase.name),
        phases_by_detector={name: own for name, own in phases.items() if own},
    )
