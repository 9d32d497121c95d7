"""Strain and noise as users give them: each gets the raw strain's answer, or a refusal that names the cause."""

import json
import re
import sys
import time
from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

import firefly_mpi
from firefly_mpi import InputError
from firefly_mpi.config.tables import Detector
from firefly_mpi.data.examination import check_distinct, examined
from firefly_mpi.data.inputs import read_inputs
from firefly_mpi.data.preparation import read_dataset
from firefly_mpi.data.readers.noise import read_noise
from firefly_mpi.data.readers.strain import read_strain
from firefly_mpi.timing.filtering import read_whitened
from tests import changed_strain, mergers
from tests.support import analyse, command, example, library, refusal, shared
from tests.test_imr import printed

RATE, START = 2048, 1e9
TIMES = np.arange(16 * RATE) / RATE - 8
FREQUENCIES = np.fft.rfftfreq(len(TIMES), 1 / RATE)
CURVE = read_noise("H1", Detector(psd="aLIGO"))
MERGER = mergers.merger(TIMES, 68, 0.7, 0)


def simulated(seed=0, low=0, high=np.inf):
    """As other codes simulate it, with nothing outside a band."""
    white = np.fft.rfft(np.random.default_rng(seed).standard_normal(len(TIMES)))
    in_band = (low <= FREQUENCIES) & (high >= FREQUENCIES)
    return np.fft.irfft(white * in_band * np.sqrt(CURVE.at(FREQUENCIES) * RATE / 2))


def filtered(order, edges, kind):
    return signal.sosfiltfilt(signal.butter(order, edges, kind, fs=RATE, output="sos"), simulated())


def table(low=0, factor=1):
    frequencies = FREQUENCIES[max(low, 10.25) <= FREQUENCIES]
    return np.column_stack([frequencies, factor * CURVE.at(frequencies)])


def acf_of(strain, lags=512):
    return np.fft.irfft(signal.welch(strain, RATE, nperseg=2 * RATE)[1])[:lags] * RATE / 2


def detector(strain, **noise):
    return {
        "strain": strain,
        "start_time": START - len(strain) / RATE / 2,
        "sample_rate": RATE,
        "antenna": [1, 0],
    } | noise


def dataset(strain, changes=None, **noise):
    tables = {"data": {"H1": detector(strain, **noise)}, "segment.reference_time": START}
    return read_dataset(example({"injection": None, "conditioning": None} | tables | (changes or {})))


BAND_PASSED = filtered(2, [50, 250], "bandpass")
LINE = 1e-21 * np.sin(2 * np.pi * 333.1 * TIMES)


