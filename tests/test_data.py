"""Noise models, conditioning and the cut of the segment."""

import numpy as np
import pytest
import scipy.signal
from scipy.linalg import toeplitz

from firefly_mpi import InputError
from firefly_mpi.config.tables import Detector
from firefly_mpi.data.noise import NoiseSpectrum, for_recording, frequency_grid, median_welch
from firefly_mpi.data.preparation import read_dataset
from firefly_mpi.data.readers.noise import read_noise
from firefly_mpi.data.series import Grid, Series, condition
from firefly_mpi.likelihood.whitening import Whitener
from tests.support import QUADRATURE, analyse, codes, example, shared

RATE = 2048
TIMES = np.arange(-8 * RATE, 8 * RATE) / RATE
NOISE = 1e-22 * np.random.default_rng(0).standard_normal(len(TIMES))
WHITE = np.column_stack([np.arange(300) / RATE, 1e-44 * (np.arange(300) == 0)])


def recorded(changes=None, strain=NOISE, **noise):
    detector = {"strain": np.column_stack([TIMES, strain]), "antenna": [1, 0]} | (noise or {"acf": WHITE})
    return example({"injection": None, "conditioning": None, "data.ET": detector} | (changes or {}))


def acf_of(spectrum, count):
    return for_recording(spectrum, None, 1 / RATE, frequency_grid(1 / RATE, count), None).acf(float)[:count]


def with_gap(time):
    return np.where(np.abs(TIMES - time) < 0.001, np.nan, NOISE)


@pytest.mark.parametrize(
    ("config", "said"),
    [
        (lambda: recorded(strain=with_gap(0.05)), "NaN or infinity within the segment, at 0.049"),
        (lambda: recorded({"segment.reference_time": 7.95}), "lies outside the data, which cover -8.0000 to 8.0000"),
        (lambda: recorded({"segment.reference_time": -100}), "lies outside the data"),
        (lambda: recorded(acf=WHITE[:100]), "too short: it has 100 lags, and the segment 204"),
        (lambda: recorded(acf=WHITE * [2, 1]), "is at 1024 Hz, but the strain is analysed at 2048 Hz"),
        (lambda: recorded(acf=np.r_[1, 0.9, np.zeros(300)]), "not positive definite over 3 samples"),
        (lambda: recorded(acf=WHITE[5:]), "an ACF starts at lag 0"),
        (lambda: recorded(psd=[[10, 100, 1024], [3e-24] * 3]), "Give the file as asd"),
        (lambda: recorded(asd=[[10, 100, 1024], [1e-47] * 3]), "Give the file as psd"),
        (lambda: recorded(psd=[[10, 50, 100, 1024], [1e-47, 0, 1e-47, 1e-47]]), "row 2: the value 0 at 50 Hz"),
        (lambda: recorded(psd=[[1e-3, 1e-2, 1], [1e-47] * 3]), "almost none of the band"),
        (lambda: recorded({"conditioning.sample_rate": 1500}), "not a whole multiple"),
        (lambda: recorded({"conditioning.sample_rate": 4096}), "not a whole multiple"),
        (lambda: recorded({"conditioning.f_min": 20}, with_gap(-0.1)), "filters need 0.801 s of gapless data"),
        (lambda: recorded({"segment.duration": 5}, psd=None), "the noise cannot be estimated"),
        (lambda: recorded(strain=0 * NOISE, psd=None), "no noise to estimate"),
        (lambda: example({"segment.duration": 1e6}), "segment.duration"),
        (lambda: example({"segment.start": 1e12}), "outside the data"),
    ],
)
def test_bad_data_are_refused(config, said):
    with pytest.raises(InputError, match=said):
        read_dataset(config())


def test_gaps_away_from_the_segment_do_no_harm():
    config = {"conditioning.f_min": 20, "conditioning.sample_rate": 1024}
    whole, gappy = (read_dataset(recorded(config, strain, psd=None)).segments["ET"] for strain in (NOISE, with_gap(-5)))
    np.testing.assert_allclose(gappy.strain, whole.strain, atol=1e-24)


