"""Raw strain and filters, on noise of our own making: precision, the noise model, the start, and injections."""

import decimal

import mpmath
import numpy as np
import pytest
import scipy.signal
from scipy.linalg import toeplitz

import firefly_mpi
from firefly_mpi import InputError
from firefly_mpi.data.injections import make_signal
from firefly_mpi.data.preparation import read_dataset
from firefly_mpi.data.series import Grid
from firefly_mpi.physics.responses.fixed import FixedResponse
from tests import dense, mergers
from tests.support import analyse, codes, example, library, ringdown_of

RATE, FLOOR = 4096, 1e-47
TIMES = np.arange(32 * RATE) / RATE
FREQUENCIES = np.fft.rfftfreq(len(TIMES), 1 / RATE)
SMALL = {"sampler.method": "quadrature", "resampling": {"n_w": 300, "n_qnm": 300, "n_target": 4000}}


def seismic(frequencies, span=1e12):
    return FLOOR * (1 + span / (1 + (frequencies / 6) ** 16))


def noise_of(psd, seed=0):
    white = np.random.default_rng(seed).standard_normal(len(TIMES))
    return np.fft.irfft(np.fft.rfft(white) * np.sqrt(psd * RATE / 2))


RAW = noise_of(seismic(FREQUENCIES))


def recorded(changes=None, strain=RAW, **noise):
    detector = {"strain": strain, "start_time": 0, "sample_rate": RATE, "antenna": [1, 0]} | noise
    settings = {"injection": None, "conditioning": None, "data": {"X": detector}, "model.modes": ["220"]}
    return example(SMALL | settings | {"segment.reference_time": 16.0, "segment.duration": 0.2} | (changes or {}))


def segment_of(*arguments, **keys):
    return read_dataset(recorded(*arguments, **keys)).segments["X"]


def snr(segment, frequency):
    times = np.arange(len(segment.strain)) * segment.interval
    return np.linalg.norm(
        segment.whitener.whiten(1e-21 * np.exp(-frequency * times) * np.sin(2 * np.pi * frequency * times))
    )


@pytest.mark.parametrize("span", [1e10, 1e14])
def test_the_likelihood_agrees_with_fifty_digits(span):
    """The PSD is the floor plus a Gaussian bump at zero, whose ACF has a closed form."""
    width, count = 12.0, 160
    frequencies = np.linspace(0, RATE / 2, 2**17 + 1)
    frequencies[0] = 1e-9
    psd = FLOOR * (1 + span * np.exp(-0.5 * (frequencies / width) ** 2))
    strain = noise_of(psd[::2]) + 1e-21 * mergers.merger(TIMES - 16, 70, 0.7, 0)
    ringdown = ringdown_of(recorded({"segment.duration": count / RATE}, strain, psd=[frequencies, psd]))
    (segment,) = ringdown.dataset.segments.values()
    templates = dense.pair(dense.spectrum("220")(70, 0.7), np.arange(count) / RATE, 2, 2, 0.75 * np.pi, 1, 0)
    with mpmath.workdps(50):
        bump = span * width * mpmath.sqrt(mpmath.pi / 2)
        acf = [
            bump * mpmath.exp(-2 * (mpmath.pi * width * lag / RATE) ** 2) + RATE / 2 * (lag == 0)
            for lag in range(count)
        ]
        digits = list(map(str, acf))
    with decimal.localcontext(prec=50):  # Its arithmetic is compiled, and that of mpmath is not.
        exact = np.vectorize(decimal.Decimal, otypes=[object])
        # Cholesky's elimination of the covariance whitens the columns beside it.
        rows = np.column_stack([toeplitz(exact(digits)), exact(segment.strain), exact(templates)])
        for row in range(count):
            rows[row] /= rows[row, row].sqrt()
            rows[row + 1 :, row:] -= np.outer(rows[row, row + 1 : count], rows[row, row:])
    whitened = rows[:, count:].T.astype(float) / np.sqrt(FLOOR)
    data, basis = whitened[0], np.linalg.qr(np.column_stack(whitened[1:]))[0]
    assert ringdown.likelihood.ln_noise_evidence == pytest.approx(-0.5 * data @ data, abs=2e-3)
    found = ringdown.problem.gaussians(np.array([[70, 0.7]])).f_statistic[0]
    assert found > 10 and found == pytest.approx(0.5 * np.sum((data @ basis) ** 2), abs=2e-3)


