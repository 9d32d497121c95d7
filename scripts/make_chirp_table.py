"""Write firefly_mpi/physics/chirp_table.npz from LALSuite's IMRPhenomT (Estellés et al., arXiv:2004.08302)."""

import numpy as np
from numpy.polynomial import chebyshev

from firefly_mpi.physics import chirps
from firefly_mpi.physics.binaries import Binary
from firefly_mpi.physics.constants import SOLAR_MASS

# The waveform scales with the total mass, so any will do.
TOTAL_MASS = 100.0
# M f at the start, and the share of the waveform that is tapered. Both end below the table's lowest frequency.
START, TAPERED = 0.002, 0.3
# M f at which every phase is set to zero.
ZERO_OF_PHASE = 0.04


def amplitude_and_phase(symmetric_ratio: float, spin: float) -> np.ndarray:
    heavier = (1 + np.sqrt(1 - 4 * symmetric_ratio)) / 2
    masses = TOTAL_MASS * heavier, TOTAL_MASS * (1 - heavier)
    binary = Binary("table", "IMRPhenomT", masses, ((0, 0, spin), (0, 0, spin)), START / (TOTAL_MASS * SOLAR_MASS))
    times, h = binary.waveform(0.0)
    times = (times - binary.peak_time()) / (binary.remnant()["final_mass"] * SOLAR_MASS)
    rise = np.sin(np.pi / 2 * np.minimum(np.linspace(0, 1 / TAPERED, len(h)), 1)) ** 2
    padded = 2 ** int(np.ceil(np.log2(3 * len(h))))
    frequencies = np.fft.rfftfreq(padded, times[1] - times[0])
    spectrum = np.fft.fft(rise * h.conj(), padded)[: len(frequencies)] * np.exp(-2j * np.pi * frequencies * times[0])
    phase = np.unwrap(np.angle(spectrum))
    phase -= np.interp(ZERO_OF_PHASE, frequencies, phase)
    amplitude = np.abs(spectrum) / np.interp(ZERO_OF_PHASE, frequencies, np.abs(spectrum))
    return np.array([np.interp(chirps.FREQUENCIES, frequencies, each) for each in (amplitude, phase)])


def main() -> None:
    of_ratio, of_spin = (chebyshev.chebpts1(degree + 1) for degree in chirps.DEGREES)
    x, y = (each.ravel() for each in np.meshgrid(of_ratio, of_spin, indexing="ij"))
    ratios = np.exp(np.interp(x, [-1, 1], np.log(chirps.SYMMETRIC_RATIOS)))
    values = np.array([amplitude_and_phase(*each) for each in zip(ratios, chirps.GREATEST_SPIN * y, strict=True)])
    coefficients = np.linalg.solve(chebyshev.chebvander2d(x, y, chirps.DEGREES), values.reshape(len(x), -1))
    np.savez_compressed(chirps.TABLE, coefficients=coefficients.reshape(values.shape).astype(np.float32))


if __name__ == "__main__":
    main()
