"""A user's own template, by the manual's example of a power-law tail."""

import runpy
import sys

import numpy as np
import pytest
from scipy.special import logsumexp

import firefly_mpi
from firefly_mpi import Component, Domain, InputError, Parameter
from firefly_mpi.data.preparation import read_dataset
from firefly_mpi.physics.ringdown import Ringdown
from firefly_mpi.pipeline import building
from tests import dense
from tests.support import ROOT, analyse, codes, command, refusal

EXAMPLE = ROOT / "examples/power_law_tail.py"
_NAMES = runpy.run_path(str(EXAMPLE))
Tail, CONFIG = _NAMES["Tail"], _NAMES["config"]
SIGMA = 3e-20
KNOWN_REMNANT = {
    "prior.final_mass": 70,
    "prior.final_spin": 0.7,
    "prior.amplitude": {"kind": "gaussian", "sigma": SIGMA},
    "sampler": {"method": "quadrature"},
    "resampling.n_target": 1000,
}


class DenseTail(dense.Dense):
    def with_tail(self, power, mass=70.0, spin=0.7):
        direct, mirror = dense.harmonic(2, 2, self.inclination), dense.harmonic(2, -2, self.inclination)
        blocks = []
        for whitener, segment in zip(self.whiteners, self.segments, strict=True):
            times = 10 * 70 * dense.SOLAR_MASS + segment.lag + segment.interval * np.arange(len(segment.strain))
            factors = segment.response.plus * (direct + mirror), segment.response.cross * (direct - mirror)
            blocks.append(whitener @ np.outer((1 + times / 0.005) ** -power, factors))
        return np.hstack([self.templates(mass, spin), np.vstack(blocks)])


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    return analyse(CONFIG.replace(KNOWN_REMNANT), tmp_path_factory.mktemp("tail"))


def test_an_injection_is_the_sum_of_its_mode_and_its_tail():
    config = CONFIG.replace({"injection.noise": "zero"})
    plain = DenseTail(config, read_dataset(config))
    amplitudes = [4e-21 * np.cos(1), 4e-21 * np.sin(1), 4e-20, 0]
    np.testing.assert_allclose(plain.data, plain.with_tail(2) @ amplitudes, atol=1e-5)


def test_the_evidence_and_the_power_are_those_of_dense_algebra(fitted):
    plain = DenseTail(CONFIG, read_dataset(CONFIG))
    powers = 6 * (np.arange(300) + 0.5) / 300
    ln_marginals = np.array([dense.gaussian_integral(plain.with_tail(each), plain.data, SIGMA)[0] for each in powers])
    assert fitted.evidence["ln_evidence"] == pytest.approx(logsumexp(ln_marginals) - np.log(300), abs=0.01)
    mean = np.average(powers, weights=np.exp(ln_marginals - ln_marginals.max()))
    assert fitted.posterior["tail_power"].mean() == pytest.approx(mean, abs=0.1)
    assert fitted.diagnostics["reduced_basis_error"] < 0.01


def test_the_findings_find_a_tail_only_where_there_is_one(fitted):
    assert fitted.findings()["modes"]["tail"]["verdict"] == "found"
    without = CONFIG.to_dict()["injection"] | {"components": None}
    del without["tail_power"]
    none = analyse(CONFIG.replace(KNOWN_REMNANT | {"injection": without}))
    assert none.findings()["modes"]["tail"]["verdict"] == "absent"


def test_a_scan_takes_its_label_and_keeps_its_amplitude_at_the_peak(fitted, tmp_path):
    config = CONFIG.replace(KNOWN_REMNANT)
    scan = firefly_mpi.scan(config, tmp_path, starts=[10, 15], modes=["220", "220,tail"], progress=False)
    first, later = (scan.member(start=start, modes="220,tail") for start in (10, 15))
    assert first.evidence["ln_evidence"] == pytest.approx(fitted.evidence["ln_evidence"], abs=0.01)
    assert first.truth["amp_tail"] == later.truth["amp_tail"] == pytest.approx(4e-20, rel=1e-9, abs=0)
    assert later.truth["amp_220"] < 0.7 * first.truth["amp_220"]


def test_another_process_opens_the_result_and_says_what_it_cannot_do(fitted):
    folder = fitted.path.parent
    command("report", folder)
    assert "tail_power" in (folder / "report.html").read_text()
    said = refusal("findings", folder)
    assert "came from Python" in said and "Make a Config with it again" in said


def test_two_templates_of_one_label_are_not_taken_for_each_other(tmp_path):
    class Slower(Tail):
        def template(self, theta, times):
            return super().template(theta, times / 2)

    config = CONFIG.replace(KNOWN_REMNANT)
    firefly_mpi.scan(config, tmp_path, starts=[10], progress=False)
    with pytest.raises(InputError, match=r"model\.components"):
        firefly_mpi.scan(config.replace({"model.components": [Slower()]}), tmp_path, starts=[10], progress=False)


