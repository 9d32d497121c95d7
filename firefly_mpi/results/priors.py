"""The priors of an analysis, as a table and in prose."""

from firefly_mpi._util.tables import Table
from firefly_mpi.results.findings import Numbers
from firefly_mpi.results.summary import prior_in_words


def priors_table(config: Numbers, deviations: Numbers | None = None) -> Table:
    """An event's configuration lacks the priors of the `deviations`, which are free only in its Kerr tests."""
    specs = config["prior"] | config.get("amplitudes", {}) | config.get("coefficients", {})
    if "amplitude" in specs and "log_density" not in specs["amplitude"]:
        specs["amplitude"] = {"kind": "flat"} | specs["amplitude"]
    rows = [[name, prior_in_words(spec)] for name, spec in specs.items()]
    rows += [[f"{name}, in its Kerr test", prior_in_words(spec)] for name, spec in (deviations or {}).items()]
    return [["parameter", "prior"], *rows]


def deviation_priors(event: Numbers) -> dict[str, Numbers]:
    """By parameter, from an event's findings. Those of release 0.2 have none."""
    priors = {}
    for test in event["kerr_tests"].values():
        for name, spec in test.get("priors", {}).items():
            if isinstance(spec, list):
                spec = dict(zip(("min", "max"), spec, strict=True))
            priors[name] = {"kind": "uniform"} | spec
    return priors


def prior_in_prose(spec: Numbers) -> str:
    """What follows a parameter's name in a sentence."""
    kind = spec["kind"]
    if kind == "fixed":
        return f"is fixed at {spec['value']:g}"
    if kind == "samples":
        return "follows a smoothed density of given samples"
    if kind == "scipy":
        return "follows a distribution of our own"
    said = f"is {kind}"
    if kind == "normal":
        said += f" with mean {spec['mean']:g} and standard deviation {spec['sigma']:g}"
    ends = [f"{word} {spec[key]:g}" for key, word in (("min", "from"), ("max", "to")) if key in spec]
    return " ".join([said, *ends])
