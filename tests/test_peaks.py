"""The peak of the strain: its measurement, the check of a given time, and configurations that need no more."""

import json
import tomllib
from unittest import mock

import numpy as np
import pytest
import tomli_w

import firefly_mpi
from firefly_mpi import Config, InputError
from firefly_mpi.api.configuration import as_config
from firefly_mpi.config.documents import Choice, choices_in
from firefly_mpi.physics.binaries import Binary
from firefly_mpi.physics.imr_template import Binaries
from firefly_mpi.physics.parameters import SOLAR_MASS
from firefly_mpi.timing import peaks
from firefly_mpi.timing.checking import checked_dataset, wrongly_timed
from firefly_mpi.timing.peaks import Peak, spectra_of
from tests import peak_trials
from tests.support import analyse, codes, library, refusal, shared
from tests.test_imr import printed

PEAK, RATE, MASS = 1126259462.4137, 2048, 84.0
DELAYS = {"H1": 0.0, "L1": -0.0061, "V1": 0.013}
ONE_MASS = MASS * SOLAR_MASS


def recording(name, signal, snr):
    """Sixteen seconds of white noise, with a signal that is given against the time from its peak."""
    times = np.arange(16 * RATE) / RATE - 9.4137 - DELAYS[name]
    h = signal(times)
    noise = np.random.default_rng(sum(name.encode())).standard_normal(len(times))
    return {"strain": 4e-22 * (noise + snr * h / np.linalg.norm(h)), "sample_rate": RATE, "start_time": 1126259453}


@pytest.fixture(scope="module")
def merger():
    """By another model than the templates', with its peak at the greatest sample of its amplitude."""
    library("lal")
    times, h = Binary("", "SEOBNRv4_opt", (50, 38), ((0, 0, 0.2), (0, 0, -0.1)), 18.0).waveform(0.0)
    since = times - times[np.argmax(np.abs(h))]
    return lambda at: np.interp(at, since, h.real, left=0, right=0)


def tables(signal, snrs=(30, 20), **segment):
    data = {name: recording(name, signal, snr) for name, snr in zip(DELAYS, snrs, strict=False)}
    return {"data": data, "segment": {"reference_mass": 75} | (segment or {"trigger_time": 1126259462.5})}


def on_disk(folder, document):
    for name, own in document["data"].items():
        np.save(folder / f"{name}.npy", own["strain"])
        own["strain"] = str(folder / f"{name}.npy")
    (folder / "event.toml").write_text(tomli_w.dumps(document))
    return folder / "event.toml"


@pytest.mark.parametrize(("ratio", "spin"), [(1.1, 0.05), (3.3, 0.55), (6.0, -0.6)])
def test_the_tabulated_22_is_lalsuites(ratio, spin):
    library("lal")
    binary = Binary("", "IMRPhenomT", (70 * ratio / (1 + ratio), 70 / (1 + ratio)), ((0, 0, spin),) * 2, 10.0)
    times, h = binary.waveform(0.0)
    window = np.arange(25.0, 500, 0.25)
    frequencies = window[::20]
    rise = np.minimum((times - times[0]) / 1.0, 1) ** 2
    theirs = np.exp(-2j * np.pi * np.outer(frequencies, times - binary.peak_time())) @ (rise * h.conj())
    own = (np.array([each]) for each in (binary.remnant()["final_mass"], ratio, spin))
    # Our zero of time is the peak of all l = 2, and theirs is that of 22.
    near = np.arange(-10, 10, 0.01)
    of_22 = Binaries(*np.array([[ratio], [spin], [spin]])).templates().at(near[None])[0, 0]
    later = near[np.argmax(np.abs(of_22))] * binary.remnant()["final_mass"] * SOLAR_MASS
    ours = spectra_of(window, *own)[0, 0, ::20] * np.exp(2j * np.pi * frequencies * later)
    assert abs(np.vdot(ours, theirs)) / np.linalg.norm(ours) / np.linalg.norm(theirs) > 0.999