def test_a_basis_that_misses_the_posterior_is_told(monkeypatch):
    monkeypatch.setattr(building, "_ERROR_OF_A_SIGNAL", 20)
    assert "reduced-basis" in codes(analyse(CONFIG.replace(KNOWN_REMNANT)))


@pytest.mark.parametrize("polarisation", ["aligned", "generic", "independent"])
def test_modes_have_the_same_likelihood_when_they_are_sampled_as_any_template(polarisation, monkeypatch):
    model = {"modes": ["220", "221", "330"], "polarisation": polarisation}
    config = CONFIG.replace({"model": model, "prior.tail_power": None})
    points = {"final_mass": np.array([35, 70, 110]), "final_spin": np.array([0.1, 0.7, 0.98])}
    closed_form = firefly_mpi.marginal_likelihood(config, **points)["ln_marginal_likelihood"]
    original = Ringdown.__init__

    def as_any_template(self, *arguments, **options):
        original(self, *arguments, **options)
        self.has_only_sinusoids = False

    monkeypatch.setattr(Ringdown, "__init__", as_any_template)
    sampled = firefly_mpi.marginal_likelihood(config, **points)["ln_marginal_likelihood"]
    assert not np.array_equal(sampled, closed_form)
    np.testing.assert_allclose(sampled, closed_form, atol=1e-3)


def variant(**attributes):
    return type("Variant", (Tail,), attributes)()


@pytest.mark.parametrize(
    ("components", "said"),
    [
        ([variant(label="My tail")], "has the label 'My tail'"),
        ([variant(label="s1")], "not the name of a free sinusoid"),
        ([variant(parameters=())], "reads 'tail_power'. List that among its parameters"),
        ([variant(parameters=("tail_power",))], "must be a tuple of firefly_mpi.Parameter"),
        ([variant(derived=(Parameter("inclination", "i"),))], "That name is taken"),
        ([Tail(), Tail()], "two components have the same label"),
        ([Tail(), variant(label="b", parameters=(Parameter("tail_power", "q"),))], "define tail_power differently"),
        ([variant(duration=0.06)], "the duration of tail must be a method"),
        ([variant(harmonic=(2, 3))], r"the harmonic of tail is \(2, 3\)"),
        ([variant(template=lambda self, theta, times: 0 if times < 0 else 1)], "np.where in place of `if`"),
        ([variant(template=lambda self, theta, times: times / times.max())], "on its own time alone"),
        ([np.exp], "is no component"),
        ([variant(template=lambda self, theta, times: times[0])], "must return numbers of the shape of `times`"),
        ([variant(template=lambda self, theta, times: times * np.nan)], "not finite"),
    ],
)
def test_a_faulty_component_is_refused(components, said):
    with pytest.raises(InputError, match=said):
        analyse(CONFIG.replace(KNOWN_REMNANT | {"model.components": components}))


def test_an_angular_factor_follows_the_parameters_at_a_fixed_inclination():
    model = Ringdown([variant(angular_factor=lambda self, theta, inclination: theta["tail_power"])])
    for power in (1.0, 3.0):
        plus, _ = model.polarisations({"tail_power": np.array([power]), "inclination": np.ones(1)})
        assert plus.item() == 2 * power


def test_a_template_in_units_of_strain_is_told():
    tiny = variant(template=lambda self, theta, times: 1e-21 * Tail.template(self, theta, times))
    assert "component-invisible" in codes(analyse(CONFIG.replace(KNOWN_REMNANT | {"model.components": [tiny]})))


def test_an_events_analysis_refuses_components(tmp_path):
    with pytest.raises(InputError, match=r"model\.components"):
        firefly_mpi.spectroscopy(CONFIG, tmp_path, progress=False)


def test_derived_values_are_stored_beside_the_samples():
    class Step(Component):
        label = "step"
        parameters = (Parameter("rise", "t_r", "s", Domain(0, 1)),)
        derived = (Parameter("rise_rate", "r", "1/s"),)

        def template(self, theta, times):
            return np.tanh(times / theta["rise"])

        def derive(self, theta):
            return {"rise_rate": 1 / theta["rise"]}

    changes = {"model.components": [Step()], "prior.tail_power": None, "prior.rise": [0.002, 0.02]}
    result = analyse(CONFIG.replace(KNOWN_REMNANT | changes))
    np.testing.assert_allclose(result.derived["rise_rate"] * result.posterior["rise"], 1)


@pytest.mark.long
@pytest.mark.timeout(600)
def test_the_example_runs_under_mpi(tmp_path):
    said = command(EXAMPLE, program=sys.executable, ranks=2, cwd=tmp_path, timeout=500).stdout
    assert "Mode tail is found: ln B" in said and "Mode tail is found at" in said
    assert "WARNING" not in said
