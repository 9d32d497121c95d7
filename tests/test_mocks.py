"""Mock mergers: their signals against injections, their evidences against the headline's, and whole analyses."""

import json
import signal
import sys
from dataclasses import replace

import numpy as np
import pytest
import tomli_w
from scipy import optimize

import firefly_mpi
from firefly_mpi import InputError
from firefly_mpi.analyses.merger_model import SetPosterior
from firefly_mpi.analyses.mocks.plan import AmplitudeFits, phase_period
from firefly_mpi.analyses.mocks.population import Drawn, FromApproximant, FromSimulations, population_of
from firefly_mpi.analyses.mocks.sources import Detector, Source, linear_model, tone_of_220
from firefly_mpi.data.preparation import read_dataset
from firefly_mpi.data.readers.imr import read_posterior
from firefly_mpi.data.shifting import QuietStrain
from firefly_mpi.findings.records import NoMocks
from firefly_mpi.inference.many_datasets import Analysis
from firefly_mpi.physics.binaries import Approximant
from firefly_mpi.physics.mergers import Merger
from firefly_mpi.physics.modes import parse_mode
from firefly_mpi.studies.spectroscopy import mocks
from firefly_mpi.studies.spectroscopy.design import Design
from tests import dense, mock_rates, toy_simulations
from tests.mock_trials import planned, run_mock_trial, with_deviation
from tests.support import codes, command, contents, finish, library, shared, start
from tests.test_imr import as_text, whole_signal

FEW = {"starts": [6], "start": 6, "modes": [221, 330], "sinusoids": 0, "background": 0, "pooled": 0, "vary": []}
FEW_MOCKS = {"samples": 500, "mocks": 120, "mock_approximant": "IMRPhenomTHM", "post_merger": "off"}
SKY = {"ra": 1.95, "dec": -1.27, "psi": 0.82, "inclination": 2.2}
NETWORK = {name: {"psd": "aLIGO"} for name in ("H1", "L1")}


def merger_event(changes=None, **options):
    """IMRPhenomTHM at a mass ratio of 3, as a plain document."""
    library("lalsimulation")
    bodies = {"approximant": "IMRPhenomTHM", "mass_1": 60, "mass_2": 20, "distance": 330, "azimuth": 0.7}
    config = firefly_mpi.Config(
        data=NETWORK,
        source=SKY,
        injection=bodies,
        conditioning={"f_min": 20, "sample_rate": 2048},
        segment={"reference_time": 1126259462.4, "reference_mass": 78, "duration": 0.06, "start": 6},
        model={"modes": [220, 221]},
        prior={"final_mass": [40, 150], "final_spin": [0, 0.99], "amplitude": {"max": 5e-20}},
        resampling={"n_target": 500},
        spectroscopy=FEW | FEW_MOCKS | options,
    )
    return config.replace(changes or {})


def detectors_of(config):
    dataset = read_dataset(config)
    return [mocks.detector_of(config, name, [dataset], {}) for name in dataset.segments]


def mismatch(detectors, signals):
    """From the injection in their segments, whatever the distance."""
    injected = np.concatenate([each.whitened(each.segments[0].strain) for each in detectors])
    own = np.concatenate([each[0] for each in signals])
    return 1 - own @ injected / (np.linalg.norm(own) * np.linalg.norm(injected))


@pytest.mark.parametrize("approximant", ["IMRPhenomTHM", "IMRPhenomTPHM"])
@pytest.mark.parametrize("is_filtered", [False, True])
def test_a_mock_is_the_injection_of_the_same_binary(approximant, is_filtered):
    """The injection takes LALSuite's polarisations, and filters the strain. The two count the azimuth differently."""
    changes = {"injection.noise": "zero", "injection.spin_1": [0, 0, 0.4], "segment.start": 2}
    if is_filtered:
        changes |= {f"data.{name}.sample_rate": 4096 for name in NETWORK}
        changes |= {"conditioning.f_min": 150, "conditioning.sample_rate": 1024}
    detectors = detectors_of(merger_event(changes))
    spins = np.array([[0, 0, 0], [0, 0, 0.4]])
    drawn = Drawn(Approximant(approximant, "").merger(np.array([20.0, 60.0]), spins), 80)

    def mismatch_at(azimuth, detectors=detectors):
        source = Source(drawn, SKY, np.zeros(2), drawn.merger.seen_from(SKY["inclination"], azimuth))
        return mismatch(detectors, source.signals(detectors))

    rough = min(np.arange(0, 6.3, 0.1), key=mismatch_at)
    best = optimize.minimize_scalar(mismatch_at, (rough - 0.1, rough + 0.1)).x
    assert mismatch_at(best) < 2e-4
    assert (mismatch_at(best, [Detector(each.segments) for each in detectors]) > 0.01) == is_filtered


