"""Posteriors as other codes write them: their names, times, bad values and settings."""

import json
import sys
import types

import h5py
import numpy as np
import pytest

from firefly_mpi import InputError
from firefly_mpi.data.preparation import read_dataset
from firefly_mpi.data.readers.imr import bodies_of, read_posterior
from firefly_mpi.data.readers.noise import read_noise
from firefly_mpi.physics.binaries import Binary
from firefly_mpi.physics.parameters import SOLAR_MASS
from tests.support import analyse, example, library, shared
from tests.test_imr import TIME, as_text, event, printed, settings, whole_signal

BINARY = {"mass_1": 38.0, "mass_2": 33.0, "spin_1z": -0.1, "spin_2z": 0.05}


def with_binary(columns, binary=BINARY):
    return columns | {name: np.full(len(columns["ra"]), value) for name, value in binary.items()}


@pytest.mark.long
@pytest.mark.parametrize("name", ["pycbc.hdf", "lalinference.hdf5", "rift.dat", "h1_time.dat", "one_nan.dat"])
def test_each_codes_sample_gives_its_mass_and_time(name):
    library("lal")
    config = event(shared(f"cases/posteriors/{name}"))
    assert config.segment.reference_mass == pytest.approx(67.5, abs=1) and config.model.polarisation == "aligned"
    assert config.segment.reference_time == pytest.approx(1126259462.4085, abs=7e-4)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "approximant", "masses"), [("phenom_d", "IMRPhenomD", -12), ("precessing", "IMRPhenomXPHM", 2.4)]
)
def test_the_peak_is_that_of_the_waveform_that_defined_the_time(name, approximant, masses):
    library("lal")
    config = event(shared(f"cases/posteriors/{name}.dat"), imr={"approximant": approximant})
    assert (config.segment.reference_time - 1126259462.4) / (71 * SOLAR_MASS) == pytest.approx(masses, abs=0.5)


def test_a_detectors_time_is_moved_to_the_geocentre_or_kept_where_it_holds(tmp_path):
    columns, lal = whole_signal(), library("lal")
    site = lal.cached_detector_by_prefix["L1"].location
    delays = [lal.TimeDelayFromEarthCenter(site, *at, TIME) for at in zip(columns["ra"], columns["dec"], strict=True)]
    geocentric = columns.pop("geocent_time")
    columns["L1_time"] = geocentric + delays
    posterior = read_posterior(str(as_text(tmp_path / "a.dat", columns)))
    np.testing.assert_allclose(posterior.columns["time"], geocentric, rtol=0, atol=1e-6)
    del columns["ra"], columns["dec"]
    segment = event(as_text(tmp_path / "b.dat", columns), source={"ra": 1.95, "dec": -1.27}).segment
    assert segment.reference_detector == "L1" and segment.reference_time in columns["L1_time"]


def test_a_marginalised_time_is_no_peak(tmp_path):
    columns = whole_signal() | {"geocent_time": np.full(400, TIME - 2)}
    flagged = {"posterior": {"content": {name: each.tolist() for name, each in columns.items()}}}
    (tmp_path / "a.json").write_text(
        json.dumps(flagged | {"meta_data": {"likelihood": {"time_marginalization": True}}})
    )
    for path in (tmp_path / "a.json", as_text(tmp_path / "a.dat", columns | {"time_jitter": columns["psi"]})):
        with pytest.raises(InputError, match="marginalised over the time.*trigger_time"):
            event(path)
    assert event(as_text(tmp_path / "b.dat", whole_signal() | {"time_jitter": columns["psi"]})).segment.reference_time


def test_pycbcs_time_may_count_from_its_trigger_and_its_chains_are_refused(tmp_path):
    columns = whole_signal()
    times = columns.pop("geocent_time")
    with h5py.File(tmp_path / "a.hdf", "w") as file:
        file.attrs["trigger_time"] = 1126259462.0
        file.update({f"samples/{name}": each for name, each in (columns | {"delta_tc": times - 1126259462}).items()})
    np.testing.assert_array_equal(read_posterior(str(tmp_path / "a.hdf")).columns["time"], times)
    with h5py.File(tmp_path / "a.hdf", "a") as file:
        del file["samples/ra"]
        file.attrs["ra"] = 1.5
    assert event(tmp_path / "a.hdf").source.ra == 1.5
    with h5py.File(tmp_path / "b.hdf", "w") as file:
        file["samples/mass1"] = np.ones((10, 200))
    with pytest.raises(InputError, match="raw chains"):
        read_posterior(str(tmp_path / "b.hdf"))