@pytest.mark.parametrize(
    ("strain", "noise", "said"),
    [
        (filtered(4, 20, "highpass"), {}, "a high-pass filter, below about 20 Hz"),
        (filtered(4, 60, "highpass"), {"psd": "aLIGO"}, r"a high-pass filter, below about 5\d Hz"),
        (filtered(4, 400, "lowpass"), {}, r"a low-pass filter, above about (39|40)\d Hz"),
        (filtered(8, 150, "lowpass"), {"psd": "aLIGO"}, r"a low-pass filter, above about 1[45]\d Hz"),
        (filtered(4, [238, 242], "bandstop"), {}, "a band-stop filter, from about 238 to 242 Hz"),
        (BAND_PASSED, {"acf": acf_of(BAND_PASSED)}, "a high-pass filter.* and a low-pass filter"),
        (BAND_PASSED[: RATE // 4], {"acf": acf_of(BAND_PASSED)}, "acf has been through a high-pass filter"),
        (np.random.default_rng(0).standard_normal(len(TIMES)), {}, "has been whitened"),
        (1e9 * simulated(), {}, "has been scaled by about"),
        (1e-3 * simulated(), {"psd": "aLIGO"}, r"is 0.00(1|09).* times the model's in amplitude.* scaled"),
        (1e21 * simulated()[: RATE // 4], {"psd": "aLIGO"}, "has been scaled or whitened"),
        (simulated(), {"psd": table(factor=0.64)}, r"In every band, the strain's noise is 1.2\d times"),
        (simulated(), {"acf": 2 * acf_of(simulated())}, r"In every band, the strain's noise is 0.[67]\d* times"),
        (simulated(), {"psd": table() * np.where(abs(table()[:, :1] - 200) < 50, [1, 0.4], 1)}, r"From \d+ to \d+ Hz"),
        (simulated() + LINE, {"psd": "aLIGO"}, "At 333 Hz.* lacks a line"),
    ],
)
def test_what_was_done_to_the_strain_is_named(strain, noise, said):
    with pytest.raises(InputError, match=said):
        dataset(strain, **noise)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("low", "high"), [(0, np.inf), (10.25, np.inf), (20, np.inf), (20, 850)])
@pytest.mark.parametrize("amplitude", [0, 1e-18])
def test_simulated_noise_passes_with_its_psd_however_loud_the_signal(seed, low, high, amplitude):
    for psd in ("aLIGO", table(low)):
        dataset(simulated(seed, low, high) + amplitude * MERGER, psd=psd)


@pytest.mark.parametrize("bare", [MERGER, MERGER * (TIMES >= 0), np.exp(-TIMES / 10) * np.sin(1500 * TIMES)])
@pytest.mark.parametrize("noise", [{"psd": "aLIGO"}, {"acf": acf_of(simulated())}])
def test_a_signal_without_noise_passes_in_two_detectors(bare, noise):
    dataset(1e-20 * bare, {"data.L1": detector(1e-20 * bare, **noise)}, **noise)


def test_no_snr_comes_from_below_a_cut_where_the_psd_ends_too():
    def snr(segment, frequency):
        times = np.arange(len(segment.strain)) * segment.interval
        return np.linalg.norm(segment.whitener.whiten(np.exp(-3 * times) * np.sin(2 * np.pi * frequency * times)))

    long = {"segment.duration": 0.5}
    cut, whole = (dataset(simulated(low=low), long, psd=table(low)).segments["H1"] for low in (20, 0))
    assert snr(cut, 250) == pytest.approx(snr(whole, 250), rel=0.02) and snr(cut, 16) < snr(whole, 16)


@pytest.mark.parametrize(("of_strain", "of_psd"), [(2.0**69, 1), (1, 2.0**138)])
def test_pycbcs_units_are_undone(of_strain, of_psd):
    scaled = dataset(of_strain * simulated(), psd=table(factor=of_psd))
    assert scaled.data_id == dataset(simulated(), psd=table()).data_id


@pytest.mark.parametrize("copy", [simulated(), -3 * np.roll(simulated(), 14), simulated() + 1e-18 * MERGER])
def test_one_recording_is_not_two_detectors(copy):
    with pytest.raises(InputError, match="data.L1.strain: .* holds the same noise as .* the strain of H1"):
        dataset(simulated(), {"data.L1": detector(copy)})
    with pytest.raises(InputError, match="holds the same noise"):
        read_whitened({"H1": Detector(**detector(simulated())), "L1": Detector(**detector(copy))}, None, START)


def test_nor_is_one_short_segment():
    short, noise = simulated()[: RATE // 4], {"acf": acf_of(simulated())}
    with pytest.raises(InputError, match="holds the same noise"):
        dataset(short, {"data.L1": detector(short, **noise)}, **noise)


def test_a_very_loud_signal_does_not_make_two_detectors_one():
    dataset(simulated(0) + 1e-17 * MERGER, {"data.L1": detector(simulated(1) + 1e-17 * MERGER)})


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"injection.final_mass": 3000, "data.ET.psd": "aLIGO", "conditioning.f_min": None}, "only from 10.2 Hz"),
        ({"injection.final_mass": 1000, "conditioning.f_min": 20}, "rings at 17.1 Hz, but conditioning.f_min"),
        ({"data.ET.psd": [[5, 100, 200], [1e-47] * 3]}, "gives the noise only up to 200 Hz"),
    ],
)
def test_a_ringdown_where_the_noise_is_unknown_is_refused(changes, said):
    with pytest.raises(InputError, match=said):
        read_dataset(example(changes))


def test_a_curve_is_heard_as_far_down_as_it_can_be_simulated():
    """The LISA curve falls as f⁻⁴, and has no row from 10⁻⁷ to 4 × 10⁻⁴ Hz."""
    band = read_inputs([example({"data.ET.psd": "LISA"})]).detectors["ET"].band
    assert band.low == pytest.approx(1.5e-5, rel=0.05)


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """The folder of the inputs that are derived from GW150914."""
    library("lalsimulation")
    folder = tmp_path_factory.mktemp("inputs")
    command(shared("cases/make.py"), folder, program=sys.executable)
    return folder


REFUSED = {
    "band_passed": r"a high-pass filter, below about \d\d Hz, and a low-pass filter, above about 2\d\d Hz",
    "low_passed": r"a low-pass filter, above about (49|5[012])\d Hz",
    "whitened": "has been whitened",
    "same_twice": "holds the same noise",
    "psd_too_low": r"the strain's noise is 1.2\d times the model's in amplitude",
}
AS_RAW = {"scaled": "raw", "named_arrays": "raw", "psd_padded": "psd_given"}


