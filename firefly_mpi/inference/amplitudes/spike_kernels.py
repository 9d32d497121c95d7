"""The compiled draw of one pair from a mixture of its Gaussian and its spike, which `spikes.py` describes.

Given the pairs that are already drawn, this pair's Gaussian is B = centre + root · z, with z standard normal and

    root = [[xx, xy],
            [ 0, yy]].

Its density is exp(−½ |z|²) / (2π xx yy). The spike has a uniform phase, and a modulus r between an inner and an outer
radius. Its density in B is 1 / (2π span r), or on a logarithmic scale 1 / (2π span r (r + core)).
"""

from typing import NamedTuple

import numpy as np

from firefly_mpi.compiled.cache import helper
from firefly_mpi.compiled.lanes import Vector, at_least, at_most, exp, log, sqrt, where_less

# Columns of the table of spikes, which has a row for each point and pair.
INNER_RADIUS = 0
OUTER_RADIUS = 1
SPAN = 2  # From the inner radius to the outer, on the spike's own scale.
IS_LOGARITHMIC = 3  # Whether that scale is ln(r + core), or r itself.
CORE = 4
LEAST_SHARE = 5  # Of the draws. It is 0 for a pair that has no spike.
SPIKE_COLUMNS = 6

_GREATEST_SHARE = 0.9
# This keeps an exponential within double precision.
_GREATEST_EXPONENT = 300.0

# The entries xx, xy and yy.
Root = tuple[float, float, float]


class Spike(NamedTuple):
    """One row of the table."""

    inner_radius: float
    outer_radius: float
    span: float
    is_logarithmic: bool
    core: float
    least_share: float


@helper
def spike_of(table: np.ndarray, point: int, pair: int) -> Spike:
    return Spike(
        table[point, pair, INNER_RADIUS],
        table[point, pair, OUTER_RADIUS],
        table[point, pair, SPAN],
        table[point, pair, IS_LOGARITHMIC] != 0,
        table[point, pair, CORE],
        table[point, pair, LEAST_SHARE],
    )


@helper
def _standardised(x: Vector, y: Vector, root: Root) -> tuple[Vector, Vector]:
    """root⁻¹ · (x, y)."""
    xx, xy, yy = root
    normal_y = y * (1 / yy)
    normal_x = (x - xy * normal_y) * (1 / xx)
    return normal_x, normal_y


@helper
def _spike_share(centre_x: Vector, centre_y: Vector, root: Root, spike: Spike) -> Vector:
    """A rough estimate of the posterior mass in the spike. The weights are exact whatever this share is."""
    xx, xy, yy = root
    inner = spike.inner_radius
    variance = xx * yy

    # The squared distance from the centre to the spike, in standard deviations.
    normal_x, normal_y = _standardised(centre_x, centre_y, root)
    centre_square = centre_x * centre_x + centre_y * centre_y
    distance_square = normal_x * normal_x + normal_y * normal_y
    if inner * inner > 0.01 * variance:
        part_outside = at_least(1 - inner / sqrt(centre_square + 1e-300), 0.0)
        distance_square *= part_outside * part_outside

    # The odds are about the Gaussian's density at the spike, over the spike's at the Gaussian's typical modulus.
    typical_square = at_least(centre_square + (xx * xx + xy * xy + yy * yy), inner * inner)
    odds = exp(at_least(-0.5 * distance_square, -50.0)) * (0.5 * spike.span / variance)
    if spike.is_logarithmic:
        odds *= typical_square + spike.core * sqrt(typical_square)
    else:
        odds *= sqrt(typical_square)

    share = odds / (1 + odds)
    return at_most(at_least(share, spike.least_share), _GREATEST_SHARE)


@helper
def _spike_radius(level: Vector, spike: Spike) -> Vector:
    """The modulus below which this share of the spike lies."""
    if spike.is_logarithmic:
        return (spike.inner_radius + spike.core) * exp(level * spike.span) - spike.core
    return spike.inner_radius + level * spike.span


@helper
def _spike_over_peak(x: Vector, y: Vector, root: Root, spike: Spike) -> Vector:
    """The spike's density at B = (x, y), over the Gaussian's at its centre."""
    xx, _, yy = root
    square = x * x + y * y + 1e-300
    modulus = sqrt(square)
    divisor = square + spike.core * modulus if spike.is_logarithmic else modulus
    ratio = xx * yy / (spike.span * divisor)
    ratio = where_less(square, spike.outer_radius * spike.outer_radius, ratio, 0.0)
    return where_less(square, spike.inner_radius * spike.inner_radius, 0.0, ratio)


@helper
def draw_with_spike(
    centre_x: Vector,
    centre_y: Vector,
    root: Root,
    spike: Spike,
    normal_x: Vector,
    normal_y: Vector,
    uniform: Vector,
) -> tuple[Vector, Vector, Vector]:
    """Turn a standard normal z and a uniform number into a draw from the mixture.

    Returns the two entries of the draw's z, and ln of the mixture's density over the Gaussian's.
    """
    xx, xy, yy = root
    share = _spike_share(centre_x, centre_y, root, spike)

    # Where uniform < share the draw is the spike's. The uniform number then gives its modulus, and z its phase.
    radius = _spike_radius(at_most(uniform / share, 1.0), spike)
    stretch = radius / sqrt(normal_x * normal_x + normal_y * normal_y + 1e-300)
    spike_x, spike_y = _standardised(normal_x * stretch - centre_x, normal_y * stretch - centre_y, root)
    normal_x = where_less(uniform, share, spike_x, normal_x)
    normal_y = where_less(uniform, share, spike_y, normal_y)

    x = centre_x + xx * normal_x + xy * normal_y
    y = centre_y + yy * normal_y
    spike_over_peak = _spike_over_peak(x, y, root, spike)
    exponent = 0.5 * (normal_x * normal_x + normal_y * normal_y)

    # For a draw from the spike, the part of the exponent that would overflow is added after the logarithm.
    overflow = where_less(uniform, share, at_least(exponent - _GREATEST_EXPONENT, 0.0), 0.0)
    # A draw from the spike that a rounding has put just outside it keeps its vanishing weight.
    never_zero = where_less(0.0, spike_over_peak, spike_over_peak, 1e100)
    spike_over_peak = where_less(uniform, share, never_zero, spike_over_peak)

    mixture_over_gaussian = 1 - share + share * spike_over_peak * exp(at_most(exponent, _GREATEST_EXPONENT))
    return normal_x, normal_y, log(mixture_over_gaussian) + overflow