def test_signed_spins_and_placeholders_are_known(tmp_path):
    library("lal")
    ones = np.ones(3)
    columns = {"mc": 30 * ones, "eta": 0.25 * ones, "a1": [-0.5, 0.2, 0.1], "a2": [0.3, 0.3, 0.3]}
    posterior = read_posterior(str(as_text(tmp_path / "a.dat", columns | {"ra": 0 * ones, "dec": 0 * ones})))
    masses, spins = bodies_of(posterior.columns)
    np.testing.assert_allclose(masses, 30 * 2**0.2)
    assert spins[0, 2].tolist() == columns["a1"] and not spins[:, :2].any() and not posterior.has("ra")


@pytest.mark.parametrize("bad", ["nan", "None", "", "inf", "7.5"])
def test_a_bad_value_costs_its_row_only_where_it_is_used(tmp_path, bad):
    columns = whole_signal(60) | {"redshift": np.full(60, 0.1), "chirp_mass": np.full(60, 30.0)}
    rows = [list(map(repr, row)) for row in np.column_stack(list(columns.values())).tolist()]
    for row, name in enumerate(["redshift", "chirp_mass", "final_spin", "log_likelihood", "luminosity_distance"], 1):
        rows[row][list(columns).index(name)] = bad
    (tmp_path / "a.csv").write_text("\n".join(",".join(row) for row in [list(columns), *rows]))
    posterior = read_posterior(str(tmp_path / "a.csv"))
    np.testing.assert_array_equal(posterior.columns["final_mass"], np.delete(columns["final_mass"], 3))
    config = event(tmp_path / "a.csv")
    assert config.imr.chosen["imr.samples"].startswith("1 of its 60 rows left out, for a bad value of final_spin")
    row = int(config.imr.chosen["source.ra"].split()[1].rstrip(","))
    assert config.source.ra == columns["ra"][row - 1] and config.replace({"imr.point": "max-likelihood"}).imr.samples


def test_an_empty_column_is_absent_and_mostly_bad_rows_are_refused(tmp_path):
    columns = with_binary(whole_signal(60)) | {"final_mass": np.full(60, np.nan)}
    assert read_posterior(str(as_text(tmp_path / "a.dat", columns))).is_fitted
    columns["ra"][:40] = np.nan
    with pytest.raises(InputError, match="40 of the 60 rows"):
        read_posterior(str(as_text(tmp_path / "a.dat", columns)))


@pytest.mark.parametrize("form", ["h5", "json"])
def test_a_pesummary_file_brings_its_approximant_frequency_and_psds(tmp_path, form):
    columns = with_binary(whole_signal(20))
    psd = np.column_stack([np.arange(10.0, 2049), np.full(2039, 2e-46)])
    path = tmp_path / f"a.{form}"

    def write(approximant):
        if form == "json":
            samples = {"parameter_names": list(columns), "samples": np.column_stack(list(columns.values())).tolist()}
            about = {"approximant": approximant, "meta_data": {"meta_data": {"f_ref": 11}}}
            path.write_text(json.dumps({"A": {"posterior_samples": samples, "psds": {"H1": psd.tolist()}} | about}))
            return
        with h5py.File(path, "w") as file:
            file["A/posterior_samples"] = np.rec.fromarrays(list(columns.values()), names=list(columns))
            file.update({"A/psds/H1": psd, "A/approximant": [approximant], "A/meta_data/meta_data/f_ref": [11.0]})

    write("NoSuchModel")
    stored = event(path)
    assert "cannot be made here" in stored.imr.chosen["segment.reference_time"] and stored.imr.approximant is None
    write("IMRPhenomD")
    config = event(path)
    assert (config.segment.reference_time - stored.segment.reference_time) / (71 * SOLAR_MASS) == pytest.approx(
        -12, 0.05
    )
    assert "the file's 11 Hz" in config.imr.chosen["segment.reference_time"]
    np.testing.assert_array_equal(read_noise("H1", config.data["H1"]).psd, psd[:, 1])


def test_an_unknown_layout_goes_to_pesummary_if_that_is_there(tmp_path, monkeypatch):
    columns = whole_signal(30)
    with h5py.File(tmp_path / "old.h5", "w") as file:
        file["somewhere/else"] = [1.0]
    monkeypatch.setitem(sys.modules, "pesummary", None)
    with pytest.raises(InputError, match="no column that is known"):
        event(tmp_path / "old.h5")
    stand_in = types.ModuleType("pesummary.io")
    stand_in.read = lambda *_, **__: types.SimpleNamespace(samples_dict={"A": columns}, labels=["A"])
    monkeypatch.setitem(sys.modules, "pesummary", stand_in)
    monkeypatch.setitem(sys.modules, "pesummary.io", stand_in)
    assert settings(event(tmp_path / "old.h5")) == settings(event(as_text(tmp_path / "a.dat", columns)))