@pytest.mark.long
@pytest.mark.parametrize("verb", ["run", "peak", "spectroscopy"])
@pytest.mark.parametrize("case", REFUSED)
def test_each_command_refuses_the_listed_inputs(made, tmp_path, case, verb):
    output = [] if verb == "peak" else ["-o", tmp_path / "out"]
    assert re.search(REFUSED[case], refusal(verb, made / f"{case}.toml", *output))


@pytest.mark.long
@pytest.mark.parametrize(("case", "raw"), AS_RAW.items())
def test_the_listed_inputs_that_can_be_mended_are_the_raw_ones(made, case, raw):
    """`run` and `spectroscopy` see nothing of their inputs but this configuration and this dataset."""
    one, other = (firefly_mpi.load_config(made / f"{name}.toml") for name in (case, raw))
    assert one.to_dict() | {"data": None} == other.to_dict() | {"data": None}
    for ours, right in zip(*(read_dataset(each).segments.values() for each in (one, other)), strict=True):
        np.testing.assert_array_equal([ours.strain, ours.acf], [right.strain, right.acf])
    peaks = [json.loads(printed("peak", made / f"{name}.toml", "--json")) for name in (case, raw)]
    assert peaks[0] == peaks[1] and peaks[0]["snr"] > 20


@pytest.mark.long
def test_a_padded_psd_gives_the_right_remnant(made):
    result = analyse(made / "psd_padded.toml")
    assert np.median(result.posterior["final_mass"]) == pytest.approx(71.0, abs=0.5)
    assert result.evidence["ln_bayes_factor"] == pytest.approx(27.8, abs=0.1)


@pytest.mark.long
def test_a_mode_below_its_curve_gets_no_snr(tmp_path):
    library("lalsimulation")
    case = shared("cases/inputs/mode_below_curve.toml")
    for verb in ("run", "spectroscopy"):
        assert re.search("rings at 1.71 Hz, but .* only from 5 Hz", refusal(verb, case, "-o", tmp_path / verb))
    whole = read_dataset(firefly_mpi.load_config(case, {"data.H1.psd": "ET-D"}))
    assert whole.truth["optimal_snr"] == pytest.approx(1.7, abs=0.1)


@pytest.mark.long
def test_changed_strain_gives_the_raw_answer_or_a_refusal_that_names_the_change():
    """The first of the trials of benchmarks/conditioning.py. No spectrum can tell a slight change from raw strain."""
    trials = [changed_strain.trial(number) for number in range(270)]
    assert [each for each in trials if not each.is_right and not each.is_slight] == []
    assert max(each.shift for each in trials) < 1
    assert sum(not each.refusal for each in trials) > 0.25 * len(trials)


@pytest.mark.long
def test_no_clean_stretch_is_refused():
    assert list(filter(None, map(changed_strain.refusal_of_clean_stretch, range(300)))) == []


@pytest.mark.long
def test_no_event_at_hand_is_refused_or_changed():
    everything = changed_strain.recordings() + changed_strain.recordings(changed_strain.OTHER_RATES)
    psds = {1126259446: "gw150914/GW150914_GWTC1_PSD_{}.dat", 1242442952: "events/GW190521/glitch_median_PSD_{}.dat"}
    psds[1126259447] = psds[1126259446]
    for start in {each.start for each in everything}:
        own = [each for each in everything if each.start == start]
        middle = start + len(own[0].strain) / own[0].rate / 2
        config = changed_strain.configuration(own[0], middle, 66).replace({"data": {d.name: d.table for d in own}})
        read_dataset(config)
        if start in psds:
            config = config.replace({f"data.{d.name}.psd": shared("data/" + psds[start].format(d.name)) for d in own})
            for name, found in read_inputs([config]).detectors.items():
                assert found.noise.checksum == read_noise(name, config.data[name]).checksum
    library("lal")
    for path in shared("cases/remnants").glob("*.toml"):
        read_dataset(firefly_mpi.load_config(path))


@pytest.mark.long
def test_real_strain_that_was_downsampled_too_far_is_refused():
    raw = changed_strain.recordings()[0]
    slow = replace(raw, strain=signal.decimate(raw.strain, 8), rate=512)
    with pytest.raises(InputError, match="rings at 251 Hz, but .* has been downsampled"):
        read_dataset(changed_strain.configuration(slow, raw.start + 16, 68))


@pytest.mark.long
def test_the_examination_is_quick():
    """Of three detectors with their PSDs, in seconds of this process."""
    given = []
    for data in changed_strain.recordings(("events/GW190521/*.gz",)):
        spec = Detector(**data.with_own_psd().table)
        given.append((data.name, spec, read_strain(data.name, spec, 0, 0, 2e9, 0), read_noise(data.name, spec)))
    begun = time.process_time()
    check_distinct({each[0]: examined(*each, 16 * 4096, 5e-20) for each in given})
    assert time.process_time() - begun < 0.2
