"""What the figures show is what the results hold."""

from dataclasses import replace

import matplotlib
import numpy as np
import pytest
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure
from scipy.linalg import toeplitz

import firefly_mpi
from firefly_mpi import plot
from firefly_mpi.findings.records import DecayPoint, Estimate, Interval, Signal
from firefly_mpi.findings.topics.catalogue import CatalogueFindings, EventSummary, FailedEvent
from firefly_mpi.plot.events import event_overview
from firefly_mpi.results.assessment import Background, Catalogue, Combination
from tests.support import ROOT, analyse, example, shared
from tests.test_deciding import measurement
from tests.test_wording import background, event_of
from tests.test_wording_of_fits import scan

ONE_MODE = {"model.modes": ["220"], "resampling.n_target": 1000}


def outlines(panel):
    return [each for each in panel.get_children() if isinstance(each, ContourSet) and not each.filled]


def share_within(outline, x, y):
    return np.mean(outline.get_paths()[0].contains_points(np.column_stack([x, y])))


def line_named(panel, label):
    (line,) = [line for line in panel.lines if line.get_label() == label]
    return line


def test_a_remnants_region_holds_nine_tenths_of_its_samples(example_result):
    mass, spin = example_result.posterior["final_mass"], example_result.posterior["final_spin"]
    other = {"final_mass": 1.1 * mass, "final_spin": spin}
    figure = Figure()
    assert plot.remnant(example_result, other, labels=["ours", "$theirs"], ax=figure.subplots()) is figure
    ours, theirs = outlines(panel := figure.axes[0])
    assert share_within(ours, mass, spin) == pytest.approx(0.9, abs=0.02)
    assert share_within(theirs, 1.1 * mass, spin) == pytest.approx(0.9, abs=0.02)
    assert share_within(theirs, mass, spin) < 0.1
    assert panel.lines[0].get_xydata().tolist() == [[68.2098, 0.692085]]
    assert [text.get_text() for text in panel.get_legend().get_texts()] == ["ours", r"\$theirs", "injected"]


def test_a_region_ends_at_a_bound_and_is_widest_there():
    rng = np.random.default_rng(0)
    samples = {"final_mass": rng.normal(70, 5, 50_000), "final_spin": np.abs(rng.normal(0, 0.1, 50_000))}
    mass, spin = outlines(plot.remnant(samples).axes[0])[0].get_paths()[0].vertices.T
    assert 0 <= spin.min() < 1e-3
    np.testing.assert_allclose(np.hypot((mass - 70) / 5, spin / 0.1), np.sqrt(-2 * np.log(0.1)), rtol=0.05)


def test_a_draw_that_resampling_repeats_makes_no_island_but_a_second_peak_does():
    rng = np.random.default_rng(0)
    main = rng.normal([70, 0.7], [3, 0.04], (3900, 2))
    repeated = np.tile([55, 0.4], (100, 1))
    second_peak = rng.normal([55, 0.4], [0.5, 0.01], (100, 2))
    for others, pieces in ((repeated, 1), (second_peak, 2)):
        mass, spin = np.vstack([main, others]).T
        (outline,) = outlines(plot.remnant({"final_mass": mass, "final_spin": spin}).axes[0])
        assert len(outline.allsegs[0]) == pieces
        assert share_within(outline, mass, spin) == pytest.approx(0.9, abs=0.02)


def test_each_panel_of_a_corner_plot_shows_its_own_parameters(example_result):
    names, posterior = ["final_mass", "amp_220", "amp_221"], example_result.posterior
    panels = plot.corner(example_result, parameters=names).axes
    assert len(panels) == 6 and all("10^{-21}" in panel.get_xlabel() for panel in panels[4:])
    assert share_within(outlines(panels[3])[0], posterior["final_mass"], posterior["amp_221"] / 1e-21) == pytest.approx(
        0.9, abs=0.04
    )
    density, edges, _ = panels[2].patches[0].get_data()
    assert np.average(edges[1:] + edges[:-1], weights=density) / 2 == pytest.approx(
        posterior["amp_220"].mean() / 1e-21, rel=0.02
    )
    assert panels[2].lines[0].get_xdata()[0] == pytest.approx(2.479)


def test_a_phase_near_zero_is_not_split(example_result):
    phases = np.random.default_rng(0).normal(0, 0.1, 2000) % (2 * np.pi)
    result = replace(example_result, posterior=example_result.posterior | {"phi_220": phases})
    low, high = plot.corner(result, parameters=["phi_220"], truth={"phi_220": 6.2}).axes[0].get_xlim()
    assert high - low < 1 and (6.2 - low) % (2 * np.pi) < high - low