def test_a_remnant_that_spins_backward_keeps_its_sign(tmp_path):
    library("lal")
    binary = {"mass_1": 80.0, "mass_2": 10.0, "spin_1z": -0.8, "spin_2z": 0.0}
    spin = Binary("", "IMRPhenomT", (80, 10), ((0, 0, -0.8), (0, 0, 0))).remnant()["final_spin"]
    # The orbit adds about 3.8 η against the heavier body's own 0.63.
    assert -0.35 < spin < -0.2
    columns = {name: each for name, each in whole_signal(20).items() if not name.startswith("final")}
    assert event(as_text(tmp_path / "a.dat", with_binary(columns, binary))).prior["final_spin"].min == -0.99


def test_what_is_supplied_suits_what_was_given(tmp_path):
    columns = whole_signal()
    path = as_text(tmp_path / "a.dat", columns)
    assert event(path, prior={"delta_f_330": [-0.1, 0.1]}).model.modes == ["220", "221", "330"]
    assert event(path, prior={"amplitude": {"min": 1e-23}}).prior["amplitude"].max == 5e-20
    assert 50 < event(path, model={"sinusoids": 1}).prior["frequency"].min < 70
    alone = event(path, data={"H1": {"antenna": [1, 0]}})
    assert alone.segment.reference_time - event(path).segment.reference_time == pytest.approx(0.0147, abs=5e-4)
    del columns["theta_jn"]
    path = as_text(tmp_path / "b.dat", columns)
    for own in (
        {"model": {"harmonics": "spheroidal"}},
        {"prior": {"amplitude": {"kind": "log-uniform", "min": 1e-23}}},
    ):
        assert event(path, **own).prior["inclination"].kind == "isotropic"


def test_other_units_are_refused(tmp_path):
    for name, factor, shift, said in (("luminosity_distance", 3e22, 0, "in Mpc"), ("geocent_time", 1, TIME, "no GPS")):
        columns = whole_signal(20)
        with pytest.raises(InputError, match=said):
            event(as_text(tmp_path / "a.dat", columns | {name: factor * columns[name] - shift}))


def test_distances_in_gpc_do_not_set_the_amplitudes_bound(tmp_path):
    columns = whole_signal(20)
    path = as_text(tmp_path / "a.dat", columns | {"luminosity_distance": columns["luminosity_distance"] / 1000})
    with pytest.raises(InputError, match="median distance of .*a.dat is 0.4.* in Gpc.* prior.amplitude.max"):
        event(path)
    assert event(path, prior={"amplitude": {"max": 1e-17}}).prior["amplitude"].max == 1e-17
    assert event(path, prior={"amplitude": {"kind": "gaussian", "sigma": 1e-17}}).prior["amplitude"].max is None


def test_init_tells_of_rows_that_were_left_out(tmp_path):
    columns = whole_signal(20)
    columns["psi"][4] = np.nan
    assert "1 of its 20 rows" in printed("init", "event", "--imr", as_text(tmp_path / "a.dat", columns))


def recorded(strain):
    data = {"H1": {"strain": strain, "sample_rate": 1024, "start_time": 0, "antenna": [1, 0]}}
    changes = {"data": data, "injection": None, "conditioning": None, "segment.reference_time": 32}
    return example(changes | {"segment.duration": 0.25, "model.modes": [220], "resampling.n_target": 200})


def test_runs_of_zeros_are_gaps_as_nan_are():
    strain = 1e-22 * np.random.default_rng(0).standard_normal(64 * 1024)
    evidences = []
    for filler in (0.0, np.nan):
        strain[2000:25_000] = filler
        evidences.append(analyse(recorded(strain)).evidence["ln_bayes_factor"])
    assert evidences[0] == evidences[1]
    strain[32 * 1024 + 50 :][:20] = 0
    with pytest.raises(InputError, match="a run of zeros, which is a gap, within the segment"):
        read_dataset(recorded(strain))


def test_faded_ends_do_not_lower_the_noise_estimate():
    strain = 1e-22 * np.random.default_rng(0).standard_normal(64 * 1024)
    fading = np.sin(np.pi / 2 * np.minimum(np.minimum(np.arange(1, 65537), np.arange(65536, 0, -1)) / 8192, 1)) ** 2
    assert read_dataset(recorded(strain * fading)).segments["H1"].acf[0] == pytest.approx(1e-44, rel=0.04)
