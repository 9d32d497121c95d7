"""The likelihood of a merger from its inspiral on, and the search for its peaks. docs/post-merger.md gives the model.

The signal is a sum of eight complex templates. Each detector has amplitudes of its own for them, so no sky position is
needed. Those have Gaussian priors of the sizes that the binary and its inclination give, and are integrated out.

A point is given in coordinates in which the prior is a standard normal.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from firefly_mpi.data.segments import Segment
from firefly_mpi.inference.priors import ParameterPrior, Theta
from firefly_mpi.inference.reduced_basis import ReducedBasis
from firefly_mpi.inference.samplers import mixture
from firefly_mpi.inference.samplers.mixture import Mixture
from firefly_mpi.inference.samplers.tempering import Draws, in_cube, integrate
from firefly_mpi.inference.weights import shares_of
from firefly_mpi.parallel.tasks import joined
from firefly_mpi.physics import imr_template
from firefly_mpi.physics.components.post_merger import CHI_1, CHI_2, MASS_RATIO, binaries_of
from firefly_mpi.physics.components.sinusoids import Deviations
from firefly_mpi.physics.imr_template import GREATEST_MASS_RATIO, GREATEST_SPIN, HARMONICS, Binaries, Templates
from firefly_mpi.physics.parameters import FINAL_MASS, FINAL_SPIN, INCLINATION, SOLAR_MASS

# Both bodies have this much spin in the orbit's plane, at right angles to each other.
CHI_IN_PLANE = "chi_in_plane"
# The prior. ln of the chirp mass is normal. The spins have about the spread of isotropic ones of any size.
_MASS_WIDTH, _SPIN_WIDTH, _MOST_IN_PLANE = 0.4, 0.4, 0.8
_MOST_SPIN = 0.99
# In masses: the widths of the prior of the peak's time, and of each further detector's beside the first's.
_TIME_WIDTH, _DELAY_WIDTH = 8.0, 5.0
# The coordinates of a point: the binary and its inclination, each detector's time, and then any deviations.
_OF_THE_BINARY = 6
# The prior of 22's amplitude is so many times as wide as the one that is measured. The others have this share at least.
_WIDTH_OF_22, _LEAST_SHARE = 2.0, 0.01
# About what a merger radiates of its angular momentum from the peak on, over the square of its mass.
_RADIATED_LAST = 0.1
# A template is interpolated between so many nodes in each cycle of 22, by a spline of this degree.
_NODES_A_CYCLE, _DEGREE = 6, 7
_POINTS_AT_A_TIME = 128
# Single precision is twice as quick, and keeps ln L to about 0.01 up to this SNR.
_GREATEST_SNR_IN_SINGLES = 150
# Of a search: its binaries, its climbs in each round, and the scatter of the second round over that of the prior.
_SEARCHED, _CLIMBERS, _SCATTER = 800, 6, 0.8
# Of a climb: the step of its derivatives, its longest stride, its most strides, and the χ² that is left at its end.
_STEP, _LONGEST_STRIDE, _MOST_STRIDES, _LEFT_TO_GAIN = 1e-6, 0.8, 20, 0.03
# A peak that is lower than the highest by this much in ln is left out. The others are widened by this factor.
_TOO_LOW, _WIDENING = 8.0, 1.2


@dataclass(frozen=True)
class Guess:
    """A binary near the event's, and its SNR in each detector. It sets the nodes, and centres the wide priors."""

    final_mass: float
    snrs: list[float]
    mass_ratio: float = 1.5
    chi_1: float = 0.0
    chi_2: float = 0.0

    @property
    def unit(self) -> float:
        """Its final mass, in seconds."""
        return self.final_mass * SOLAR_MASS

    @cached_property
    def binary(self) -> Binaries:
        return Binaries(*np.array([[self.mass_ratio], [self.chi_1], [self.chi_2]]))

    @cached_property
    def track(self) -> tuple[np.ndarray, np.ndarray]:
        """Seconds after the peak, and the cycles of 22 by then."""
        times = np.arange(imr_template.FIRST_TIME, 500, 2.0)
        (wave,) = self.binary.templates(HARMONICS[:1]).at(times[None])[0]
        return times * self.unit, np.unwrap(np.angle(wave)) / (2 * np.pi)

    def nodes(self, first: float, last: float) -> np.ndarray:
        """They reach a little beyond these seconds after the peak."""
        times, cycles = self.track
        begin, end = _NODES_A_CYCLE * np.interp([first, last], times, cycles)
        return np.interp(np.arange(begin - 2, end + 3.5) / _NODES_A_CYCLE, cycles, times)


