"""A fit whose templates take 5 ms a call. Prints the seconds of each stage, and of the whole call."""

import json
import time

import numpy as np
from mpi4py import MPI

import firefly_mpi

TIMES = np.linspace(0, 4, 40)


def templates(theta):
    end = time.perf_counter() + 0.005
    wave = np.exp(np.outer(1j * theta["frequency"] - theta["decay"], TIMES))
    while time.perf_counter() < end:
        pass
    return np.stack([wave.real, -wave.imag], axis=-1)


if __name__ == "__main__":
    data = np.exp(-0.5 * TIMES) * np.cos(6 * TIMES) + 0.05 * np.random.default_rng(0).standard_normal(len(TIMES))
    prior, start = {"frequency": [2, 12], "decay": [0.1, 2]}, time.perf_counter()
    result = firefly_mpi.run_linear(templates, data, 0.05, prior=prior, amplitudes={"a": {"max": 5}}, progress=False)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(dict(result.timings) | {"whole": time.perf_counter() - start}))