def test_the_waveform_is_the_whitened_data_and_signal(example_result):
    top, modes, residual = plot.waveform(example_result).axes
    data, signal = (line_named(top, label).get_ydata() for label in ("data", "signal"))
    shown = slice(len(data))
    root = np.linalg.cholesky(toeplitz(example_result.data["ET"].acf.astype(float)))

    def whitened_backward(series):
        return np.linalg.solve(root, series.T[::-1])[::-1].T

    np.testing.assert_allclose(data, whitened_backward(example_result.data["ET"].strain)[shown], atol=1e-5)
    np.testing.assert_allclose(line_named(top, "data").get_xdata(), 1e3 * example_result.data["ET"].times[shown])
    np.testing.assert_allclose(residual.lines[0].get_ydata(), data - signal)
    assert np.std(data - signal) < 1.3 and np.std(data) > 10
    expected = np.median(whitened_backward(example_result.waveforms(150, mode="221")["ET"]), axis=0)
    np.testing.assert_allclose(line_named(modes, "221").get_ydata(), expected[shown], atol=1e-5)


@pytest.mark.long
def test_on_raw_strain_each_mode_is_drawn_as_a_damped_sinusoid():
    """Whitened from the start, GW250114 shows no signal for 2 ms, and its overtone rings to the figure's end."""
    changes = {"model.modes": [220, 221], "segment.start": 6}
    result = analyse(firefly_mpi.load_config(shared("cases/gw250114.toml"), changes))
    figure = plot.waveform(result, detector="H1")
    times, signal = line_named(figure.axes[0], "signal").get_xydata().T
    overtone = line_named(figure.axes[1], "221").get_ydata()
    assert times[np.argmax(np.abs(signal))] < 4 and np.abs(overtone[times < 2]).max() > 2
    assert np.abs(overtone[times > 15]).max() < 0.01
    segment = result.dataset.segments["H1"]
    by_lattice = segment.whitener.whiten(segment.strain[::-1])[::-1]
    np.testing.assert_allclose(line_named(figure.axes[0], "data").get_ydata(), by_lattice[: len(times)], atol=1e-4)


def test_the_noise_is_each_detectors_own_in_its_own_colour():
    flat = {
        name: {"psd": [[1, 99, 1024], [level**2] * 3], "antenna": [1, 0]}
        for name, level in (("A", 1e-24), ("B", 3e-24))
    }
    result = analyse(example(ONE_MODE | {"data": flat, "conditioning.f_min": None}))
    panel = plot.noise(result).axes[0]
    first, second = line_named(panel, "A"), line_named(panel, "B")
    np.testing.assert_allclose([first.get_ydata(), second.get_ydata() / 3], 1e-24, rtol=1e-3)
    assert first.get_color() != second.get_color()
    assert panel.lines[2].get_xdata()[0] == np.median(result.derived["frequency_220"])


def test_the_figures_of_a_scan(example_scan):
    members = {
        modes: [example_scan.member(start=start, modes=modes) for start in (5, 10)] for modes in ("220", "220+221")
    }
    ln_z = {modes: np.array([each.evidence["ln_evidence"] for each in own]) for modes, own in members.items()}
    against_noise, between = plot.scan(example_scan).axes
    np.testing.assert_allclose(between.lines[0].get_xydata().T, [[5, 10], ln_z["220+221"] - ln_z["220"]])
    np.testing.assert_allclose(
        against_noise.lines[0].get_ydata(), [each.evidence["ln_bayes_factor"] for each in members["220"]]
    )
    overtone = plot.amplitudes(example_scan).axes[1].lines[2]
    np.testing.assert_allclose(
        overtone.get_ydata(), [np.median(each.posterior["amp_221"]) for each in members["220+221"]]
    )
    for outline, member in zip(outlines(plot.remnant(example_scan).axes[0]), members["220"], strict=True):
        assert share_within(outline, member.posterior["final_mass"], member.posterior["final_spin"]) == pytest.approx(
            0.9, abs=0.04
        )


