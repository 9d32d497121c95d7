"""The models of black-hole spectroscopy, and full-parameter sampling as their check."""

from functools import cache

import numpy as np
import pytest
from scipy.linalg import toeplitz
from scipy.special import logsumexp, softmax
from scipy.stats import gaussian_kde, norm, wasserstein_distance

import firefly_mpi
from firefly_mpi import InputError
from firefly_mpi.data.preparation import read_dataset
from firefly_mpi.physics import harmonics
from tests import dense
from tests.spectroscopy import ELLIPTICAL, MODELS, NETWORK, injected, mode
from tests.support import QUADRATURE, analyse, example, library, reference_config, ringdown_of


def assert_agree(one, other, most_distance, **options):
    comparison = firefly_mpi.compare(one, other, **options)
    difference = comparison.runs[1]
    assert abs(difference["ln_evidence_difference"]) < 3 * difference["ln_evidence_difference_error"]
    assert comparison.mean_distance[0, 1] < most_distance


@pytest.mark.long
def test_a_free_inclination_agrees_with_dense_integration():
    """Full-parameter sampling is no right answer here: it under-fills the funnels at the poles, and says so."""
    config, rng = example(MODELS["inclination"] | {"sampler.nlive": 2000}), np.random.default_rng(0)
    result, plain = analyse(config), dense.Dense(config, read_dataset(config))
    high, box, rows, ln_weights = 1e-20, np.array([[56, 76], [0.4, 0.82]]), [], []
    for plain.inclination in (np.arange(100) + 0.5) * np.pi / 100:
        nodes = (np.indices((24, 24)).reshape(2, -1).T + rng.random(2)) / 24 * np.ptp(box, axis=1) + box[:, 0]
        ln_marginal, mean, covariance = dense.gaussian_integral(plain.templates(*nodes.T), plain.data, np.full(4, high))
        draws = mean + (np.linalg.cholesky(covariance) @ rng.standard_normal((len(mean), 4, 1)))[..., 0]
        ln_ratio = dense.ln_flat(draws, high) - norm(0, high).logpdf(draws).sum(axis=1)
        ln_weights.append(ln_marginal + ln_ratio + np.log(np.pi / 2 * np.sin(plain.inclination)))
        phases = np.angle(draws.view(complex)) % (2 * np.pi)
        rows.append(np.column_stack([nodes, np.full(len(mean), plain.inclination), dense.moduli(draws), phases]))
    ln_weights, prior_widths = np.concatenate(ln_weights), [50, 0.99]
    right = logsumexp(ln_weights) + np.log(np.prod(np.ptp(box, axis=1) / prior_widths) / len(ln_weights))
    assert abs(result.evidence["ln_evidence"] - right) < 3 * result.evidence["ln_evidence_error"]
    distances = [
        wasserstein_distance(ours, theirs, v_weights=softmax(ln_weights)) / ours.std()
        for ours, theirs in zip(map(result.posterior.get, result.parameters), np.concatenate(rows).T, strict=True)
    ]
    assert max(distances) < 0.1
    full = analyse(config.replace({"sampler.method": "full", "sampler.nlive": 200, "sampler.moves": 1}))
    assert "under-fills" in "".join(full.warnings) and not result.warnings


@pytest.mark.long
@pytest.mark.parametrize("name", [name for name in MODELS if name != "inclination"])
def test_firefly_agrees_with_sampling_every_parameter(name):
    if "source" in MODELS[name]:
        library("lal")
    config = example(MODELS[name])
    result = analyse(config.replace({"sampler.nlive": 1000}))
    full = analyse(config.replace({"sampler.method": "full"}))
    assert_agree(result, full, 0.1)
    for parameter, described in result.summary()["parameters"].items():
        assert abs(described["injected"] - described["mean"]) < 4 * described["std"], parameter


@pytest.mark.long
@pytest.mark.parametrize(
    "prior",
    [
        {"kind": "log-uniform", "min": 1e-23},
        {"max_ratio": 0.1, "relative_to": "220"},
        {"kind": "gaussian", "sigma": 2e-22},
    ],
)
def test_full_sampling_under_other_amplitude_priors(prior):
    config = reference_config(
        "overtones_2", {"prior.amp_221": prior, "sampler.nlive": 400, "resampling.n_target": 2000}
    )
    assert_agree(analyse(config.replace(QUADRATURE)), analyse(config.replace({"sampler.method": "full"})), 0.1)


@pytest.mark.long
@pytest.mark.parametrize("auxiliary", ["flat", "gaussian"])
def test_full_sampling_under_the_auxiliary_prior(auxiliary):
    config = example({"model.modes": ["220"], "sampler.auxiliary": auxiliary})
    sampled = config.replace({"sampler.method": "full", "sampler.full_prior": "auxiliary"})
    assert_agree(analyse(config), analyse(sampled), 0.1, auxiliary=True)
    at_truth = sampled.replace({"prior.final_mass": 68.2, "prior.final_spin": 0.69, "model.modes": ["220", "221"]})
    evidence = analyse(at_truth).evidence
    assert evidence["ln_evidence"] == pytest.approx(
        evidence["ln_evidence_closed_form"], abs=3 * evidence["ln_evidence_error"]
    )