def test_a_mock_is_the_injection_of_the_same_simulation_in_space_too(tmp_path):
    folder = toy_simulations.write(tmp_path / "toy", times=np.arange(-900, 300, 0.25))
    lisa = firefly_mpi.load_config(toy_simulations.ROOT / "firefly_mpi/templates/lisa.toml")
    injection = {"sxs": str(folder), "final_mass": lisa.segment.reference_mass, "distance": 1e4, "azimuth": 0.4}
    for config in (toy_simulations.configured(folder), lisa.replace({"injection": injection | {"noise": "zero"}})):
        [merger] = FromSimulations.read([str(folder)]).mergers
        angles = {name: value for name, value in config.source if value is not None}
        detectors = detectors_of(config)
        parts = merger.seen_from(angles["inclination"], 0.4)
        source = Source(Drawn(merger, config.injection.final_mass / 0.95), angles, np.zeros(len(detectors)), parts)
        assert mismatch(detectors, source.signals(detectors)) < 1e-5


@pytest.mark.parametrize(("is_generic", "sign"), [(False, 1), (False, -1), (True, 1)])
def test_the_predicted_amplitudes_and_phases_are_those_that_the_modes_hold(is_generic, sign):
    """Waveform codes differ in the sign of h."""
    config = merger_event({"model.polarisation": "generic" if is_generic else "aligned", "segment.start": 4})
    held = {"220": 1.5 * np.exp(0.4j), "221": 1.2 * np.exp(2.9j), "330": 0.3 * np.exp(1.1j), "210": 0.6 * np.exp(2j)}
    times = np.arange(0, 300, 0.5)
    modes = {}
    for label, amplitude in held.items():
        ell, m, _ = dense.indices(label)
        h = sign * np.conj(amplitude * np.exp(dense.spectrum(label)(78, 0.6) * 78 * dense.SOLAR_MASS * (times - 4)))
        modes[ell, m] = modes.get((ell, m), 0) + h
        modes[ell, -m] = (-1) ** ell * modes[ell, m].conj()
    merger = Merger(times, modes, 1.0, 0.6)
    source = Source(Drawn(merger, 78), SKY, np.zeros(2), merger.seen_from(SKY["inclination"], 0.9))
    detectors = detectors_of(config)
    fits = {"221": ["220", "221"], "330": ["220", "221", "330"], "210": ["220", "221", "210"]}
    fitting = AmplitudeFits(config, {str(at): each.segments[0] for at, each in enumerate(detectors)}, fits)
    parts = {each: np.concatenate(source.signals(detectors, each), axis=1)[0] for each in fitting.harmonics}

    def seen(label):
        ell, m, _ = dense.indices(label)
        return sum(abs(dense.harmonic(ell, each, SKY["inclination"])) for each in (m, -m)) if is_generic else 1

    for label, (ratio, phase) in zip(fits, fitting.of(source, parts), strict=True):
        m = dense.indices(label)[1]
        assert ratio == pytest.approx(abs(held[label] / held["220"]) * seen(label) / seen("220"), rel=2e-3)
        if is_generic and m != 2:
            assert np.isnan(phase)
        else:
            error = phase - (np.angle(held[label]) - m / 2 * np.angle(held["220"]))
            assert np.exp(2j * np.pi * error / phase_period(parse_mode(label))) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("is_recorded", [False, True])
def test_the_starts_share_one_noise_of_unit_variance(is_recorded):
    config = merger_event()
    segments = [read_dataset(config.replace({"segment.start": each})).segments["H1"] for each in (6, 0)]
    rng = np.random.default_rng(0)
    sides = tuple(segments[0].whitener.colour(rng.standard_normal(length)) for length in (50, 20_000))
    detector = Detector(segments, quiet=QuietStrain(sides, 100) if is_recorded else None)
    noises = np.array([detector.noise(rng) for _ in range(200)])
    shift = segments[0].first_sample - segments[1].first_sample
    assert noises.var(axis=(0, 2)) == pytest.approx(1, abs=0.04)
    assert np.mean(noises[:, 0, 60:-shift] * noises[:, 1, 60 + shift :]) == pytest.approx(1, abs=0.05)


