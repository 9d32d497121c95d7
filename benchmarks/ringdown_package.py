"""GW150914 with the ringdown package, for `speed.py` to time. Run it with a Python that has ringdown 1.1.0.

Usage: python ringdown_package.py H1.hdf5 L1.hdf5
"""

import json
import sys

import numpy as np
import numpyro

numpyro.set_host_device_count(2)

import arviz  # noqa: E402
import ringdown  # noqa: E402

fit = ringdown.Fit(modes=[(1, -2, 2, 2, 0), (1, -2, 2, 2, 1)])
for detector, path in zip(("H1", "L1"), sys.argv[1:], strict=True):
    fit.add_data(ringdown.Data.read(path, kind="gwosc", ifo=detector))
fit.set_target(1126259462.4083147, ra=1.95, dec=-1.27, psi=0.82, duration=0.2)
fit.condition_data(ds=2, f_min=20)
fit.compute_acfs()
fit.update_model(a_scale_max=5e-20, m_min=40, m_max=140, chi_min=0.0, chi_max=0.99, cosi=-1.0)
fit.run(prng=1, num_chains=2, num_samples=2000, progress_bar=False, min_ess=0)
posterior = fit.result.posterior
found = {name: [float(np.mean(posterior[name])), float(np.std(posterior[name]))] for name in ("m", "chi")}
effective = arviz.ess(posterior, var_names=["m", "chi", "a"])
print(json.dumps(found | {"effective_samples": min(float(values.min()) for values in effective.values())}))