@dataclass(frozen=True)
class Peaks:
    """Of the posterior, by row: a point, ln of the posterior's density there, and the inverse of its curvature."""

    points: np.ndarray
    heights: np.ndarray
    covariances: np.ndarray

    @property
    def highest(self) -> np.ndarray:
        return self.points[np.argmax(self.heights)]

    def as_proposal(self) -> Mixture:
        is_kept = self.heights > self.heights.max() - _TOO_LOW
        roots = _WIDENING * np.linalg.cholesky(self.covariances[is_kept])
        return Mixture(shares_of(self.heights[is_kept] / 2), self.points[is_kept], roots)


def bodies_of(theta: Theta, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Their masses, of shape (2, n), and their spins, of shape (2, 3, n), which point anywhere in the plane."""
    binaries = binaries_of(theta)
    along = np.array([binaries.chi_1, binaries.chi_2])
    in_plane = np.minimum(theta[CHI_IN_PLANE], np.sqrt(_MOST_SPIN**2 - along**2) - 1e-9)
    count = along.shape[1]
    first = rng.uniform(0, 2 * np.pi, count)
    angles = np.array([first, first + rng.choice([-np.pi / 2, np.pi / 2], count)])
    masses = binaries.shares * theta[FINAL_MASS.name] / binaries.final_mass
    return masses, np.stack([in_plane * np.cos(angles), in_plane * np.sin(angles), along], axis=1)


def _spin_in_plane(binaries: Binaries, theta: Theta) -> np.ndarray:
    """Of the two bodies together, over the square of the total mass."""
    return theta[CHI_IN_PLANE] * np.hypot(*binaries.shares**2)


def _chirp_mass(binaries: Binaries) -> np.ndarray:
    """Over the final mass."""
    return binaries.shares.prod(axis=0) ** 0.6 / binaries.final_mass


def _times(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """As `rows @ matrix`, but in the rows' precision, and as one product however they are stacked."""
    return (rows.reshape(-1, len(matrix)) @ matrix.astype(rows.dtype, copy=False)).reshape(*rows.shape[:-1], -1)


def _differences(values: np.ndarray) -> np.ndarray:
    """The derivatives, from values by point and then by the coordinate that is moved. The first is not moved."""
    return (values[:, 1:] - values[:, :1]) / _STEP


def _widths(first: np.ndarray, snrs: np.ndarray) -> np.ndarray:
    """Of the real amplitudes' priors, by point. `first` has the two whitened parts of the first template.

    `snrs` are what each complex amplitude of a usual size would give, if it were that template's.
    """
    return np.repeat(snrs / np.sqrt(np.einsum("pac,pac->p", first, first) + 1e-30)[:, None], 2, axis=1)


@dataclass(frozen=True)
class _Linear:
    """One detector's real amplitudes, in units of their priors' `widths`. Each array is by point.

    Attributes:
        columns: the templates, by amplitude and coordinate.
        precisions: of the amplitudes' posterior.
    """

    columns: np.ndarray
    widths: np.ndarray
    precisions: np.ndarray

    @classmethod
    def of(cls, columns: np.ndarray, snrs: np.ndarray) -> "_Linear":
        overlaps = columns @ columns.transpose(0, 2, 1)
        widths = _widths(columns[:, :2], snrs)
        return cls(columns, widths, overlaps * widths[:, :, None] * widths[:, None] + np.eye(widths.shape[1]))

    def _projected(self, vectors: np.ndarray) -> np.ndarray:
        """By point, amplitude and vector."""
        return self.widths[:, :, None] * (self.columns @ vectors.transpose(0, 2, 1))

    def ln_evidences(self, data: np.ndarray) -> np.ndarray:
        """½ pᵀA⁻¹p − ½ ln det A. Bordered by p, A has a Cholesky factor L whose last row is L⁻¹p."""
        count, size = self.widths.shape
        bordered = np.full((count, size + 1, size + 1), 1e100)
        bordered[:, :-1, :-1] = self.precisions
        bordered[:, -1, :-1] = bordered[:, :-1, -1] = self._projected(data[:, None])[:, :, 0]
        roots = np.linalg.cholesky(bordered)
        return np.sum(roots[:, -1, :-1] ** 2 / 2 - np.log(np.einsum("pii->pi", roots)[:, :-1]), axis=1)

    def amplitudes(self, data: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.precisions, self._projected(data[:, None]))[:, :, 0]

    def signals(self, amplitudes: np.ndarray) -> np.ndarray:
        return ((self.widths * amplitudes)[:, None] @ self.columns)[:, 0]

    def gradients(self, data: np.ndarray) -> np.ndarray:
        """Of `ln_evidences`, in the templates T times their widths: a rᵀ − A⁻¹T, where the amplitudes a leave r."""
        amplitudes = self.amplitudes(data)
        left = data - self.signals(amplitudes)
        of_determinant = (np.linalg.inv(self.precisions) * self.widths[:, None]) @ self.columns
        return amplitudes[:, :, None] * left[:, None] - of_determinant

    def unabsorbed(self, changes: np.ndarray) -> np.ndarray:
        """The overlaps of these changes of the signal, less what other amplitudes could make of them."""
        projected = self._projected(changes)
        absorbed = projected.transpose(0, 2, 1) @ np.linalg.solve(self.precisions, projected)
        return changes @ changes.transpose(0, 2, 1) - absorbed


@dataclass(frozen=True)
class ImrModel:
    """Each segment was asked to begin `start` seconds after the peak.

    Attributes:
        nodes: the seconds after the peak at which the templates are evaluated.
        bases: by detector, from the templates' values there to a few coordinates, in which the noise is white.
        deviations: how δf and δτ act on 220, and `prior` is theirs. It is empty for Kerr.
        time_width: of the prior of the peak's time, in masses.
    """

    segments: Mapping[str, Segment]
    start: float
    guess: Guess
    nodes: np.ndarray
    bases: Sequence[ReducedBasis]
    deviations: Deviations | None = None
    prior: ParameterPrior = ParameterPrior({})  # noqa: RUF009 (It is frozen.)
    time_width: float = _TIME_WIDTH

    @classmethod
    def of(cls, segments: Mapping[str, Segment], start: float, guess: Guess) -> "ImrModel":
        from scipy.interpolate import make_interp_spline

        times = [
            start + each.actual_start - each.requested_start + each.interval * np.arange(len(each.strain))
            for each in segments.values()
        ]
        nodes = guess.nodes(min(each[0] for each in times), max(each[-1] for each in times))
        cardinals = make_interp_spline(nodes, np.eye(len(nodes)), min(_DEGREE, len(nodes) - 1))
        pairs = zip(segments.values(), times, strict=True)
        bases = [ReducedBasis.interpolating(each.whitener, nodes, cardinals(own).T) for each, own in pairs]
        return cls(segments, start, guess, nodes, bases)

    def deviating(self, deviations: Deviations, prior: ParameterPrior) -> "ImrModel":
        return replace(self, deviations=deviations, prior=prior)

    @property
    def first_deviation(self) -> int:
        """Its column in a point."""
        return _OF_THE_BINARY + len(self.bases)

    @property
    def ndim(self) -> int:
        return self.first_deviation + len(self.prior.names)

    @cached_property
    def whitened(self) -> list[np.ndarray]:
        """The event's data, by detector."""
        return [each.whitener.whiten(each.strain) for each in self.segments.values()]

    @cached_property
    def data(self) -> np.ndarray:
        """The event's coordinates, with one detector's after another's."""
        return np.concatenate([basis.rows @ own for basis, own in zip(self.bases, self.whitened, strict=True)])

    def _by_detector(self, coordinates: np.ndarray) -> list[np.ndarray]:
        return np.split(coordinates, np.cumsum([len(each.rows) for each in self.bases])[:-1], axis=-1)

    def theta(self, points: np.ndarray) -> Theta:
        """By name. The mass ratio's inverse is uniform. The inclination is isotropic, and folded to at most π/2."""
        return self._described(points)[0]

    def _described(self, points: np.ndarray) -> tuple[Theta, Binaries]:
        cube = in_cube(points)
        spins = GREATEST_SPIN * np.tanh(_SPIN_WIDTH / GREATEST_SPIN * points[:, 2:4])
        theta = {
            MASS_RATIO.name: 1 / np.interp(cube[:, 1], [0, 1], [1 / GREATEST_MASS_RATIO, 1]),
            CHI_1.name: spins[:, 0],
            CHI_2.name: spins[:, 1],
            CHI_IN_PLANE: _MOST_IN_PLANE * cube[:, 4],
            INCLINATION.name: np.arccos(cube[:, 5]),
        }
        binaries = binaries_of(theta)
        factors = np.exp(_MASS_WIDTH * np.clip(points[:, 0], -5, 5)) * _chirp_mass(self.guess.binary)
        theta[FINAL_MASS.name] = self.guess.final_mass * factors / _chirp_mass(binaries)
        size = np.minimum(np.hypot(binaries.final_spin, _spin_in_plane(binaries, theta)), _MOST_SPIN)
        theta[FINAL_SPIN.name] = np.copysign(size, binaries.final_spin)
        return theta | self.deviations_at(points[:, self.first_deviation :]), binaries

    def deviations_at(self, points: np.ndarray) -> Theta:
        """From their own columns."""
        return self.prior.named(self.prior.transform(ndtr(points)))

    @property
    def kerr_point(self) -> np.ndarray:
        """The columns of the deviations where there are none, or else where they are least."""
        return ndtri(np.clip([each.cdf(np.array(0.0)) for each in self.prior.free.values()], 1e-3, 1 - 1e-3))

    def with_deviations(self, points: np.ndarray) -> np.ndarray:
        """From points of the model without them."""
        return np.hstack([points, np.tile(self.kerr_point, (len(points), 1))])

    def on_time(self, points: np.ndarray) -> np.ndarray:
        """The same binaries, with no deviations, and with their peaks at the given times."""
        return np.pad(points[:, :_OF_THE_BINARY], ((0, 0), (0, len(self.bases))))

    def _shifts(self, points: np.ndarray) -> np.ndarray:
        """Of the peak, in seconds, by point and detector."""
        own = points[:, _OF_THE_BINARY : self.first_deviation]
        delays = _DELAY_WIDTH * own * (np.arange(own.shape[1]) > 0)
        return self.guess.unit * (self.time_width * own[:, :1] + delays)

    def _templates(self, theta: Theta, binaries: Binaries) -> tuple[Templates, np.ndarray]:
        """With the usual size of each one's amplitude, over that of 22.

        They are the four harmonics; then 22 times exp(−iα) and exp(−2iα), where α is the angle of precession
        (Fairhurst et al., arXiv:1908.05707); then the part of 22 that m = −2 does not mirror; and 32.
        """
        tilt = np.arctan2(_spin_in_plane(binaries, theta), np.maximum(binaries.final_spin, 0) + _RADIATED_LAST)
        exponents = imr_template.kerr_exponents(theta[FINAL_SPIN.name])
        rate = np.abs(exponents[:, 0].imag - exponents[:, 1].imag)
        # A tilted orbit's harmonics turn faster about the total angular momentum, and ring with the whole final spin.
        gains = 1j * np.outer((1 - np.cos(tilt)) * rate, [m for _, m in HARMONICS])
        aligned = binaries.templates()
        precession = binaries.precession[:, None]
        tilted = Templates(aligned.splines + gains[:, :, None] * precession, aligned.exponents + gains)
        if self.deviations:
            exponents[:, 0] = self.deviations.applied(exponents[:, 0], theta)
        ringing = binaries.ringing_as(tilted, exponents)

        beside_22 = imr_template.table()["beside_22"]
        sizes_beside_22 = np.exp(beside_22[:, imr_template.PEAK].real)
        losses = -1j * np.outer(rate, [1, 2])
        of_22 = ringing.splines[:, :1]
        splines = [ringing.splines, of_22 + losses[:, :, None] * precession, of_22 + beside_22]
        exponents = np.hstack([exponents, exponents[:, :1] + losses, exponents[:, [0, 0]]])

        inclination = theta[INCLINATION.name]
        seen = imr_template.seen_beside_22(np.minimum(np.hypot(inclination, tilt), np.pi / 2))
        wobble = np.tan(tilt / 2) * np.tan(inclination / 2)
        of_32 = (1 - 3 * binaries.shares.prod(axis=0)) / 0.28
        sizes = np.column_stack([binaries.sizes * seen, 4 * wobble, 6 * wobble**2, theta[CHI_IN_PLANE], of_32])
        sizes[:, 0] = _WIDTH_OF_22
        least = np.r_[np.full(6, _LEAST_SHARE), _LEAST_SHARE / sizes_beside_22]
        return Templates(np.concatenate(splines, axis=1), exponents), np.hypot(sizes, least)

    @cached_property
    def _to_coordinates(self) -> list[np.ndarray]:
        """Of a size that single precision can square."""
        return [each.from_values / np.abs(each.from_values).max() for each in self.bases]

    def _at_the_nodes(self, points: np.ndarray, precision: type = np.float64) -> tuple[np.ndarray, np.ndarray]:
        """The templates by detector, point, real amplitude and node; and the SNRs that `_widths` takes, likewise."""
        theta, binaries = self._described(points)
        templates, sizes = self._templates(theta, binaries)
        times = (self.nodes - self._shifts(points)[:, :, None]).reshape(len(points), -1)
        parts = templates.parts(times / (theta[FINAL_MASS.name][:, None] * SOLAR_MASS), precision)
        values = parts.reshape(len(points), -1, len(self.bases), len(self.nodes))
        return np.moveaxis(values, 2, 0), np.multiply.outer(self.guess.snrs, sizes)

    def _in_each_detector(self, points: np.ndarray, precision: type = np.float64) -> list[_Linear]:
        each = zip(*self._at_the_nodes(points, precision), self._to_coordinates, strict=True)
        return [_Linear.of(_times(values, matrix), snrs) for values, snrs, matrix in each]

    def ln_likelihoods(self, points: np.ndarray) -> np.ndarray:
        """Of the event, against noise alone."""
        precision = np.float32 if math.hypot(*self.guess.snrs) < _GREATEST_SNR_IN_SINGLES else np.float64
        data = self._by_detector(self.data[None].astype(precision))
        found = []
        for batch in np.array_split(points, math.ceil(len(points) / _POINTS_AT_A_TIME)):
            detectors = zip(self._in_each_detector(batch, precision), data, strict=True)
            found.append(np.sum([each.ln_evidences(own) for each, own in detectors], axis=0))
        return np.concatenate(found)

    def fitted(self, point: np.ndarray) -> dict[str, np.ndarray]:
        """The best signal at this point, whitened, by detector."""
        detectors = zip(self._in_each_detector(point[None]), self._by_detector(self.data[None]), strict=True)
        signals = [each.signals(each.amplitudes(data))[0] for each, data in detectors]
        return {name: own @ basis.rows for name, basis, own in zip(self.segments, self.bases, signals, strict=True)}

    def _slopes(self, points: np.ndarray, data: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """ln of the posterior, its gradient, and its curvature as Gauss and Newton have it. `data` are by point.

        Only the templates are differenced, at the nodes. The rest is the chain rule, which needs no more whitening.
        """
        count, ndim = points.shape
        moved = points[:, None] + _STEP * np.eye(ndim + 1, ndim, -1)
        heights = -np.sum(points**2, axis=1) / 2
        gradients = -points
        curvatures = np.tile(np.eye(ndim), (count, 1, 1))
        at_the_nodes = self._at_the_nodes(moved.reshape(-1, ndim))
        for values, snrs, matrix, own in zip(*at_the_nodes, self._to_coordinates, self._by_detector(data), strict=True):
            widths = _widths(_times(values[:, :2], matrix), snrs).reshape(count, ndim + 1, -1)
            values = values.reshape(*widths.shape, -1)
            here = _Linear.of(_times(values[:, 0], matrix), snrs[:: ndim + 1])
            heights += here.ln_evidences(own)
            by_node = _times(here.gradients(own), matrix.T)
            gradients += _differences(np.sum(widths * np.einsum("pman,pan->pma", values, by_node), axis=2))
            amplitudes = widths * here.amplitudes(own)[:, None]
            signals = (amplitudes[:, :, None] @ values)[:, :, 0]
            curvatures += here.unabsorbed(_times(_differences(signals), matrix))
        return heights, gradients, curvatures

    def climbed(self, starts: np.ndarray, data: np.ndarray | None = None) -> Peaks:
        """From each start to a peak, for the event or for a row of `data` each.

        A stride may lead downhill, since the next one then finds a curved ridge again. One that turns back is damped.
        """
        count, ndim = starts.shape
        data = np.broadcast_to(self.data if data is None else data, (count, len(self.data)))
        best = Peaks(starts.copy(), np.full(count, -np.inf), np.empty((count, ndim, ndim)))
        points, strides, damping = starts.copy(), np.zeros(starts.shape), np.zeros(count)
        rows = np.arange(count)
        for _ in range(_MOST_STRIDES):
            batches = np.array_split(rows, math.ceil(len(rows) * ndim / _POINTS_AT_A_TIME))
            found = [self._slopes(points[each], data[each]) for each in batches]
            heights, gradients, curvatures = map(np.concatenate, zip(*found, strict=True))
            is_higher = heights > best.heights[rows]
            best.points[rows[is_higher]] = points[rows[is_higher]]
            best.heights[rows[is_higher]] = heights[is_higher]
            best.covariances[rows[is_higher]] = np.linalg.inv(curvatures[is_higher])

            undamped = np.linalg.solve(curvatures, gradients[:, :, None])[:, :, 0]
            turns_back = np.sum(undamped * strides[rows], axis=1) < 0
            damping[rows] = np.where(turns_back, 2 * damping[rows] + 1, damping[rows] / 2)
            damped = curvatures + damping[rows, None, None] * np.eye(ndim)
            own = np.linalg.solve(damped, gradients[:, :, None])[:, :, 0]
            strides[rows] = own / np.maximum(np.linalg.norm(own, axis=1, keepdims=True) / _LONGEST_STRIDE, 1)
            points[rows] += strides[rows]
            rows = rows[np.sum(undamped * gradients, axis=1) > _LEFT_TO_GAIN]
            if not len(rows):
                break
        return best

    def searched(self, rng: np.random.Generator) -> Peaks:
        """Climbed from the best of many binaries, which peak at the given times and do not deviate.

        Precession and deviations can mimic each other. So further climbs begin from the best, with those scattered.
        """
        points = np.zeros((_SEARCHED, self.first_deviation))
        points[:, :4] = ndtri(mixture.lattice(_SEARCHED, 4, rng))
        points = self.with_deviations(points)
        heights = self.ln_likelihoods(points) - np.sum(points**2, axis=1) / 2
        first = self.climbed(points[np.argsort(-heights)[:_CLIMBERS]])
        scattered = np.tile(first.highest, (_CLIMBERS, 1))
        columns = [1, 4, 5, *range(self.first_deviation, self.ndim)]
        scattered[:, columns] = _SCATTER * ndtri(mixture.lattice(_CLIMBERS, len(columns), rng))
        return joined([first, self.climbed(scattered)])

    def posterior(self, peaks: Peaks, effective_draws: int, rng: np.random.Generator) -> Draws:
        def integrand(cube: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return self.ln_likelihoods(ndtri(cube)), np.empty((len(cube), 0))

        return integrate(integrand, self.ndim, effective_draws, rng, peaks.as_proposal())