def signal_of(changes):
    return read_dataset(example(changes | {"injection.noise": "zero"})).segments


def test_a_deviation_scales_the_frequency_and_the_damping_time():
    segment = signal_of(injected({"330": mode(1.0, 0, delta_f=0.1, delta_tau=-0.3)}) | {"prior.amplitude.max": 1e-20})[
        "ET"
    ]
    kerr = dense.spectrum("330")(68.2098, 0.692085)
    exponent, times = kerr.real / 0.7 + 1.1j * kerr.imag, np.arange(204) / 2048
    expected = dense.pair(exponent, times, 3, 3, 3 * np.pi / 4, *[1.5 / 5**0.5] * 2)[:, 0]
    np.testing.assert_allclose(segment.strain, expected, atol=1e-6)


def test_generic_polarisation_is_an_ellipse_of_the_given_amplitude_ellipticity_and_angle():
    data = {"P": {"psd": "ET-D", "antenna": [1, 0]}, "X": {"psd": "ET-D", "antenna": [0, 1]}}
    segments = signal_of(injected(ELLIPTICAL) | {"data": data, "model.polarisation": "generic"})
    wave = 3e-21 * np.exp(dense.spectrum("220")(68.2098, 0.692085) * np.arange(204) / 2048 + 1j)
    major, minor = wave.real, 0.5 * wave.imag
    np.testing.assert_allclose(segments["P"].strain, major * np.cos(0.7) - minor * np.sin(0.7), atol=1e-27)
    np.testing.assert_allclose(segments["X"].strain, major * np.sin(0.7) + minor * np.cos(0.7), atol=1e-27)


def test_a_spheroidal_mode_is_the_sum_of_it_and_its_mirror_image():
    data = {"P": {"psd": "ET-D", "antenna": [1, 0]}, "X": {"psd": "ET-D", "antenna": [0, 1]}}
    segments = signal_of(injected({"321": mode(1e-21, 0.4)}) | {"data": data, "model.harmonics": "spheroidal"})
    wave = 1e-21 * np.exp(dense.spectrum("321")(68.2098, 0.692085) * np.arange(204) / 2048 + 0.4j)
    direct, mirror = harmonics.spheroidal((3, 2, 1), np.array([0.692085]), np.array([3, 1]) * np.pi / 4)
    h = direct * wave.conj() + mirror.conj() * wave
    np.testing.assert_allclose(segments["P"].strain - 1j * segments["X"].strain, h, atol=1e-27)
    assert abs(direct - dense.harmonic(3, 2, 3 * np.pi / 4)) > 0.005


def test_with_a_free_sky_the_segments_stay_and_the_model_moves():
    lal, time = library("lal"), 1126259462.4
    ringdown = ringdown_of(example(MODELS["sky"]))
    point, amplitudes = (
        {"final_mass": 70, "final_spin": 0.7, "dec": -1.2, "psi": 0.3, "ra": 2.1},
        np.array([3e-21, 4e-21]),
    )
    expected = 0
    for name, segment in ringdown.dataset.segments.items():
        site = lal.cached_detector_by_prefix[name]
        patterns = lal.ComputeDetAMResponse(site.response, 2.1, -1.2, 0.3, lal.GreenwichMeanSiderealTime(time))
        times = (
            segment.actual_start + np.arange(102) / 2048 - lal.TimeDelayFromEarthCenter(site.location, 2.1, -1.2, time)
        )
        residual = (
            segment.strain - dense.pair(dense.spectrum("220")(70, 0.7), times, 2, 2, 2.356, *patterns) @ amplitudes
        )
        expected -= 0.5 * residual @ np.linalg.solve(toeplitz(segment.acf), residual)
    values = np.array([[point[name] for name in ringdown.problem.parameters.names]])
    assert ringdown.problem.gaussians(values).ln_likelihood(amplitudes[None])[0] == pytest.approx(expected, rel=1e-5)


def test_a_sky_that_puts_a_segment_before_the_ringdown_is_pointed_out():
    library("lal")
    elsewhere = {"prior.dec": [-1.57, -1.5], "injection.dec": -1.55, "prior.ra": 1.95, "prior.psi": 0.82}
    assert any("before the model does" in warning for warning in analyse(example(MODELS["sky"] | elsewhere)).warnings)


def test_ordering_sinusoids_leaves_the_evidence_of_the_unordered_ones():
    free = {"frequency": [200, 500], "damping_time": 0.0045, "amplitude": {"kind": "gaussian", "sigma": 1e-21}}
    weak = [each | {"amplitude": each["amplitude"] / 4} for each in MODELS["sinusoids"]["injection"]["sinusoids"]]
    result = analyse(example(MODELS["sinusoids"] | QUADRATURE | {"prior": free, "injection": {"sinusoids": weak}}))
    (segment,) = result.dataset.segments.values()
    whitener = np.linalg.inv(np.linalg.cholesky(toeplitz(segment.acf)))

    @cache
    def whitened(frequency):
        shape = np.arange(204) / 2048, 2, 2, 3 * np.pi / 4, *[1.5 / 5**0.5] * 2
        return whitener @ dense.pair(2j * np.pi * frequency - 1 / 0.0045, *shape)

    def ln_marginal(*frequencies):
        templates = np.concatenate([list(map(whitened, each)) for each in frequencies], axis=-1)
        return dense.gaussian_integral(templates, whitener @ segment.strain, 1e-21)[0]

    expected = dense.grid_posterior(ln_marginal, (200, 500), (200, 500), 150)[0] - 2 * np.log(300)
    assert result.evidence["ln_evidence"] == pytest.approx(expected, abs=0.01)