@pytest.fixture(scope="module")
def plan():
    return planned(merger_event(), claimed=("330",), with_posteriors=False)[1]


def test_the_events_evidence_on_the_shared_nodes_is_that_of_its_own_integral(plan):
    rng = np.random.default_rng(0)
    bases = [plan.basis_of(each, rng) for each in plan.detectors]
    made = [plan.in_bases(bases, plan.draw(rng).whitened) for _ in range(8)]
    data = np.concatenate([plan.event_data(bases)[:1], *(each[:, 0] for each in made)])
    model = plan.model_of(plan.alternatives()[0])
    analysis = Analysis(linear_model(model, bases, ["final_mass", "final_spin"]), 2048, data)
    found = analysis.integrals(analysis.placed(rng))
    right = SetPosterior.of_all_modes(model, 2000, rng)
    tones = tone_of_220(right.samples(4000, rng))
    error = found.effective_nodes[0] ** -0.5
    assert error < 0.15 and found.ln_evidence[0] == pytest.approx(right.draws.ln_evidence, abs=3 * error + 0.1)
    assert (found.means[0] - tones.mean(axis=0)) / tones.std(axis=0) == pytest.approx(0, abs=3 * error)
    assert np.sqrt(np.diag(found.covariances[0])) == pytest.approx(tones.std(axis=0), rel=3 * error)
    # The mocks are as loud as the event.
    assert np.sqrt(2 * np.median(found.ln_evidence[1:])) == pytest.approx(np.sqrt(2 * found.ln_evidence[0]), abs=1.5)


def with_posterior(plan, tmp_path, columns, changes=None):
    path = as_text(tmp_path / "samples.dat", columns)
    config = plan.config.replace({"imr": {"samples": str(path)}} | (changes or {}))
    model = replace(plan.survey.model, segments=read_dataset(config).segments)
    measured = plan.headline.measured
    population = population_of(
        config, model, measured.samples, measured.signal, read_posterior(path), np.random.default_rng(0)
    )
    return config, replace(plan, population=population)


@pytest.mark.parametrize("has_own_time", [False, True])
def test_each_mock_has_its_own_samples_time_and_sky(plan, tmp_path, has_own_time):
    columns = whole_signal()
    changes = {"segment.reference_time": 1126259462.9 if has_own_time else None}
    config, own = with_posterior(plan, tmp_path, columns, changes)
    population = own.population
    np.testing.assert_array_equal(population.angles["inclination"], columns["theta_jn"])
    in_h1 = read_dataset(config).segments["H1"].response
    late = population.peak_times + in_h1.delay(population.angles) - in_h1.delay(SKY)
    assert np.std(late) == pytest.approx(2e-5, rel=0.15) and abs(np.mean(late)) < 5e-5


def test_samples_beyond_an_approximants_range_are_counted_named_and_never_drawn(plan, tmp_path):
    columns = whole_signal() | {"mass_1": np.full(400, 66.0), "mass_2": np.where(np.arange(400) < 30, 3.0, 20.0)}
    columns |= {"chi_1": np.where(np.arange(400) >= 390, 0.995, 0.0), "chi_2": np.zeros(400)}
    _, own = with_posterior(plan, tmp_path, columns)
    assert {what: rows.sum() for what, rows in own.beyond_range.items()} == {
        "a mass ratio above 20": 30,
        "a spin above 0.99": 10,
    }
    assert own.usable_rows.tolist() == list(range(30, 390))


