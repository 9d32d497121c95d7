"""A simulation's modes in the frame of its remnant's spin, which is the frame that defines ringdown modes."""

from dataclasses import dataclass

import numpy as np

from firefly_mpi.errors import Caution, InputError
from firefly_mpi.physics.rotations import Modes, turned_over, turned_to

# A component of the dimensionless spin below this is numerical noise, and gives no direction.
_SPIN_NOISE = 1e-4
# So is a tilt below this, in radians.
_TILT_NOISE = 1e-3
# Without precession, the modes are symmetric about the orbit's plane to better than this share of their size.
_MOST_ASYMMETRY = 0.01


@dataclass(frozen=True)
class Framed:
    """`frame` says, for the record, what was done to the modes."""

    modes: Modes
    frame: str
    warnings: tuple[Caution, ...] = ()


def in_remnant_frame(modes: Modes, spin: np.ndarray | None, name: str) -> Framed:
    """`spin` is the remnant's dimensionless spin, of shape (3,), if it is known. `name` is for messages."""
    if spin is None:
        return Framed(modes, "the simulation's own; the remnant's spin is not stated", _if_precessing(modes, name))
    in_plane = float(np.hypot(spin[0], spin[1]))
    is_on_axis = in_plane < max(_SPIN_NOISE, _TILT_NOISE * abs(spin[2]))
    if is_on_axis and spin[2] > -_SPIN_NOISE:
        return Framed(modes, "the simulation's own")
    if is_on_axis:
        # The shortest turn would be about an axis that the noise chooses.
        return Framed(turned_over(modes), "turned by 180° about y to the remnant's spin", _reversed(name))

    whole, warnings = _whole_multipoles(modes, name)
    if spin[2] < 0:
        warnings += _reversed(name)
    tilt = np.degrees(np.arctan2(in_plane, spin[2]))
    return Framed(turned_to(spin, whole), f"turned by {tilt:.2f}° to the remnant's spin", warnings)


def _whole_multipoles(modes: Modes, name: str) -> tuple[Modes, tuple[Caution, ...]]:
    """A turn mixes all the m of an l, so an l that lacks some cannot be turned."""
    partial = sorted({ell for ell, _ in modes if any((ell, m) not in modes for m in range(-ell, ell + 1))})
    if not partial:
        return modes, ()
    whole = {(ell, m): h for (ell, m), h in modes.items() if ell not in partial}
    cause = (
        f"remnant's spin in {name} is tilted, and turning the modes to it needs every m of an l. "
        f"Some are absent for l = {', '.join(map(str, partial))}"
    )
    if 2 in partial or not whole:
        raise InputError(f"injection.sxs: the {cause}. Give the whole file.")
    return whole, (Caution("sxs-frame", f"The {cause}, so these l are left out. Give the whole file."),)


def _reversed(name: str) -> tuple[Caution, ...]:
    text = (
        f"The remnant of {name} spins against the simulation's z axis. The inclination, the azimuth and sxs_modes "
        "count from that spin, so the orbit is retrograde. Expect retrograde ringdown modes, and check the fit."
    )
    return (Caution("sxs-frame", text),)


def _if_precessing(modes: Modes, name: str) -> tuple[Caution, ...]:
    """Without precession, h_{2,−m} is the conjugate of h_{2,m}."""
    pairs = [(modes[2, m], modes[2, -m]) for m in (0, 1, 2) if (2, m) in modes and (2, -m) in modes]
    size = max((np.abs(h).max() for h, _ in pairs), default=0)
    if all(np.abs(h - mirror.conj()).max() <= _MOST_ASYMMETRY * size for h, mirror in pairs):
        return ()
    text = (
        f"{name} seems to precess, but no metadata give its remnant's spin. The inclination and the modes therefore "
        "count from the simulation's z axis, unlike the model's. Put the simulation's metadata.json beside it."
    )
    return (Caution("sxs-frame", text),)
