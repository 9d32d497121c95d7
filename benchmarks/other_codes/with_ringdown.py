"""One of the ringdown package's own configurations, run by that package. Usage: python with_ringdown.py THEIRS.ini"""

import json
import sys

import numpy as np
import numpyro

numpyro.set_host_device_count(2)

import arviz  # noqa: E402
import ringdown  # noqa: E402

fit = ringdown.Fit.from_config(sys.argv[1])
fit.run(prng=1, num_chains=2, num_samples=2000, progress_bar=False, min_ess=0)
posterior = fit.result.posterior
found = {name: [float(np.mean(posterior[name])), float(np.std(posterior[name]))] for name in ("m", "chi")}
effective = arviz.ess(posterior, var_names=["m", "chi", "a"])
print(json.dumps(found | {"effective_samples": min(float(values.min()) for values in effective.values())}))
