"""For a report: the value at which each diagnostic gives a warning. docs/diagnostics.md has the whole conditions."""

from firefly_mpi.results.checks import edges, filters, ringdown, sampling

_BY_NAME = {
    "ln_evidence_error_over_tolerance": "above 1",
    "refinement_efficiency": f"below {sampling.LEAST_EFFICIENCY:g}, with a heavy tail",
    "theta_pareto_k": f"above {sampling.MOST_PARETO_K:g}, with few effective draws",
    "uncovered_share": f"above {sampling.MOST_UNCOVERED:g}",
    "halves_over_error": f"above {sampling.MOST_SIGMAS:g}",
    "nested_excess_over_error": f"above {sampling.MOST_SIGMAS:g}",
    "amplitude_effective_draws": f"below {sampling.LEAST_EFFECTIVE_DRAWS}",
    "amplitude_effective_draws_worst_decile": f"below {sampling.LEAST_EFFECTIVE_DRAWS / 4:g}",
    "direct_effective_samples": f"below {sampling.LEAST_EFFECTIVE_SAMPLES}",
    "run_scatter_over_error": f"above {sampling.MOST_RUN_SCATTER:g}",
    "quadrature_error": f"above {sampling.MOST_QUADRATURE_ERROR:g}",
    "weights_error": f"above {sampling.MOST_WEIGHTS_ERROR:g}",
    "rounding_error": f"above {sampling.MOST_ROUNDING_ERROR:g}",
    "chi_squared": f"{sampling.MOST_SIGMAS:g}σ from the degrees of freedom",
    "late_snr_share": f"above {ringdown.MOST_LATE_SNR_SHARE:g}, while the signal lasts",
    "sky_lead": f"above {ringdown.MOST_SKY_LEAD:g}",
    "reduced_basis_error": f"above {ringdown.MOST_REDUCED_BASIS_ERROR:g}",
    "filter_shift": f"above {filters.MOST_SHIFT:g}",
    "filter_amplitude_shift": f"above {filters.MOST_AMPLITUDE_SHIFT:g}",
    "filter_ln_bayes_shift": f"above {filters.MOST_LN_BAYES_SHIFT:g}",
}
_BY_FAMILY = {
    "edge_": f"clearly above {edges.PILED_UP:g}",
    "off_source_variance_": f"{sampling.MOST_SIGMAS:g}σ and 20% from 1",
}


def threshold_of(diagnostic: str) -> str:
    return _BY_NAME.get(diagnostic) or next(
        (said for start, said in _BY_FAMILY.items() if diagnostic.startswith(start)), ""
    )
