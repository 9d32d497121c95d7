"""GW150914's conditioned strain, with OrthoRing. Usage: python with_orthoring.py FOLDER_OF_THE_FILES"""

import json
import sys

import numpy as np
import orthoring

RATE, SAMPLES, DETECTORS = 2048, 409, ("H1", "L1")


def column(detector, kind):
    table = np.loadtxt(f"{sys.argv[1]}/{detector}_conditioned_{kind}.txt")
    return table[np.searchsorted(table[:, 0], -1e-9) :][:SAMPLES, 1]


likelihood = orthoring.Likelihood(
    data_dict={name: column(name, "strain") for name in DETECTORS},
    time_dict={name: np.arange(SAMPLES) / RATE for name in DETECTORS},
    auto_correlation_dict={name: column(name, "acf") for name in DETECTORS},
    analysis_start_time=dict.fromkeys(DETECTORS, 0.0),
    ra=1.95,
    dec=-1.27,
    psi=0.82,
    geocent_time=1126259462.4083147,
    D=4,
    sampling_rate=RATE,
    frequency_model=orthoring.KerrFrequencyModel([(2, 2, 0), (2, 2, 1)], 40, 140, 0, 0.99),
)
posterior = likelihood.run_sampler(
    sampler="dynesty", sample="unif", nlive=1000, npool=2, seed=1, check_point=False
).posterior
found = {name: [float(posterior[name].mean()), float(posterior[name].std())] for name in ("mf", "chif")}
print("\n" + json.dumps(found | {"samples": len(posterior)}))