def test_strain_a_trigger_and_a_rough_mass_are_a_whole_configuration(merger):
    config = Config(**tables(merger, (30, 20, 2)))
    assert list(config.data) == ["H1", "L1"] and "cannot be timed" in config.segment.chosen["data.V1"]
    choices = choices_in(config.to_dict(), "segment")
    assert Choice("segment.reference_detector", "H1", "where the signal is loudest") in choices
    assert [each.detector_left_out for each in choices if each.value is None] == ["V1"]
    for name, own in config.data.items():
        assert abs(own.peak_time - PEAK - DELAYS[name]) < 3 * own.peak_error < 10 * ONE_MASS
    assert (config.model.polarisation, config.segment.reference_time) == ("independent", config.data["H1"].peak_time)
    result = analyse(config.replace({"segment.start": 8, "model.modes": [220], "resampling.n_target": 2000}))
    assert abs(np.median(result.posterior["final_mass"]) - MASS) < 3 * result.posterior["final_mass"].std()
    assert "peak-mismatch" not in codes(result) and "From the strain" in repr(result)
    for name, segment in result.dataset.segments.items():
        asked = config.segment.reference_time + segment.requested_start - config.data[name].peak_time
        assert asked == pytest.approx(8 * 75 * SOLAR_MASS, abs=1e-6)


def test_a_changed_trigger_is_measured_again_and_other_changes_are_not(merger):
    config = Config(**tables(merger))
    assert config.replace({"segment.reference_mass": 300}).data["L1"].peak_time == config.data["L1"].peak_time
    with pytest.raises(InputError, match="no signal is found from GPS 1126259459.80 to 1126259460.20"):
        config.replace({"segment.trigger_time": 1126259460})


def test_the_packages_own_configuration_never_reads_or_chooses(merger):
    config = as_config(Config(**tables(merger)))
    moved = config.replace({"segment.trigger_time": 1126259460, "imr.samples": "no such file", "prior.final_spin": 0.7})
    assert moved.segment.reference_time == config.segment.reference_time
    assert config.segment.chosen.keys() - moved.segment.chosen.keys() == {"prior.final_spin"}


@pytest.fixture
def timings(monkeypatch):
    """It counts the peaks that are timed from here on."""
    monkeypatch.setattr(peaks, "_MEASURED", {})
    with mock.patch.object(peaks, "Posterior", wraps=peaks.Posterior) as timed:
        yield timed


@pytest.mark.parametrize("own", [{}, {"conditioning": {"noise_duration": 8}}, {"source": {"ra": 0.0, "dec": 1.0}}])
def test_the_peak_is_timed_once_and_a_jobs_copy_gets_the_same_bits(merger, tmp_path, timings, own):
    config = firefly_mpi.load_config(on_disk(tmp_path, tables(merger) | own))
    first = checked_dataset(config)
    checked_dataset(config.replace({"segment.start": 9, "model.modes": [220]}))
    assert timings.call_count == 1 and ("peak-mismatch" in codes(first)) == ("source" in own)
    (measured,) = peaks._MEASURED.values()
    peaks._MEASURED.clear()
    again = checked_dataset(Config(**tomllib.loads(tomli_w.dumps(config.to_dict()))))
    assert timings.call_count == 2 and list(peaks._MEASURED.values()) == [measured]
    assert (again.warnings, again.null_p_value) == (first.warnings, first.null_p_value)


def test_strain_that_changed_after_its_peak_was_found_is_timed_again(merger, tmp_path):
    config = firefly_mpi.load_config(on_disk(tmp_path, tables(merger)))
    on_disk(tmp_path, tables(lambda times: merger(times - 20 * ONE_MASS)))
    assert "peak-mismatch" in codes(checked_dataset(config))