@pytest.mark.long
def test_an_injected_deviation_is_found_and_none_favours_kerr_as_savage_and_dickey_say():
    def with_deviation(delta_f):
        config = example(QUADRATURE | injected({"220": mode(2e-21, 1), "330": mode(6e-22, 2, delta_f=delta_f)}))
        kerr, free = (
            analyse(config),
            analyse(config.replace({"prior.delta_f_330": [-0.3, 0.3], "resampling.n_target": 20000})),
        )
        return free.posterior["delta_f_330"], kerr.evidence["ln_evidence"] - free.evidence["ln_evidence"]

    samples, for_kerr = with_deviation(0.1)
    assert abs(samples.mean() - 0.1) < 3 * samples.std() < 0.03 and for_kerr < -10
    samples, for_kerr = with_deviation(0)
    assert for_kerr > 1
    assert for_kerr == pytest.approx(np.log(gaussian_kde(samples, 0.08)(0)[0] * 0.6), abs=0.08)


def test_derived_samples(example_result):
    posterior, derived = (
        {name: values[7] for name, values in part.items()}
        for part in (example_result.posterior, example_result.derived)
    )
    mass, spin = posterior["final_mass"], posterior["final_spin"]
    plain = dense.Dense(example(), example_result.dataset)
    amplitudes = np.array([posterior[f"amp_22{n}"] * np.exp(1j * posterior[f"phi_22{n}"]) for n in range(3)]).view(
        float
    )
    parts = plain.templates(mass, spin) * amplitudes
    signal, exponent = parts.sum(axis=1), dense.spectrum("221")(mass, spin)
    horizon = mass + np.sqrt(mass**2 - (mass * spin) ** 2)
    expected = {
        "optimal_snr": np.linalg.norm(signal),
        "matched_filter_snr": plain.data @ signal / np.linalg.norm(signal),
        "snr_221": np.linalg.norm(parts[:, 2:4].sum(axis=1)),
        "frequency_221": exponent.imag / (2 * np.pi),
        "damping_time_221": -1 / exponent.real,
        "amp_ratio_222_220": posterior["amp_222"] / posterior["amp_220"],
        "horizon_area": 4 * np.pi * (horizon**2 + (mass * spin) ** 2),
    }
    assert {name: derived[name] for name in expected} == pytest.approx(expected, rel=1e-5)
    assert posterior["log_likelihood"] == pytest.approx(-0.5 * np.sum((plain.data - signal) ** 2), abs=1e-3)


@pytest.mark.long
def test_all_the_kinds_of_mode_work_together():
    library("lal")
    modes = {name: mode(4e-21, 1, ellipticity=0.4, angle=1) for name in ("220", "2-10", "220x220")}
    extra = {
        "prior.frequency": [600, 800],
        "prior.damping_time": 0.01,
        "prior.delta_f_2-10": [-0.1, 0.1],
        "prior.ra": [1.9, 2],
    }
    changes = {
        "model.sinusoids": 1,
        "model.polarisation": "generic",
        "prior.amp_220x220": {"max_ratio": 3, "relative_to": "220"},
    }
    result = analyse(example(NETWORK | injected(modes) | extra | changes))
    for name in ("final_mass", "amp_2-10", "ellipticity_220x220"):
        assert abs(result.posterior[name].mean() - result.truth[name]) < 4 * result.posterior[name].std()
    assert np.median(result.derived["snr_s1"]) < 4


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"model.polarisation": "generic", "prior.inclination": "isotropic"}, "takes the place of the inclination"),
        ({"model.polarisation": "generic", "model.harmonics": "spheroidal"}, "cannot be spheroidal"),
        ({"model.polarisation": "generic", "sampler.auxiliary": "flat"}, "cannot tell all the amplitudes apart"),
        (
            {"model.polarisation": "generic", "prior.amplitude": {"kind": "log-uniform", "min": 1e-24, "max": 1e-20}},
            "generic",
        ),
        ({"model.modes": ["220x220"], "model.harmonics": "spheroidal"}, "220x220 is a quadratic mode"),
        ({"prior.ra": "isotropic"}, "no effect on antenna patterns"),
        ({"sampler.method": "quadrature", "prior.delta_f_221": [-0.1, 0.1], "prior.inclination": [1, 2]}, "up to 3"),
    ],
)
def test_combinations_that_do_not_work_are_refused_by_name(changes, said):
    with pytest.raises(InputError, match=said):
        analyse(example(changes))
