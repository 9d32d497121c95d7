"""Backgrounds: the quick statistic against whole analyses, and its counts against closed forms."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import firefly_mpi
from firefly_mpi import InputError, plot
from firefly_mpi.api.spectroscopy import two_models
from firefly_mpi.data.preparation import read_dataset
from firefly_mpi.inference import many_datasets
from firefly_mpi.likelihood.gaussians import QuadraticForm
from firefly_mpi.pipeline.analysis import analyse
from firefly_mpi.pipeline.background import Statistic
from firefly_mpi.results.assessment import count_false_alarms
from firefly_mpi.store.jobs import start_job
from tests.dense import Dense
from tests.support import command, flags, refusal, shared

MODES = [[220], [220, 221]]
KNOWN_REMNANT = {"prior.final_mass": 68.2098, "prior.final_spin": 0.692085}


def null_event(snr, changes=None):
    """Only 220 is there, at about this SNR."""
    own = {"injection.modes": {"220": {"amplitude": snr * 8.2e-24, "phase": 1}}, "model.modes": [220, 221]}
    own |= {"prior.amplitude": {"kind": "gaussian", "sigma": snr * 3e-23}, "segment.duration": 0.05}
    return firefly_mpi.load_config(None, own | (changes or {}))


def errors_of_the_statistic(snr, count):
    """The quick statistic less that of whole analyses, on draws like a background's."""
    configs = two_models(
        null_event(snr, {"sampler.method": "quadrature", "resampling.n_target": 16}), MODES, 1, "gaussian"
    )
    dataset, rng, errors = read_dataset(configs[1]), np.random.default_rng(0), []
    segment = dataset.segments["ET"]
    with start_job(progress=False) as job:
        statistic = Statistic(job, configs, dataset)
        for signal in statistic.models[0].signals(slice(1000, 1000 + count)):
            whitened = signal + rng.standard_normal(len(signal))
            drawn = replace(dataset, segments={"ET": replace(segment, strain=segment.whitener.colour(whitened))})
            smaller, larger = (analyse(job, each, drawn, None, False).evidence["ln_evidence"] for each in configs)
            errors.append(statistic(whitened[None] @ statistic.basis.T)[0] - (larger - smaller))
    return np.array(errors)


@pytest.mark.long
@pytest.mark.parametrize("snr", [12, 25, 130])
def test_the_quick_statistic_is_that_of_whole_analyses(snr):
    assert np.abs(errors_of_the_statistic(snr, 20)).max() < 0.05


def test_with_a_known_remnant_the_counts_follow_chi_squared():
    """With wide priors, 2 ln B is then a constant plus χ² of two degrees of freedom."""
    config = null_event(
        30, KNOWN_REMNANT | {"injection.modes.221": {"amplitude": 1.8e-22}, "prior.amplitude.sigma": 1e-19}
    )
    found = firefly_mpi.background(config, modes=MODES, count=200_000, progress=False)
    dense, numbers = Dense(config, read_dataset(config)), found.statistics
    direction = np.linalg.qr(dense.templates(68.2098, 0.692085))[0][:, 2:]
    right = stats.chi2.sf(np.sum((dense.data @ direction) ** 2), 2)
    assert numbers["p_value"] == pytest.approx(right, abs=4 * np.sqrt(right * (1 - right) / 200_000))
    threshold = numbers["detection"]["3σ"]["threshold"] - found.arrays["background"].min()
    assert 2 * threshold == pytest.approx(stats.chi2.isf(stats.norm.sf(3), 2), abs=0.5)
    assert numbers["significance"] == pytest.approx(max(stats.norm.isf(numbers["p_value"]), 0))
    assert count_false_alarms(1.0, np.r_[np.zeros(999_969), np.ones(30)], None).significance == pytest.approx(
        4, abs=0.01
    )
    exact = stats.binomtest(numbers["exceedances"], 200_000).proportion_ci(0.9)
    np.testing.assert_allclose(numbers["p_value_interval"], exact, rtol=1e-6)
    signal = Dense(config, read_dataset(config.replace({"injection.noise": "zero"}))).data
    chance = stats.ncx2.sf(stats.chi2.isf(0.01, 2), 2, np.sum((signal @ direction) ** 2))
    assert 0.05 < chance < 0.95 and numbers["detection"]["1%"]["chance"] == pytest.approx(chance, abs=0.02)
    ln_bayes, shares = plot.background(found).axes[0].lines[0].get_data()
    assert np.interp(numbers["ln_bayes_factor"], ln_bayes[::-1], shares[::-1]) == pytest.approx(right, rel=0.2)
    assert [each.code for each in replace(found.findings, statistic_error=0.3).warnings()] == ["background-rough"]