@pytest.mark.parametrize("rough", [12, 40, 170])
def test_a_mass_that_is_far_off_still_gives_the_peak_and_a_prior_that_holds_the_remnant(merger, rough):
    config = Config(**tables(merger, trigger_time=1126259462.4, reference_mass=rough))
    assert abs(config.segment.reference_time - PEAK) < 3 * ONE_MASS
    if rough == 40:
        assert config.prior["final_mass"].min == 20 and config.prior["final_mass"].max > 1.6 * MASS


@pytest.mark.parametrize("late", [-0.26, -0.22, 0.22, 0.26])
def test_a_part_of_a_signal_beyond_the_searchs_reach_gives_its_peak_or_none(merger, late):
    try:
        config = Config(**tables(merger, (60, 40), trigger_time=PEAK + late))
    except InputError as error:
        assert "no signal is found" in str(error)
    else:
        assert abs(config.segment.reference_time - PEAK) < 3 * ONE_MASS


def test_one_loud_detector_and_a_far_rough_mass_are_pointed_out(merger):
    assert codes(checked_dataset(Config(**tables(merger)))) == []
    config = Config(**tables(merger, (30, 0), trigger_time=1126259462.4, reference_mass=40))
    assert codes(checked_dataset(config)) == ["one-detector", "reference-mass"]


def test_a_sky_position_keeps_the_detectors_together(merger):
    config = Config(**tables(merger), source={"ra": 1.95, "dec": -1.27})
    assert config.model.polarisation == "generic" and config.data["L1"].peak_time is None
    assert "peak-mismatch" not in codes(checked_dataset(config))
    (warning,) = checked_dataset(config.replace({"source.ra": 0.0, "source.dec": 1.0})).warnings
    assert warning.subject == "L1" and "check the sky position" in warning


@pytest.mark.parametrize(("late", "said"), [(-8, "too early"), (0, None), (12, "too late"), (3000, None)])
def test_a_fit_and_a_scan_check_their_time(merger, tmp_path, late, said):
    """So far from the signal there is nothing to hold the time against."""
    given = tables(merger, (60,), reference_time=PEAK + late * ONE_MASS, duration=0.1)
    prior = {"final_mass": MASS, "final_spin": 0.7, "amplitude": {"max": 1e-19}}
    config = Config(**given, model={"modes": [220], "polarisation": "independent"}, prior=prior)
    config = config.replace({"resampling.n_target": 500})
    found = [each for each in analyse(config).warnings if each.code == "peak-mismatch"]
    assert (
        len(found)
        == bool(said)
        == ("peak-mismatch" in codes(firefly_mpi.scan(config, tmp_path, starts=[3, 6], progress=False)))
    )
    if said:
        assert said in found[0] and abs(float(found[0].split("GPS ")[1].split()[0]) - PEAK) < 3 * ONE_MASS


@pytest.mark.parametrize(("late", "start", "warns"), [(12, 0, False), (-12, 0, True), (-12, 0.01, False)])
def test_with_no_reference_mass_only_a_start_before_the_peak_warns(merger, late, start, warns):
    segment = {"reference_time": PEAK + late * ONE_MASS, "duration": 0.1, "start": start, "start_unit": "seconds"}
    prior = {"final_mass": MASS, "final_spin": 0.7, "amplitude": {"max": 1e-19}}
    model = {"modes": [220], "polarisation": "independent"}
    config = Config(data=tables(merger, (30,))["data"], segment=segment, model=model, prior=prior)
    assert codes(checked_dataset(config)) == ["peak-mismatch"] * warns


def switched_on(times):
    since = np.maximum(times, 0) / ONE_MASS
    return np.exp(-0.081 * since) * np.cos(0.53 * since + 1) * (times >= 0)


def test_modes_with_no_inspiral_and_short_strain_get_no_peak(merger):
    with pytest.raises(InputError, match="no inspiral leads up to it"):
        Config(**tables(switched_on, (60, 40)))
    short = tables(merger)
    for own in short["data"].values():
        own |= {"strain": own["strain"][8 * RATE : 11 * RATE], "start_time": 1126259461}
    with pytest.raises(InputError, match="data.H1: finding the peak takes 4 s of strain"):
        Config(**short)