@pytest.mark.parametrize(("align", "first", "lag"), [("exact", 4, 0.6), ("paper", 3, 0)])
def test_the_start_in_seconds_and_its_alignment(align, first, lag):
    changes = {"segment.start": 3.4 / RATE, "segment.start_unit": "seconds", "segment.align": align}
    segment = read_dataset(recorded(changes)).segments["ET"]
    np.testing.assert_array_equal(segment.strain, NOISE[8 * RATE + first :][:204])
    assert segment.lag * RATE == pytest.approx(lag)


def test_the_acf_of_a_known_spectrum():
    """An autoregressive process: the ACF is σ² ρ^k."""
    frequencies, rho = np.linspace(0, RATE / 2, 20001), 0.9
    psd = 2 / RATE * (1 - rho**2) / np.abs(1 - rho * np.exp(2j * np.pi * frequencies / RATE)) ** 2
    acf = acf_of(read_noise("ET", Detector(psd=[frequencies, psd])), 100)
    np.testing.assert_allclose(acf, rho ** np.arange(100), atol=1e-5)
    found, density = Whitener(acf).spectrum(1 / RATE)
    np.testing.assert_allclose(density, np.interp(found, frequencies, psd), rtol=1e-3)


@pytest.mark.parametrize("placeholder", [0, 1, np.inf, np.nan, -1, 1e300])
def test_placeholders_outside_the_band_are_as_if_absent(placeholder):
    frequencies = np.arange(0.0, 1025)
    psd, band = 1e-46 * (1 + (30 / (frequencies + 1)) ** 4), (frequencies >= 20) & (frequencies <= 800)
    padded, cut = ([frequencies, np.where(band, psd, placeholder)], [frequencies[band], psd[band]])
    one, other = (acf_of(read_noise("ET", Detector(psd=table)), 204) for table in (padded, cut))
    np.testing.assert_array_equal(one, other)
    for frequency, is_in_band in ((250, True), (950, False)):
        wave = np.sin(2 * np.pi * frequency * np.arange(204) / RATE)
        expected = 204 / RATE / 1e-46
        assert (wave @ np.linalg.solve(toeplitz(one), wave) / expected > 0.9) == is_in_band


def test_the_roll_off_of_an_anti_alias_filter_is_not_taken_for_sensitivity():
    frequencies = np.arange(1.0, 1025)
    psd = np.where(frequencies < 900, 1e-46, 1e-53)
    acf = acf_of(NoiseSpectrum("rolled off", frequencies, psd), 204)
    assert np.linalg.eigvalsh(toeplitz(acf)).min() > 0.5 * 1e-46 * RATE / 2


@pytest.mark.long
@pytest.mark.parametrize(
    ("curve", "file", "keys"),
    [
        ("ET-D", "ET-0000A-18_ETDSensitivityCurveTxtFile.txt", {"noise_column": 4}),
        ("CE", "CE_psd.txt", {}),
        ("aLIGO", "aLIGO_O4_high_asd.txt", {}),
        ("LISA", "lisa_psd.txt", {}),
    ],
)
def test_the_built_in_curves_follow_the_published_ones(curve, file, keys):
    kind = "psd" if "psd" in file else "asd"
    theirs = read_noise("X", Detector(**{kind: shared(f"data/noise/{file}")}, **keys))
    ours = read_noise("X", Detector(psd=curve.lower()))
    found = np.interp(np.log(theirs.frequencies), np.log(ours.frequencies), np.log(ours.psd))
    assert len(theirs.psd) >= 900 and np.abs(found - np.log(theirs.psd)).max() < 3e-3
    if keys:
        with pytest.raises(InputError, match="has 4 columns. Say which to use: set data.X.noise_column"):
            read_noise("X", Detector(asd=shared(f"data/noise/{file}")))


def test_median_welch_is_scipys():
    frequencies, psd = scipy.signal.welch(NOISE, RATE, nperseg=2048, average="median", detrend=False)
    ours = median_welch("noise", NOISE, 1 / RATE, 2048)
    np.testing.assert_allclose([ours.frequencies[1:], ours.psd[1:]], [frequencies[1:-1], psd[1:-1]], rtol=1e-9)


@pytest.mark.parametrize("keep", [9000, 9001, 9003])
def test_conditioning_keeps_the_band_and_the_chosen_sample(keep):
    passed = np.sin(2 * np.pi * 150.3 * TIMES)
    series = Series(
        "",
        Grid(-8, 1 / RATE),
        0,
        passed + np.sin(2 * np.pi * 300 * TIMES) + 30 * np.sin(2 * np.pi * 2 * TIMES),
        len(TIMES),
    )
    out = condition(series, 4, 20, keep)
    times = np.array([out.grid.offset(index, 0) for index in range(out.first, out.end)])
    assert TIMES[keep] in times
    np.testing.assert_allclose(out.values, np.sin(2 * np.pi * 150.3 * times), atol=1e-4)