def test_the_figures_of_agreement(example_result):
    posterior = example_result.posterior
    shifted = replace(
        example_result,
        posterior=posterior | {"final_mass": posterior["final_mass"] + posterior["final_mass"].std()},
        evidence=example_result.evidence | {"ln_evidence": 3.0},
    )
    curves = plot.pp(example_result, shifted).axes[0]
    levels, below = line_named(curves, "$M_f$").get_xydata().T
    np.testing.assert_allclose(
        below[99], np.mean(shifted.posterior["final_mass"] < np.median(posterior["final_mass"])), atol=2e-3
    )
    np.testing.assert_allclose(line_named(curves, r"$\chi_f$").get_ydata(), levels, atol=0.01)
    matrix = plot.distances(example_result, shifted).axes[0].images[0].get_array()
    np.testing.assert_allclose(matrix, [[0, 1 / 8], [1 / 8, 0]], atol=1e-9)
    assert plot.evidences(example_result, shifted).axes[0].lines[0].get_ydata().tolist() == [
        example_result.evidence["ln_evidence"],
        3,
    ]


def test_the_p_p_plot_of_a_calibration(tmp_path):
    study = firefly_mpi.calibrate(example(ONE_MODE), tmp_path, count=4, progress=False)
    levels, shares = plot.pp(tmp_path).axes[0].lines[1].get_xydata().T
    members = [study.member(injection=number) for number in (1, 2, 3, 4)]
    own = np.array([np.mean(each.posterior["final_mass"] < each.truth["final_mass"]) for each in members])
    np.testing.assert_allclose(shares, np.mean(own <= levels[:, None], axis=1))


def test_an_axis_that_changes_its_scale_says_so_and_shows_where(example_scan):
    def drawn(*ln_bayes_factors):
        rows = [
            row | {"ln_bayes_factor": value} for row, value in zip(example_scan.rows, ln_bayes_factors, strict=True)
        ]
        return plot.scan(replace(example_scan, rows=rows)).axes[0]

    wide, narrow = drawn(900, 800, -1, 2), drawn(9, 8, -1, 2)
    assert wide.get_yscale() == "symlog" and "logarithmic past ±5" in wide.get_ylabel()
    dotted = [line.get_ydata()[0] for line in wide.lines if line.get_linestyle() == ":"]
    assert dotted == [wide.yaxis.get_transform().linthresh]
    assert narrow.get_yscale() == "linear" and "logarithmic" not in narrow.get_ylabel()


def test_the_band_of_a_decay_is_whole():
    def spread(median):
        return Interval(0.5 * median, median, 2 * median, median, median)

    found = scan().record
    for start, measured, predicted in zip(found.starts, (2, 1, 1), (400, 1, 0.002), strict=True):
        start.modes["221"] = replace(start.modes["221"], decay=DecayPoint(spread(measured), "", spread(predicted)))
    panel = plot.decay(found).axes[0]
    band = panel.collections[0].get_paths()[0].vertices[:, 1]
    low, high = panel.get_ylim()
    assert low < band.min() == 0.001 and 800 == band.max() < high


@pytest.mark.parametrize(("observed", "arrows"), [(2, []), (-6, []), (300, [">"])])
def test_a_background_shows_the_event_or_points_to_it(observed, arrows):
    draws = np.linspace(-4, 3, 1000)
    panel = plot.background(
        Background(background(observed, draws), {"background": draws, "foreground": draws}, [], {})
    ).axes[0]
    left, right = panel.get_xlim()
    assert [line.get_marker() for line in panel.lines if line.get_marker() in ("<", ">")] == arrows
    assert (left < observed < right) != bool(arrows)
    assert panel.get_ylim()[0] < panel.collections[0].get_paths()[0].vertices[:, 1].min()


@pytest.mark.parametrize("folder", ["", "/data/events/"])
def test_each_event_of_a_population_is_named_by_its_own_curve(folder):
    found = Combination.read(ROOT / "tests/released/combination-2.h5")
    names = [f"_event ${number}" for number in range(len(found.findings.events))]
    events = [replace(event, label=folder + name) for event, name in zip(found.findings.events, names, strict=True)]
    figure = plot.population(replace(found, findings=replace(found.findings, events=events)))
    *legend, last = (text.get_text() for text in figure.legends[0].get_texts())
    assert [
        text.lstrip("\N{ZERO WIDTH SPACE}").replace("\\", "") for text in legend
    ] == names and last == "common value"
    curves = [line_named(figure.axes[0], text) for text in legend]
    for curve, (_, likelihood) in zip(curves, found.arrays["delta_f_221/events"], strict=True):
        np.testing.assert_allclose(curve.get_ydata(), likelihood / likelihood.max())
    assert len({curve.get_color() for curve in curves}) == len(curves) > 1


