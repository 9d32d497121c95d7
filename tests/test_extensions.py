"""What users bring from Python works in the findings and the report too: priors, spectra and kinds of study."""

import pickle

import numpy as np
import pytest
import scipy.stats

import firefly_mpi
import firefly_mpi.plot as plot
from firefly_mpi import InputError, Kerr, Spectrum
from firefly_mpi.api.studies import run_study
from firefly_mpi.physics.parameters import FINAL_MASS
from firefly_mpi.studies.kinds import Kind
from firefly_mpi.studies.kinds.scan import Scan
from firefly_mpi.studies.plans import Member, Plan
from tests.support import analyse, example
from tests.test_spectroscopy import injected_event

SPIN = 0.692085
BOUND = 5e-20
SMALL = {
    "injection.modes": {"220": {"amplitude": 2.5e-22, "phase": 0.15}, "221": {"amplitude": 2.5e-22, "phase": 2.66}},
    "model.modes": ["220", "221"],
    "segment.duration": 0.03,
    "sampler": {"tolerance": 0.05},
    "resampling": {"n_target": 2000},
}
# A faint overtone needs no refits of its tail.
ROUGH = {"sampler": {"tolerance": 0.2}, "injection.modes.221.amplitude": 5e-23}
EVENT = {"starts": [0], "modes": [221], "sinusoids": 0, "background": 0, "vary": [], "samples": 500}


def small(changes):
    return example(SMALL | changes)


def flat_up_to(bound):
    """The built-in flat prior, as a function that cannot be pickled."""
    return lambda B, theta: -np.log(2 * np.pi * bound * np.hypot(B[:, 0::2], B[:, 1::2])).sum(axis=1)


def flat_between(low, high):
    """A distribution for which scipy has no name."""
    return scipy.stats.rv_histogram(([1.0], [low, high]), density=True)


class Spinless(Spectrum):
    parameters = (FINAL_MASS,)

    def omega(self, indices, theta):
        return Kerr().omega(indices, {"final_mass": theta["final_mass"], "final_spin": np.array([SPIN])})


class Rigid(Spectrum):
    parameters = ()

    def omega(self, indices, theta):
        return Spinless().omega(indices, {"final_mass": np.array([68.2098])})


DENSITY = {"prior.amplitude.log_density": flat_up_to(BOUND)}
DISTRIBUTION = {"prior.final_spin": flat_between(0, 0.99)}
SPINLESS = {"model.spectrum": Spinless(), "injection.spectrum": "kerr", "prior.final_spin": None}
RIGID = SPINLESS | {"model.spectrum": Rigid(), "prior.final_mass": None}


@pytest.fixture(scope="module")
def built_in():
    return analyse(small({})).findings()["modes"]["221"]


@pytest.mark.parametrize("changes", [DENSITY, DISTRIBUTION], ids=["density", "distribution"])
def test_a_prior_from_python_has_the_findings_of_its_built_in_twin(changes, built_in, tmp_path):
    result = analyse(small(changes), tmp_path)
    overtone = result.findings()["modes"]["221"]
    assert overtone["ln_bayes_factor"] == pytest.approx(built_in["ln_bayes_factor"], abs=0.25)
    assert overtone["significance"] == pytest.approx(built_in["significance"], abs=0.25)
    for alone in (tmp_path, pickle.loads(pickle.dumps(result))):
        with pytest.raises(InputError, match=f"{next(iter(changes))} came from Python.*firefly_mpi.reweight"):
            firefly_mpi.findings(alone)


@pytest.mark.long
def test_the_significance_is_under_a_flat_prior_whatever_the_density():
    def gaussian(B, theta):
        return scipy.stats.norm(0, 3e-22).logpdf(B).sum(axis=1)

    prior = {"kind": "flat", "max": 2e-21}
    flat = analyse(small({"prior.amplitude": prior})).findings()["modes"]["221"]
    own = analyse(small({"prior.amplitude": prior | {"log_density": gaussian}})).findings()["modes"]["221"]
    assert own["significance"] == pytest.approx(flat["significance"], abs=0.25)
    assert own["by_bound"]["ln_bayes_factor"][-1] == pytest.approx(flat["by_bound"]["ln_bayes_factor"][-1], abs=0.25)


