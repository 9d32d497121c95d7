"""The objects that users hold, and what Python's mistakes are told."""

import pickle

import numpy as np
import pytest
from scipy.linalg import cholesky, solve_triangular, toeplitz

import firefly_mpi
from firefly_mpi import InputError
from firefly_mpi.config.settings import EXAMPLE
from tests import dense
from tests.folders import refused
from tests.support import analyse, codes, example

ONE_MODE = {"model.modes": ["220"], "resampling.n_target": 500}


@pytest.fixture(scope="module")
def scan(example_scan):
    return example_scan


def test_load_opens_each_kind_of_file(example_result, scan, tmp_path):
    comparison = firefly_mpi.compare(example_result, example_result.path, output=tmp_path)
    for written in (example_result, scan, comparison):
        for path in (written.path, str(written.path.parent)):
            loaded = firefly_mpi.load(path)
            assert type(loaded) is type(written) and repr(loaded) == repr(written)
            assert loaded._repr_html_().count("<table>") >= 1 and "ln Z" in loaded._repr_html_()


def test_a_result_gives_its_data_and_their_whitened_form(example_result):
    (name, data), *others = example_result.data.items()
    assert (name, others, data.sample_rate) == ("ET", [], 2048)
    np.testing.assert_allclose(data.times, np.arange(204) / 2048)
    expected = solve_triangular(cholesky(toeplitz(data.acf), lower=True), data.strain, lower=True)
    np.testing.assert_allclose(data.whitened, expected, atol=1e-7)


def test_each_waveform_is_that_of_its_sample(example_result):
    posterior, data = example_result.posterior, example_result.data["ET"]
    residuals = data.whitened - example_result.waveforms(30, whitened=True)["ET"]
    np.testing.assert_allclose(-0.5 * np.sum(residuals**2, axis=1), posterior["log_likelihood"][:30], atol=1e-6)
    exponent = dense.spectrum("221")(posterior["final_mass"][7], posterior["final_spin"][7])
    templates = dense.pair(exponent, data.times, 2, 2, 0.75 * np.pi, *[1.5 / 5**0.5] * 2)
    expected = posterior["amp_221"][7] * templates @ [np.cos(posterior["phi_221"][7]), np.sin(posterior["phi_221"][7])]
    np.testing.assert_allclose(example_result.waveforms(mode=221)["ET"][7], expected, atol=1e-5 * abs(expected).max())
    assert example_result.waveforms(10**9)["ET"].shape == (2000, 204)


def test_results_and_studies_become_dataframes(example_result, scan):
    frame = example_result.to_dataframe()
    assert list(frame) == [*example_result.posterior, *example_result.derived]
    np.testing.assert_array_equal(frame["frequency_221"], example_result.derived["frequency_221"])
    assert (frame.attrs["units"]["frequency_221"], frame.attrs["units"]["final_mass"]) == ("Hz", "M☉")
    assert scan.to_dataframe()["start"].tolist() == [5, 5, 10, 10]


@pytest.mark.parametrize("modes", [[220, 221], ("221", "220"), "220+221", "220,221"])
def test_a_member_by_its_start_and_modes(scan, modes):
    member = scan.member(start=10, modes=modes)
    assert (member.config["segment"]["start"], member.config["model"]["modes"]) == (10, ["220", "221"])
    assert (
        member.evidence["ln_evidence"]
        == scan.rows[3]["ln_evidence"]
        == scan.member(scan.rows[3]["member"]).evidence["ln_evidence"]
    )


def test_a_warning_is_a_string_that_keeps_its_code(tmp_path):
    result = analyse(example(ONE_MODE | {"prior.final_mass": [50, 65]}), tmp_path)
    for each in (result, firefly_mpi.load(tmp_path), pickle.loads(pickle.dumps(result))):
        assert "prior-edge" in codes(each) and each.warnings == [str(warning) for warning in result.warnings]
    assert result.summary()["warning_codes"] == codes(result)


def test_a_path_serves_wherever_a_configuration_does():
    point = {"final_mass": 68, "final_spin": 0.7}
    by_path = firefly_mpi.marginal_likelihood(str(EXAMPLE), **point)
    assert by_path == firefly_mpi.marginal_likelihood(firefly_mpi.load_config(), **point)


@pytest.mark.parametrize(
    ("mistake", "kind", "said"),
    [
        (
            lambda _, scan: scan.posterior("start_5_modes_22"),
            KeyError,
            "^this study has no member .* 'start_5_modes_220'",
        ),
        (lambda _, scan: scan.member(start=7), KeyError, "no member has start = 7. Choose from: 5.0, 10.0"),
        (lambda _, scan: scan.member(start=5), KeyError, "2 members match. Give modes too"),
        (lambda _, scan: scan.member(trial=1), TypeError, "chosen by start and modes"),
        (lambda _, scan: scan.member(5), TypeError, r"member\(start=10\)"),
        (lambda _, scan: firefly_mpi.reweight(scan, {}), ValueError, "needs a folder of its own"),
        (lambda result, _: result.waveforms(mode="330"), KeyError, "no mode '330'. Choose from: 220, 221, 222"),
        (lambda result, _: result.waveforms(2.5), TypeError, "count must be a whole number"),
        (lambda result, _: firefly_mpi.run(result), TypeError, "config must be a Config"),
        (lambda result, _: firefly_mpi.compare([result, result]), TypeError, "must be a result, .* not list"),
        (lambda result, _: firefly_mpi.reweight(result, "prior.amplitude.max=1"), TypeError, "changes must be a dict"),
        (lambda *_: firefly_mpi.load(3), TypeError, "path must be"),
        (lambda *_: firefly_mpi.scan(None, "unused", starts=5), TypeError, "starts must be a list"),
        (lambda *_: firefly_mpi.scan(None, "unused", starts=[5, 5]), InputError, "^starts: a start is repeated"),
        (lambda *_: firefly_mpi.trials(None, "unused", count=1), InputError, "^count: "),
        (lambda result, _: analyse(example(), result.path.parent), InputError, "replace it with overwrite=True"),
    ],
)
def test_a_mistake_in_python_gets_pythons_message(example_result, scan, mistake, kind, said):
    with pytest.raises(kind, match=said) as caught:
        mistake(example_result, scan)
    assert isinstance(caught.value, InputError) and "--" not in str(caught.value)


def test_the_command_still_speaks_of_its_flags(example_result):
    assert "replace it with --overwrite" in refused("-o", example_result.path.parent)


def test_modes_may_be_text_and_a_flat_list_of_them_is_warned_of(tmp_path):
    config = example({"model.modes": "220,221", "sampler.method": "quadrature", "resampling.n_target": 100})
    assert config.model.modes == ["220", "221"]
    with pytest.warns(UserWarning, match="fits each mode alone"):
        study = firefly_mpi.scan(config, tmp_path, starts=[10], modes=[220, 221], progress=False)
    assert [row["modes"] for row in study.rows] == ["220", "221"]
    assert "overtone-alone" in [warning.code for warning in study.warnings]


def test_the_built_in_example_has_one_peak_and_the_papers_signal_two():
    def share_beyond(config):
        return np.mean(firefly_mpi.run(config, progress=False).posterior["final_mass"] > 85)

    quickly = {"sampler.method": "quadrature", "resampling.n_target": 5000}
    assert share_beyond(firefly_mpi.load_config(None, quickly)) == 0
    assert 0.01 < share_beyond(example(quickly)) < 0.04
