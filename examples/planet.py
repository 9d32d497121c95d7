"""Not a ringdown: is there a planet in these radial velocities?

A circular orbit adds K cos(2πt/P + φ) to the star's own velocity. Only the period P is non-linear.
Run it with python, or with mpirun -n 4 python.
"""

import numpy as np

import firefly_mpi

rng = np.random.default_rng(1)
days = np.sort(rng.uniform(0, 200, 60))
errors = rng.uniform(1.5, 3, len(days))
velocities = 12 + 4 * np.cos(2 * np.pi * days / 17.3 + 1) + errors * rng.standard_normal(len(days))


def templates(theta):
    """By point, day and column: two for the orbit's amplitude and phase, and one for the star's own velocity."""
    phase = 2 * np.pi * days / theta["period"][:, None]
    return np.stack([np.cos(phase), -np.sin(phase), np.ones_like(phase)], axis=-1)


star = {"offset": {"kind": "normal", "mean": 10, "sigma": 20}}
planet = firefly_mpi.run_linear(
    templates,
    velocities,
    errors,
    prior={"period": {"kind": "log-uniform", "min": 5, "max": 100}},
    amplitudes={"orbit": {"kind": "flat", "max": 30}},
    coefficients=star,
)
no_planet = firefly_mpi.run_linear(
    lambda _: np.ones((1, len(days), 1)), velocities, errors, prior={}, coefficients=star
)
ln_bayes_factor = planet.evidence["ln_evidence"] - no_planet.evidence["ln_evidence"]

if __name__ == "__main__":
    print(planet)
    print(f"ln Bayes factor for a planet: {ln_bayes_factor:.2f}")
