"""A template of your own: a power-law tail, in a fit, an injection, a scan and the findings.

Usage: python power_law_tail.py, or under mpirun.
"""

import numpy as np

import firefly_mpi
from firefly_mpi import Component, Domain, Parameter


class Tail(Component):
    """It is 1 at the peak, and after about 5 ms falls as a power of the time."""

    label = "tail"
    parameters = (Parameter("tail_power", "p", domain=Domain(0, 10)),)

    def template(self, theta, times):
        return (1 + np.maximum(times, 0) / 0.005) ** -theta["tail_power"]


config = firefly_mpi.Config(
    data={"A": {"psd": "aLIGO", "antenna": [0.8, 0.1]}, "B": {"psd": "aLIGO", "antenna": [0.1, 0.8]}},
    source={"inclination": 2.4},
    conditioning={"sample_rate": 2048},
    segment={"reference_time": 0.0, "reference_mass": 70, "start": 10, "duration": 0.1},
    injection={
        "final_mass": 70,
        "final_spin": 0.7,
        "modes": {"220": {"amplitude": 4e-21, "phase": 1.0}},
        "components": [{"component": Tail(), "amplitude": 4e-20}],
        "tail_power": 2,
    },
    model={"modes": ["220"], "components": [Tail()]},
    prior={"final_mass": [30, 120], "final_spin": [0, 0.99], "tail_power": [0, 6], "amplitude": {"max": 1e-19}},
    sampler={"tolerance": 0.03},
    resampling={"n_target": 4000},
)

if __name__ == "__main__":
    result = firefly_mpi.run(config, "tail-fit", overwrite=True)
    print(result)
    print(result.findings())
    scan = firefly_mpi.scan(config, starts=[10, 15], modes=["220", "220,tail"], output="tail-scan", overwrite=True)
    print(firefly_mpi.findings(scan))