def test_an_acf_whose_digits_cannot_hold_its_range_is_pointed_out():
    strain = noise_of(seismic(FREQUENCIES, 2e15))
    segment = segment_of(strain=strain)
    assert segment.acf_remainder is not None
    short = recorded({"segment.reference_time": 0.1}, strain[: RATE // 2], acf=segment.acf)
    assert codes(read_dataset(short)) == ["noise-rounding"]
    with pytest.raises(InputError, match="acf does not describe"):  # With enough strain, the harm shows.
        read_dataset(recorded(strain=strain, acf=segment.acf))


@pytest.mark.parametrize("offset", [0, 1e-18])
def test_raw_strain_whitens_to_unit_variance(offset):
    dataset = read_dataset(recorded(strain=RAW + offset))
    assert dataset.warnings == () and dataset.off_source["X"][0] == pytest.approx(1, abs=0.08)


def test_a_result_file_keeps_the_noise_model_and_the_raw_strain(tmp_path):
    result = analyse(recorded({"conditioning": {"f_min": 20, "sample_rate": 2048}}), tmp_path)
    again = firefly_mpi.reweight(tmp_path, {}, progress=False)
    assert again.evidence == result.evidence and again.diagnostics == result.diagnostics
    assert "filter_shift" in again.diagnostics


@pytest.mark.parametrize("given", [{}, {"psd": [FREQUENCIES[640:], seismic(FREQUENCIES[640:])]}])
def test_a_filter_never_makes_the_noise_model_more_trusting(given):
    raw, filtered = segment_of(**given), segment_of({"conditioning.f_min": 30}, **given)
    for frequency in (15, 35, 250):
        assert 0.9 < snr(filtered, frequency) / snr(raw, frequency) <= 1 + 1e-9


def test_where_a_psd_stops_the_strain_gives_the_noise():
    band = FREQUENCIES[(FREQUENCIES >= 20) & (FREQUENCIES <= 1000)]
    short, whole = (segment_of(psd=[each, seismic(each)]) for each in (band, FREQUENCIES[1:]))
    assert snr(short, 250) == pytest.approx(snr(whole, 250), rel=0.02)
    assert np.var(short.whitener.whiten(short.strain)) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("rate", [4096, 2048, 1024, 512])
def test_a_segment_begins_within_one_raw_sample_of_its_start(rate):
    for start in np.arange(0, 4.5, 0.9) / RATE:
        segment = segment_of(
            {"conditioning.sample_rate": rate, "segment.start": start, "segment.start_unit": "seconds"}
        )
        assert 0 <= segment.actual_start - start < 1 / RATE and segment.interval == 1 / rate


def test_each_detectors_actual_start_is_printed():
    result = analyse(recorded({"segment.reference_time": 16 + 0.25 / RATE}))
    assert repr(result).splitlines()[1].split() == ["X", f"{16 + 1 / RATE:.6f}", "0.183", "4096", "819"]
    assert result.summary()["segments"]["X"]["actual_start"] == pytest.approx(0.75 / RATE)


def test_the_stated_shift_is_that_between_two_runs():
    strain = RAW + 4e-20 * mergers.merger(TIMES - 16, 70, 0.7, 1)
    raw, filtered = (analyse(recorded(changes, strain)) for changes in ({}, {"conditioning.sample_rate": 1024}))
    shifts = [
        abs(filtered.posterior[name].mean() - raw.posterior[name].mean())
        / min(r.posterior[name].std() for r in (raw, filtered))
        for name in ("final_mass", "final_spin")
    ]
    assert max(shifts) > 0.3 and filtered.diagnostics["filter_shift"] == pytest.approx(max(shifts), rel=0.25)


HIGH_PASS = scipy.signal.butter(4, 20, "highpass", fs=RATE, output="sos")
BAND = [FREQUENCIES[640:], seismic(FREQUENCIES[640:])]


@pytest.mark.parametrize(
    ("config", "code"),
    [
        (lambda: recorded({"conditioning.noise_duration": 200}), "short-noise-stretch"),
        (lambda: recorded(strain=noise_of(seismic(FREQUENCIES, 1e16))), "noise-range"),
        (
            lambda: recorded(
                {"segment.reference_time": 0.4, "conditioning.f_min": 50}, RAW[:RATE], acf=1e-44 * (np.arange(900) == 0)
            ),
            "filter-unmeasured",
        ),
    ],
)
def test_faults_of_the_noise_are_pointed_out(config, code):
    assert code in codes(read_dataset(config()))


def test_slow_swings_that_neither_the_spectrum_nor_the_strain_can_describe_are_refused():
    with pytest.raises(InputError, match="does not reach down to the slow swings"):
        read_dataset(recorded({"segment.reference_time": 0.1}, RAW[:RATE], psd=BAND))


MODE = {"final_mass": 70, "final_spin": 0.7, "modes": {"220": {"amplitude": 2e-20, "phase": 0}}}


def test_an_injection_enters_before_the_filters():
    injection, filters = {"injection": MODE}, {"conditioning.f_min": 20}
    signal = dense.pair(dense.spectrum("220")(70, 0.7), np.maximum(TIMES - 16, 0), 2, 2, 0.75 * np.pi, 1, 0)[:, 0]
    expected = scipy.signal.sosfiltfilt(HIGH_PASS, 2e-20 * signal * (TIMES >= 16))[16 * RATE :][:819]
    found = segment_of(injection | filters).strain - segment_of(filters).strain
    np.testing.assert_allclose(found, expected, atol=2e-4 * np.abs(expected).max())


def test_simulated_raw_strain_is_filtered_as_real_strain_is():
    sharp = SMALL | {"data.ET.sample_rate": 8192, "injection": MODE, "model.modes": ["220"]}
    raw, filtered = analyse(example(sharp | {"conditioning": None})), analyse(example(sharp))
    assert raw.warnings == [] and raw.diagnostics["chi_squared"] == pytest.approx(819, abs=3 * np.sqrt(2 * 819))
    assert "filter-moved-answer" in codes(filtered)


BINARY = {"approximant": "IMRPhenomT", "mass_1": 36, "mass_2": 36, "distance": 400, "noise": "zero"}


def test_an_approximant_is_lalsuites_waveform_with_its_peak_at_the_reference_time():
    lal, simulation = library("lal"), library("lalsimulation")
    config = example({"injection": BINARY | {"start_frequency": 12, "azimuth": 0.4}, "source.inclination": 1.0})
    arguments = (36 * lal.MSUN_SI, 36 * lal.MSUN_SI, *[0] * 6, 400e6 * lal.PC_SI, 1.0, 0.4, 0, 0, 0, 1 / 16384, 12, 12)
    plus, cross = simulation.SimInspiralChooseTDWaveform(*arguments, None, simulation.IMRPhenomT)
    indices = np.arange(-RATE, RATE // 10)  # This approximant has its own zero at the peak.
    times = float(plus.epoch) + np.arange(plus.data.length) / 16384
    expected = np.interp(indices / RATE, times, 0.3 * plus.data.data + 0.8 * cross.data.data, right=0)
    found = make_signal(config, None).strain(FixedResponse(0.3, 0.8), Grid(0, 1 / RATE), indices)
    np.testing.assert_allclose(found, expected, atol=0.02 * np.abs(expected).max())


@pytest.mark.parametrize(("approximant", "lowest"), [("IMRPhenomT", None), ("IMRPhenomXAS", None), ("SEOBNRv4", 25)])
def test_an_approximant_rings_down_at_the_frequency_of_the_known_remnant(approximant, lowest):
    """Equal masses with no spin leave 0.9516 of the mass, with spin 0.6864 (Scheel et al., arXiv:0810.1767)."""
    library("lalsimulation")
    injection = BINARY | {"approximant": approximant, "start_frequency": lowest}  # SEOBNRv4's inspiral is slow.
    config = example({"injection": injection, "source.inclination": 0})
    dataset, signal, grid = read_dataset(config), make_signal(config, None), Grid(0, 72 * dense.SOLAR_MASS)
    assert (dataset.truth["final_mass"] / 72, dataset.truth["final_spin"]) == pytest.approx((0.9516, 0.6864), abs=5e-4)
    assert dataset.provenance["injection.approximant"] == approximant
    plus, cross = (signal.strain(FixedResponse(*patterns), grid, np.arange(-40, 51)) for patterns in np.eye(2))
    assert np.argmax(np.hypot(plus, cross)) == 40
    turned = np.ptp(np.unwrap(np.arctan2(cross, plus))[70:])  # From 30 to 50 M, when the overtones are gone.
    assert turned / (20 * grid.interval) == pytest.approx(dense.spectrum("220")(0.9516 * 72, 0.6864).imag, rel=0.01)


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"approximant": "Nonesuch"}, "has no approximant 'Nonesuch'"),
        ({"spin_1": [0.5, 0, 0]}, "cannot make 'IMRPhenomT'"),
        ({"approximant": "TaylorT4"}, "has no ringdown"),
        ({"spin_1": 1.2}, "Keep it below 1"),
        ({"mass_2": None}, "needs mass_1 and mass_2"),
        ({"final_spin": 0.5}, "final_spin does not go with approximant"),
        ({"start_frequency": 0.1}, "too long to compute"),
    ],
)
def test_faults_of_an_approximant_are_told_once(changes, said, capfd):
    library("lalsimulation")
    with pytest.raises(InputError, match=said):
        read_dataset(example({"injection": BINARY | changes}))
    assert capfd.readouterr().err == ""
