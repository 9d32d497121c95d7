"""Made-up simulations in the layouts of SXS, and a rotation that knows nothing of Wigner's matrices."""

import json

import h5py
import numpy as np
from scipy.spatial.transform import Rotation

import firefly_mpi
from firefly_mpi.data.preparation import read_dataset
from tests import dense
from tests.support import ROOT

TEMPLATE = ROOT / "firefly_mpi/templates/sxs.toml"
TIMES = np.arange(-50, 300, 0.25)
METADATA = {
    "reference_mass1": 0.6,
    "reference_mass2": 0.4,
    "remnant_mass": 0.95,
    "remnant_dimensionless_spin": [0, 0, 0.7],
}


def aligned_modes(times=TIMES):
    """Every mode of l = 2 and 3, symmetric about the orbit's plane. The (2, 2) mode peaks at t = 0."""
    modes = {}
    for ell in (2, 3):
        for m in range(ell + 1):
            size = {(2, 2): 0.4, (2, 1): 0.05j, (3, 3): 0.08 - 0.03j, (3, 2): 0.02}.get((ell, m), 0)
            modes[ell, m] = size * np.exp(-0.27j * m * times) / np.cosh(0.085 * times)
            modes[ell, -m] = (-1) ** ell * modes[ell, m].conj()
    return modes


def _triad(polar, azimuth):
    """The direction, and the dyad (e_θ + i e_φ)/√2, each of shape (n, 3)."""
    outward, south, east = (
        Rotation.from_euler("ZY", np.column_stack([azimuth, polar])).apply(axis) for axis in np.eye(3)[[2, 0, 1]]
    )
    return outward, (south + 1j * east) / np.sqrt(2)


def tilted(modes, rotation):
    """The modes after the source is turned: evaluate h = h_ij m̄^i m̄^j on the sphere, and project it again."""
    cosines, weights = np.polynomial.legendre.leggauss(8)
    polar, azimuth = (each.ravel() for each in np.meshgrid(np.arccos(cosines), np.arange(16) * np.pi / 8))
    areas = np.tile(weights, 16) * np.pi / 8
    outward, dyad = (each @ rotation.as_matrix() for each in _triad(polar, azimuth))
    polar_before, azimuth_before = np.arccos(outward[:, 2]), np.arctan2(outward[:, 1], outward[:, 0])
    twist = np.sum(dyad.conj() * _triad(polar_before, azimuth_before)[1], axis=1) ** 2

    def harmonic(key, polar, azimuth):
        return dense.harmonic(*key, polar) * np.exp(1j * key[1] * azimuth)

    field = sum(np.outer(h, twist * harmonic(key, polar_before, azimuth_before)) for key, h in modes.items())
    return {key: field @ (areas * harmonic(key, polar, azimuth).conj()) for key in modes}


def write(folder, modes=None, metadata=METADATA, times=TIMES, name="waveform.h5", **attributes):
    """A folder with an NRAR file, and a metadata.json unless `metadata` is None."""
    folder.mkdir(exist_ok=True)
    with h5py.File(folder / name, "w") as file:
        group = file.create_group("Extrapolated_N2.dir")
        group.attrs.update(attributes)
        for (ell, m), h in (modes or aligned_modes(times)).items():
            group[f"Y_l{ell}_m{m}.dat"] = np.column_stack([times, h.real, h.imag])
    if metadata is not None:
        (folder / "metadata.json").write_text(json.dumps(metadata))
    return folder


def configured(source, changes=None):
    usual = {"injection.sxs": source, "injection.sxs_modes": None, "injection.azimuth": 0.4, "segment.start": 5}
    return firefly_mpi.load_config(TEMPLATE, usual | {"data.ET.antenna": [0.3, 0.8]} | (changes or {}))


def injected(source, changes=None):
    return read_dataset(configured(source, changes))


def assert_same_injection(one, other, tolerance=1e-9):
    strain = other.segments["ET"].strain
    np.testing.assert_allclose(one.segments["ET"].strain, strain, rtol=0, atol=tolerance * np.abs(strain).max())
    assert one.truth.keys() == other.truth.keys()
    np.testing.assert_allclose([one.truth[key] for key in other.truth], list(other.truth.values()), rtol=tolerance)