@pytest.mark.parametrize("approximant", ["IMRPhenomTHM", "IMRPhenomTPHM"])
def test_a_binary_ends_in_its_samples_remnant_and_rings_so(plan, tmp_path, approximant):
    columns = {"final_mass": np.full(60, 90.0), "final_spin": np.r_[np.full(58, 0.72), 0.985, -0.3]}
    _, own = with_posterior(plan, tmp_path, columns)
    own = replace(own, waveforms=FromApproximant(Approximant(approximant, "")))
    assert own.usable_rows.tolist() == [*range(58), 59]
    rng = np.random.default_rng(0)
    frequencies = []
    for _ in range(9):
        drawn = own.waveforms.draw(own.population, 0, rng)
        # A binary is chosen by a fit of its final spin, from which a precessing waveform's own differs.
        tolerance = 0.03 if approximant == "IMRPhenomTPHM" else 0.01
        assert drawn.final_mass == pytest.approx(90, abs=0.01)
        assert drawn.merger.final_spin == pytest.approx(0.72, abs=tolerance)
        h = drawn.merger.modes[2, 2][np.searchsorted(drawn.merger.times, 50) :]
        frequencies.append(-np.angle(h[1] / h[0]) / (0.5 * drawn.total_mass * dense.SOLAR_MASS))
    assert np.median(frequencies) == pytest.approx(dense.spectrum("220")(90, 0.72).imag, rel=0.015)


def test_without_lalsuite_there_are_no_mocks_but_from_simulations(tmp_path, monkeypatch):
    folder = toy_simulations.write(tmp_path / "toy")
    config = merger_event(mock_approximant=None)
    monkeypatch.setitem(sys.modules, "lalsimulation", None)
    assert mocks.MockInputs.read(Design.of(config)).waveforms is None
    own = mocks.MockInputs.read(Design.of(config.replace({"spectroscopy.mock_sxs": str(folder)})))
    assert own.waveforms.name == "the simulation toy"