def test_a_density_that_suits_one_set_of_modes_alone_is_told():
    def by_column(B, theta):
        return flat_up_to(BOUND)(B[:, [0, 1, 2, 3]], theta)

    def by_count(B, theta):
        return flat_up_to(1)(B, theta) - 2 * np.log(BOUND)

    with pytest.raises(InputError, match="log_density fails for the modes 221.*any number of modes"):
        analyse(small(ROUGH | {"prior.amplitude.log_density": by_column})).findings()
    unnormalised = analyse(small(ROUGH | {"prior.amplitude.log_density": by_count})).findings()
    assert "findings-unconverged" in unnormalised["warning_codes"]


@pytest.mark.long
def test_a_prior_from_python_reaches_a_resumed_scan_its_members_and_its_report(tmp_path):
    config = small(DENSITY | DISTRIBUTION | ROUGH)
    for starts in ([0], [0, 5]):
        study = firefly_mpi.scan(config, tmp_path, starts=starts, progress=False)
    page = firefly_mpi.report(study).read_text()
    assert "Mode 221" in page and "There are no findings" not in page
    assert "221" in study.member(start=5).findings()["modes"]
    with pytest.raises(InputError, match="came from Python"):
        firefly_mpi.findings(tmp_path)


@pytest.mark.long
def test_priors_from_python_serve_in_spectroscopy_and_on_resuming_it(tmp_path):
    deviation = {"prior.delta_f_221": flat_between(-0.3, 0.3)}
    config = small(DENSITY | DISTRIBUTION | ROUGH | deviation | {"spectroscopy": EVENT | {"vary": ["bound"]}})
    first = firefly_mpi.spectroscopy(config, tmp_path, progress=False)
    again = firefly_mpi.spectroscopy(config, tmp_path, progress=False)
    assert list(first.statistics["kerr"]["parameters"]) == ["delta_f_221"]
    assert again.statistics == first.statistics


@pytest.mark.parametrize("changes", [SPINLESS, RIGID], ids=["mass alone", "no remnant"])
@pytest.mark.long
def test_a_spectrum_without_a_spin_has_findings_and_reports(changes, tmp_path):
    config = small(changes | ROUGH | {"spectroscopy": EVENT})
    result = analyse(config, tmp_path / "run")
    assert list(result.findings()["remnant"]) == [each.name for each in changes["model.spectrum"].parameters]
    assert "Mode 221" in firefly_mpi.report(result).read_text()
    catalogue = firefly_mpi.spectroscopy([config], tmp_path / "events", progress=False)
    header, row = catalogue.tables["Events"]
    assert len(row) == len(header) and "failed" not in row
    assert "Mode 221" in firefly_mpi.report(tmp_path / "events/event_1").read_text()
    with pytest.raises(KeyError, match="a remnant is drawn from final_mass and final_spin"):
        plot.remnant(tmp_path / "events/event_1/scan")


def test_a_spectrum_without_a_spin_gets_no_prior_for_it_and_no_spheroidal_harmonics(tmp_path):
    document = injected_event(tmp_path) | {"model": {"spectrum": Spinless()}}
    document["injection"]["spectrum"] = "kerr"
    assert "final_spin" not in firefly_mpi.Config(**document).prior
    with pytest.raises(InputError, match="spheroidal harmonics need final_spin"):
        small(SPINLESS | {"model.harmonics": "spheroidal"})


class Delays(Kind):
    name = "delays"
    title = "Delays"
    coordinates = ("start",)
    varied_keys = ("segment.start",)

    def plan(self, config):
        members = [Member(f"start_{each}", {"start": each}, {"segment.start": each}) for each in (0, 5)]
        return Plan(self.name, config, members, {})


class OwnScan(Scan):
    name = "own-scan"


def test_a_kind_with_a_start_is_no_scan_unless_it_says_so(tmp_path):
    config = small({"model.modes": ["220"]})
    study = run_study("delays", config, tmp_path / "delays", False, False, False)
    assert "Delays" in firefly_mpi.report(study).read_text()
    with pytest.raises(InputError, match="findings are of one event"):
        study.findings()
    with pytest.raises(TypeError, match="this figure is of a scan"):
        plot.scan(study)
    run_study("own-scan", config, tmp_path / "own", False, False, False, starts=[0, 5])
    assert len(firefly_mpi.findings(tmp_path / "own")["starts"]) == 2
    assert plot.scan(tmp_path / "own").axes
