"""The compiled step from tabulated amplitudes and phases to spectra at any frequencies."""

import numpy as np

from firefly_mpi.compiled.cache import kernel


@kernel
def fill_spectra(
    tables: np.ndarray, positions: np.ndarray, shifts: np.ndarray, turns: np.ndarray, spectra: np.ndarray
) -> None:
    """`tables` is by binary, harmonic, amplitude and phase, and node. `spectra` must hold zeros.

    A frequency's place among the nodes is its position plus the binary's shift. `turns` is exp(iφ) round one circle, in
    a power of two of even steps.
    """
    count, harmonics, _, nodes = tables.shape
    steps_a_radian = len(turns) / (2 * np.pi)
    for binary in range(count):
        for harmonic in range(harmonics):
            amplitudes = tables[binary, harmonic, 0]
            phases = tables[binary, harmonic, 1]
            for column in range(len(positions)):
                place = positions[column] + shifts[binary]
                if 0 <= place < nodes - 1:
                    node = int(place)
                    beyond = place - node
                    amplitude = amplitudes[node] + beyond * (amplitudes[node + 1] - amplitudes[node])
                    phase = phases[node] + beyond * (phases[node + 1] - phases[node])
                    turn = turns[int(phase * steps_a_radian) & (len(turns) - 1)]
                    spectra[binary, harmonic, column] = complex(amplitude * turn.real, amplitude * turn.imag)