def test_waveforms_that_cover_no_sample_give_no_mocks(plan, tmp_path):
    metadata = toy_simulations.METADATA | {"remnant_dimensionless_spin": [0, 0, 0.2]}
    inputs = mocks.MockInputs(FromSimulations.read([str(toy_simulations.write(tmp_path, metadata=metadata))]), {})
    imr = read_posterior(as_text(tmp_path / "samples.dat", whole_signal()))
    none = mocks.plan_of(Design.of(plan.config), inputs, {6: read_dataset(plan.config)}, plan.headline, imr, ())
    assert none == NoMocks("beyond-range", inputs.waveforms.name, ("a final spin above 0.25",))


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"mock_approximant": "IMRPhenomXPHM"}, "mock_approximant: LALSuite gives no modes of 'IMRPhenomXPHM'"),
        ({"mock_approximant": "Nonsense"}, "mock_approximant: LALSuite has no approximant 'Nonsense'"),
        ({"mock_sxs": ["toy"]}, "each give the mocks' waveforms"),
        ({"mock_approximant": None, "mock_sxs": ["absent"]}, "mock_sxs: .*absent"),
        ({"mock_approximant": None, "mock_sxs": ["toy"]}, "mock_sxs: no metadata beside"),
        ({"mock_approximant": None, "mock_sxs": []}, "mock_sxs: it is empty"),
        ({"mock_noise": "off-source"}, "mock_noise: H1 has no recorded strain"),
    ],
)
def test_bad_settings_are_refused_before_any_work(options, said, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    toy_simulations.write(tmp_path / "toy", metadata=None)
    with pytest.raises(InputError, match=said):
        firefly_mpi.spectroscopy(merger_event(**options), tmp_path / "out", progress=False)
    assert not (tmp_path / "out/scan").exists()


@pytest.mark.long
@pytest.mark.timeout(600)
def test_mocks_resume_are_the_same_on_any_number_of_ranks_and_alone_are_made_anew(tmp_path):
    config = merger_event({"injection.distance": 110}, starts=[3, 6], mocks=400, sweep=0)  # An SNR of 60.
    (tmp_path / "event.toml").write_text(tomli_w.dumps(config.to_dict()))

    def arguments(folder, count=400):
        return [
            "spectroscopy",
            "event.toml",
            "-o",
            folder,
            "--json",
            "--no-report",
            "--set",
            f"spectroscopy.mocks={count}",
        ]

    none = json.loads(command(*arguments("one", 0), cwd=tmp_path).stdout)
    assert none["kerr"]["verdict"] == "uncalibrated" and none["kerr"]["p_value"] is None
    fitted = (tmp_path / "one/best/result.h5").stat().st_mtime_ns
    running = start(arguments("one"), cwd=tmp_path)
    next(line for line in running.stderr if "mock" in line and "done" in line)  # They are made, and not yet fitted.
    running.send_signal(signal.SIGUSR1)
    assert finish(running).returncode == 75 and list((tmp_path / "one").glob(".firefly-steps-*.npz"))
    found = json.loads(command(*arguments("one"), cwd=tmp_path).stdout)
    command(*arguments("three"), cwd=tmp_path, ranks=3)
    assert contents(tmp_path / "one/spectroscopy.h5") == contents(tmp_path / "three/spectroscopy.h5")
    assert (tmp_path / "one/best/result.h5").stat().st_mtime_ns == fitted

    assert found["kerr"]["verdict"] == "consistent" and found["kerr"]["tests_made"] == len(found["kerr_tests"])
    alarm = found["mocks"]["false_alarms"]["330"]
    assert found["modes"]["330"]["verdict"] != "absent"
    assert alarm["p_value"] < 0.02 and (alarm["starts"], alarm["harmonics"]) == (2, 5)
    predicted = found["mocks"]["predictions"]["221"]
    assert predicted["ratio"]["q05"] < predicted["measured_ratio"]["q95"]
    assert predicted["ratio"]["q95"] > predicted["measured_ratio"]["q05"]


@pytest.mark.long
@pytest.mark.timeout(600)
def test_events_without_the_mode_or_a_signal_leave_a_catalogue_alone(tmp_path):
    mode = {"final_mass": 78, "final_spin": 0.6, "modes": {"220": {"amplitude": 8e-21, "phase": 1}}, "start": 0}
    changes = {"loud": {}, "other": {"injection.azimuth": 2.5}, "empty": {"injection.distance": 1e6}}
    changes |= {f"bare_{number}": {"injection": mode} for number in range(3)}
    for seed, (name, own) in enumerate(changes.items()):
        firefly_mpi.spectroscopy(merger_event(own | {"seed": seed + 1}, sweep=0), tmp_path / name, progress=False)
    words = {"untested": "do not test general relativity", "consistent": "are consistent with general relativity"}
    # These mergers barely measure 330's frequency. What they tell of the overtone lies at the threshold of a test.
    said = {mock_rates.OVERTONE: list(words), mock_rates.HARMONIC: ["consistent"]}
    for names in said:
        two, every = (
            firefly_mpi.combine(*(tmp_path / name for name in list(changes)[:count]), parameters=list(names))
            for count in (2, 6)
        )
        assert two.statistics["verdict"] == said[names][0] and every.statistics["verdict"] in said[names]
        assert 0.01 < every.statistics["p_value"] <= 1
        assert "event-left-out" in codes(every) and words[every.statistics["verdict"]] in " ".join(every.sentences)
        for name in names:
            before, after = (each.statistics["common"]["parameters"][name] for each in (two, every))
            assert abs(after["mean"] - before["mean"]) < 0.75 * before["std"]
            assert after["std"] > 0.85 * before["std"]
    firefly_mpi.spectroscopy(
        merger_event(changes["other"] | {"seed": 2}, mocks=0, sweep=0), tmp_path / "other", progress=False
    )
    lacking = firefly_mpi.combine(tmp_path / "loud", tmp_path / "other", parameters="delta_f_221")
    assert (
        lacking.statistics["verdict"] == "uncalibrated"
        and f"these have none: {tmp_path}/other." in lacking.sentences[2]
    )


@pytest.mark.long
@pytest.mark.timeout(900)
def test_the_error_rates_and_the_power_hold_on_a_seeded_part_of_the_benchmark():
    """With so few trials a count may pass its target by chance, so each must only be likely under that target."""
    library("lalsimulation"), shared("data/sxs")

    def options(about):
        return {"mocks": 120} | mock_rates.of_another_family(about)

    trials = [run_mock_trial(n, 3, options, snr=snr, with_binaries=n % 2) for n, snr in enumerate(range(15, 100, 16))]
    assert [rate for rate in mock_rates.of_mergers(trials) if rate.chance_under_target() < 0.01] == []
    assert len(mock_rates.calibrated(trials)) >= 5
    assert 0.25 < np.mean(list(mock_rates.p_values(trials).values())) < 0.8
    source = {"family": "IMRPhenomTHM", "ratio": 3, "inclination": 1.0, "snr": 100, "with_binaries": True}
    source |= {"altered": with_deviation("330", 0.2), "with_posteriors": True}
    # Kerr's modes of another remnant can mimic it, so not every one is caught.
    assert any(mock_rates.against_kerr(run_mock_trial(number, 3, {"mocks": 120}, **source)) for number in range(3))