@pytest.mark.parametrize(
    ("late", "errors", "snrs", "wrong"),
    [
        ((2.7, 0), (0.5, 1), (20, 9), []),
        ((2.9, 0), (0.5, 1), (20, 9), ["H1"]),
        ((-4.5, 0), (2, 3), (20, 9), []),
        ((-4.8, 0), (2, 3), (20, 9), ["H1"]),
        ((0, 11), (2, 3), (20, 9), []),
        ((0, 13), (2, 3), (20, 9), ["L1"]),
        ((0, 99), (2, 3), (20, 4.9), []),
        ((99, 99), (2, 3), (5.5, 4), []),
    ],
)
def test_when_a_time_counts_as_wrong(late, errors, snrs, wrong):
    by_name = {name: Peak(0, error * ONE_MASS, snr) for name, error, snr in zip(DELAYS, errors, snrs, strict=False)}
    assumed = {name: each * ONE_MASS for name, each in zip(by_name, late, strict=True)}
    assert wrongly_timed(assumed, peaks.Peaks(by_name, MASS, True, (0, 0))) == wrong


def test_the_commands_take_the_strain_alone(merger, tmp_path):
    path = on_disk(tmp_path, tables(merger, (30, 20, 2)))
    found = json.loads(printed("peak", path, "--json"))["detectors"]
    assert abs(found["L1"]["time"] - PEAK - DELAYS["L1"]) < 3 * found["L1"]["error"] and found["V1"]["time"] is None
    assert 20 < found["H1"]["snr"] < 32  # The templates leave out the earlier inspiral.
    given = [f"data.H1.{key}" for key in (f"strain={tmp_path}/H1.npy", f"sample_rate={RATE}", "start_time=1126259453")]
    given += ["segment.trigger_time=1126259462.5", "segment.reference_mass=75"]
    printed("init", "event", *(word for each in given for word in ("--set", each)), "-o", tmp_path / "written.toml")
    written = firefly_mpi.load_config(tmp_path / "written.toml")
    assert abs(written.segment.reference_time - PEAK) < 3 * ONE_MASS and written.segment.chosen is None
    assert "no signal is found" in refusal("peak", path, "--set", "segment.trigger_time=1126259458")


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"segment": {"trigger_time": 1126259462.5}}, "segment.reference_mass: it is missing"),
        ({"segment": {"trigger_time": "noon", "reference_mass": 70}}, "segment.trigger_time: "),
        ({"model": {"polarisation": "aligned"}}, "aligned polarisation needs a sky position"),
        ({"prior": {"ra": [0, 1]}}, "no effect where each detector has amplitudes of its own"),
        ({"injection": {"final_mass": 70}}, "An injection peaks at that time"),
    ],
)
def test_what_does_not_go_with_a_trigger_is_named(merger, changes, said):
    with pytest.raises(InputError, match=said):
        Config(**tables(merger) | changes)


@pytest.mark.long
def test_a_public_configurations_early_time_warns_with_the_right_one():
    library("lal")
    (warning,) = checked_dataset(firefly_mpi.load_config(shared("cases/peak/early_peak.toml"))).warnings
    assert (warning.code, warning.subject) == ("peak-mismatch", "L1")
    error = float(warning.split("± ")[1].split(",")[0])
    assert error < 1.2e-3
    assert float(warning.split("reference_time = ")[1].split()[0]) == pytest.approx(1242459857.4547, abs=error)


@pytest.mark.long
def test_the_stated_errors_hold_in_real_noise():
    """The limits are what 40 mergers can tell of the rates in docs/error-rates.md."""
    rates = peak_trials.Rates.of([peak_trials.run_trial(number, 2) for number in range(40)])
    assert rates.timed >= 38 and rates.held >= 0.8 and rates.median_error < 3
    assert rates.right_time_warns <= 0.1 and rates.wrong_time_warns >= 0.88
    assert not any(peak_trials.run_trial(number, 2, "noise").peaks.timed for number in range(15))