def test_the_high_pass_is_a_butterworth_filter_run_both_ways():
    expected = scipy.signal.sosfiltfilt(scipy.signal.butter(4, 20, "highpass", fs=RATE, output="sos"), NOISE)
    out = condition(Series("", Grid(-8, 1 / RATE), 0, NOISE, len(NOISE)), 1, 20, 0)
    np.testing.assert_allclose(out.values, expected[out.first : out.end], atol=1e-25)


def test_simulated_noise_has_its_acf_and_does_not_depend_on_the_start():
    silent = {f"injection.modes.22{n}.amplitude": 0 for n in range(3)}
    segments = [read_dataset(example(silent | {"seed": seed})).segments["ET"] for seed in range(30)]
    chi_squared = sum(s.strain @ np.linalg.solve(toeplitz(s.acf), s.strain) for s in segments)
    assert abs(chi_squared - 30 * 204) < 3 * np.sqrt(2 * 30 * 204)
    later = read_dataset(example(silent | {"seed": 0, "segment.start": 30})).segments["ET"]
    np.testing.assert_array_equal(
        later.strain[:100], segments[0].strain[later.first_sample - segments[0].first_sample :][:100]
    )


def test_noise_that_changes_just_after_the_segment_is_pointed_out():
    result = analyse(recorded({"model.modes": ["220"]}, NOISE * np.where(np.abs(TIMES - 0.5) < 0.5, 0.5**0.5, 1)))
    assert "noise-mismatch" in codes(result)
    assert result.diagnostics["off_source_variance_ET"] == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize(("mass", "rate"), [(68, 2048), (30, 4096), (12, 8192)])
def test_a_light_remnant_is_simulated_at_a_rate_that_holds_its_modes(mass, rate):
    config = example({"conditioning.sample_rate": None, "injection.final_mass": mass})
    assert read_dataset(config).segments["ET"].interval == 1 / rate


def test_a_supermassive_remnant_in_lisa():
    changes = {
        "data": {"LISA": {"psd": "LISA", "antenna": [0.6, 0.3]}},
        "conditioning": {"sample_rate": 1},
        "segment": {"reference_time": 3e7, "reference_mass": 1e6, "start": 10, "duration": 1500},
        "injection.final_mass": 1e6,
        "injection.modes": {"220": {"amplitude": 1e-18, "phase": 1}, "330": {"amplitude": 3e-19, "phase": 2}},
        "model.modes": ["220", "330"],
        "prior": {"final_mass": [3e5, 3e6], "final_spin": [0, 0.99], "amplitude": {"max": 1e-17}},
    }
    result = analyse(example(QUADRATURE | changes))
    assert result.warnings == [] and result.truth["optimal_snr"] > 30
    for described in result.summary()["parameters"].values():
        assert abs(described["mean"] - described["injected"]) < 3.5 * described["std"]
    assert result.posterior["final_mass"].std() < 5e4


def test_the_unit_of_strain_does_not_matter():
    def in_units(unit):
        prior = {"prior.amplitude.max": 5e-20 / unit, "model.modes": ["220", "221"]}
        return analyse(recorded(QUADRATURE | prior, NOISE / unit, acf=WHITE / [1, unit**2])).evidence["ln_evidence"]

    assert in_units(1e-25) == pytest.approx(in_units(1), abs=0.02)


@pytest.mark.parametrize(("duration", "is_warned"), [(0.05, False), (0.4, True)])
def test_a_noise_estimate_from_few_segments_is_warned_of(duration, is_warned):
    strain = {
        "strain": 1e-22 * np.random.default_rng(0).standard_normal(8 * 2048),
        "start_time": -4,
        "sample_rate": 2048,
    }
    changes = {
        "data.ET": strain | {"antenna": [1, 0]},
        "injection": None,
        "conditioning": None,
        "segment.duration": duration,
    }
    assert ("noise-uncertain" in codes(read_dataset(example(changes)))) == is_warned