@pytest.mark.long
def test_a_stopped_background_resumes_on_other_ranks_to_the_same_file(tmp_path):
    arguments = [
        "background",
        "--modes",
        "220",
        "--modes",
        "220,221",
        "--count",
        "1e5",
        *flags({"prior.final_spin": 0.69}),
    ]
    whole = json.loads(command(*arguments, "-o", tmp_path / "whole", "--json").stdout)["statistics"]
    command(*arguments, "-o", tmp_path / "parts", "--max-time", "0", status=75)
    command(*arguments, "-o", tmp_path / "parts", "--no-report", ranks=2)
    first, second = (firefly_mpi.load(tmp_path / name) for name in ("whole", "parts"))
    np.testing.assert_array_equal(first.arrays["background"], second.arrays["background"])
    assert whole == second.statistics and whole["is_limit"] and len(first.arrays["background"]) == 100_000
    assert whole["ln_bayes_factor"] == pytest.approx(whole["ln_bayes_factor_whole_analysis"], abs=0.05)
    assert "draws reach that" in (tmp_path / "whole/report.html").read_text()
    assert "exists" in refusal("submit", *arguments, "-o", tmp_path / "whole", "--dry-run")
    command("submit", *arguments, "-o", tmp_path / "job", "--dry-run")
    assert "--count=100000" in (tmp_path / "job/slurm/background.sh").read_text()


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"modes": MODES[:1]}, "two different sets"),
        ({"count": 0}, "count"),
        ({"noise": "off-source"}, "no recorded strain"),
    ],
)
def test_bad_options_are_refused(options, said):
    with pytest.raises(InputError, match=said):
        firefly_mpi.background(null_event(12), **{"modes": MODES} | options)


@pytest.mark.long
def test_off_source_noise_is_limited_by_its_segments():
    config = firefly_mpi.load_config(shared("cases/gw250114.toml"), {"segment.start": 3, "model.modes": [220, 221]})
    real, gaussian = (
        firefly_mpi.background(config, modes=MODES, count=20_000, noise=noise, progress=False)
        for noise in ("off-source", "gaussian")
    )
    segments = real.statistics["independent_segments"]
    assert 145 <= segments <= 155 and real.statistics["is_limit"] and real.statistics["p_value"] == 1 / (segments + 1)
    quartiles = [np.quantile(each.arrays["background"], [0.25, 0.5, 0.75]) for each in (real, gaussian)]
    np.testing.assert_allclose(*quartiles, atol=0.25)


@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_the_sum_over_patches_is_the_plain_one(precision):
    rng = np.random.default_rng(0)
    shapes = [[(5, 9), (4, nodes, 5), (nodes,)] for nodes in (1, 7, 40)]
    arrays = [[rng.standard_normal(shape).astype(precision) for shape in each] for each in shapes]
    data = rng.standard_normal((37, 9))
    terms = [np.sum((own @ basis @ data.T) ** 2, axis=0) + weights[:, None] for basis, own, weights in arrays]
    patches = [(basis, QuadraticForm(2**0.5 * own.swapaxes(0, 1), weights)) for basis, own, weights in arrays]
    rule = many_datasets.Rule(np.eye(9), patches, 0.0, precision)
    np.testing.assert_allclose(rule.ln_evidences(data), logsumexp(np.vstack(terms), axis=0), rtol=2e-6)