def test_a_catalogue_has_a_named_row_for_each_event():
    remnant = {"final_mass": Estimate(60, 68, 80, 69, 6), "final_spin": Estimate(0.4, 0.7, 0.8, 0.7, 0.1)}
    events = {"lost": FailedEvent("no data", bad_input=True)}
    for name, changes in {"loud": {"remnant": remnant}, "faint": {"signal": Signal(0, 2)}}.items():
        events[name] = EventSummary.of(event_of(measurement({"": 1.0}, **changes)), [])
    mass, spin = plot.catalogue(Catalogue(CatalogueFindings(events), {}, [], {})).axes
    assert [text.get_text() for text in mass.get_yticklabels()] == list(events)
    assert mass.collections[0].get_segments()[0].tolist() == [[60, 1], [80, 1]]
    assert spin.lines[0].get_xydata().tolist() == [[0.7, 1]]
    assert [(text.get_position()[1], text.get_text()) for text in mass.texts] == [(0, "failed"), (2, "no remnant")]


def test_free_sinusoids_are_drawn_over_the_kerr_modes():
    rng = np.random.default_rng(0)
    free = {"frequency_s1": rng.normal(250, 8, 4000), "damping_time_s1": rng.normal(0.004, 3e-4, 4000)}
    remnant = {"final_mass": rng.normal(68, 0.5, 4000), "final_spin": rng.normal(0.7, 0.005, 4000)}
    panel = plot.sinusoids(free, remnant=remnant, modes=[220, 330]).axes[0]
    within = share_within(outlines(panel)[0], free["frequency_s1"], 1e3 * free["damping_time_s1"])
    assert within == pytest.approx(0.9, abs=0.02) and "[ms]" in panel.get_ylabel()
    # M ω at a spin of 0.7, from the tables of Berti, Cardoso and Will (gr-qc/0512160).
    seconds = 68 * 4.92549e-6
    for mode, omega in (("220", 0.5326 - 0.0808j), ("330", 0.8437 - 0.0829j)):
        expected = omega.real / (2 * np.pi * seconds), -1e3 * seconds / omega.imag
        np.testing.assert_allclose(line_named(panel, mode).get_xydata()[0], expected, rtol=3e-3)
        assert panel.get_xlim()[0] < expected[0] < panel.get_xlim()[1]


def test_an_events_overview_has_the_signal_the_remnant_and_the_modes(example_result):
    posterior = example_result.posterior
    signal, remnant, modes = event_overview(example_result, {"ringdown": posterior}, {"221": 0.9, "330": 0.1}).axes
    whole = plot.waveform(example_result).axes[0]
    np.testing.assert_array_equal(
        line_named(signal, "220+221+222").get_xydata(), line_named(whole, "signal").get_xydata()
    )
    within = share_within(outlines(remnant)[0], posterior["final_mass"], posterior["final_spin"])
    assert within == pytest.approx(0.9, abs=0.02)
    bars = zip(modes.get_yticklabels(), modes.patches, strict=True)
    assert {name.get_text(): bar.get_width() for name, bar in bars} == {"221": 0.9, "330": 0.1}


def test_a_figure_shows_in_a_notebook_and_leaves_the_settings_alone(example_result):
    before = matplotlib.rcParams["font.family"]
    assert plot.remnant(example_result.path)._repr_png_().startswith(b"\x89PNG")
    assert matplotlib.rcParams["font.family"] == before


@pytest.mark.parametrize(
    ("draw", "kind", "said"),
    [
        (lambda result: plot.corner(), TypeError, "at least one result"),
        (lambda result: plot.corner(result, parameters=["mass"]), KeyError, "no result has samples of 'mass'"),
        (lambda result: plot.remnant(result, result, labels=["one"]), ValueError, "give a list of 2"),
        (lambda result: plot.remnant(result, ax=Figure()), TypeError, "ax must be Matplotlib axes"),
        (lambda result: plot.waveform(result, detector="H1"), KeyError, "no detector 'H1'"),
        (lambda result: plot.scan(result), TypeError, "of a scan"),
        (lambda result: plot.sinusoids(result), ValueError, "of free sinusoids"),
        (lambda result: plot.pp(result), ValueError, "two results or more"),
    ],
)
def test_mistakes_are_named(example_result, draw, kind, said):
    with pytest.raises(kind, match=said):
        draw(example_result)
