"""One small injection for each kind of model. The tests and the benchmarks share them."""

SKY = {"ra": 1.95, "dec": -1.27, "psi": 0.82, "inclination": 2.356}
NETWORK = {
    "data": {name: {"psd": "aLIGO"} for name in ("H1", "L1", "V1")},
    "source": SKY,
    "segment.reference_time": 1126259462.4,
    "segment.duration": 0.05,
    "conditioning.f_min": 20,
}


def injected(modes, **others):
    return {"injection.modes": modes, "model.modes": list(modes), "prior.amplitude.max": 1e-20} | others


def mode(amplitude, phase, **others):
    return {"amplitude": amplitude, "phase": phase} | others


ELLIPTICAL = {"220": mode(3e-21, 1, ellipticity=0.5, angle=0.7)}
SINUSOIDS = [mode(6e-22, 1, frequency=420, damping_time=0.004), mode(1e-21, 2, frequency=250, damping_time=0.005)]
FREE = {"frequency": [150, 600], "damping_time": [0.002, 0.01], "amplitude": {"max": 1e-20}}
MODELS = {
    "inclination": injected({"220": mode(1e-21, 1), "330": mode(3e-22, 2)})
    | {"prior.inclination": "isotropic", "data.ET.antenna": [0.8, 0.4]},
    "sky": NETWORK
    | injected({"220": mode(6e-21, 1)})
    | {
        "prior.ra": [1.75, 2.15],
        "prior.dec": {"kind": "isotropic", "min": -1.4, "max": -1.1},
        "prior.psi": "isotropic",
    },
    "deviation": injected({"220": mode(1e-21, 1), "330": mode(4e-22, 2, delta_f=0.05)})
    | {"prior.delta_f_330": [-0.2, 0.2], "prior.delta_tau_330": [-0.5, 0.5]},
    "sinusoids": {"injection": {"sinusoids": SINUSOIDS}, "model": {"sinusoids": 2}, "prior": FREE},
    "generic": NETWORK | injected(ELLIPTICAL) | {"data.V1": None, "model.polarisation": "generic"},
    "generic in one detector": injected({"220": mode(4e-22, 1, ellipticity=0.5, angle=0.7)})
    | {"model.polarisation": "generic", "prior.amplitude.max": 2e-21},
    "retrograde": injected({"220": mode(1e-21, 1), "2-20": mode(4e-22, 2)}),
    "quadratic": injected({"220": mode(1e-21, 1), "220x220": mode(8e-22, 2)}),
    "spheroidal": injected({"220": mode(1e-21, 1), "320": mode(5e-22, 2)}) | {"model.harmonics": "spheroidal"},
}
