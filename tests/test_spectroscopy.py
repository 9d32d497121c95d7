"""An event's whole analysis on injections of known content, and several events combined."""

import json

import numpy as np
import pytest
import tomli_w

import firefly_mpi
from firefly_mpi import plot
from firefly_mpi.studies.spectroscopy.design import Design
from tests import mergers
from tests.support import codes, command, refusal, shared
from tests.test_imr import TIME, as_text, whole_signal

SMALL = {"starts": [0, 6], "start": 0, "modes": [221, 330], "sinusoids": 1, "background": 2000, "pooled": 2}
SMALL["mocks"] = 400


def injected_event(folder, delta_f=0.0, **options):
    modes = {"220": {"amplitude": 3e-20, "phase": 1}, "221": {"amplitude": 4e-20, "phase": 4, "delta_f": delta_f}}
    columns = whole_signal()
    columns |= {
        "mass_1": np.full(400, 39.0),
        "mass_2": np.linspace(31, 33, 400),
        "chi_1": np.zeros(400),
        "chi_2": np.zeros(400),
    }
    columns["geocent_time"] = np.maximum(columns["geocent_time"], TIME + 2e-4)
    return {
        "data": {name: {"psd": "aLIGO"} for name in ("H1", "L1")},
        "conditioning": {"f_min": 20},
        "segment": {"duration": 0.1},
        "injection": {"final_mass": 68.0, "final_spin": 0.69, "modes": modes},
        "prior": {"amplitude": {"max": 2e-19}},
        "imr": {"samples": str(as_text(folder / "samples.dat", columns))},
        "spectroscopy": SMALL | options,
    }


@pytest.mark.long
@pytest.mark.timeout(900)
def test_a_catalogue_tells_a_kerr_remnant_from_another_and_survives_a_failure(tmp_path):
    documents = {"kerr": injected_event(tmp_path), "lost": {"data": {}}}
    documents["other"] = injected_event(tmp_path, 0.2, pooled=0, vary=[], background=0) | {"seed": 2}
    # At an SNR of 100 from the peak, one mock merger in twelve does as badly.
    for mode in documents["other"]["injection"]["modes"].values():
        mode["amplitude"] *= 2
    for name, document in documents.items():
        (tmp_path / f"{name}.toml").write_text(tomli_w.dumps(document))
    arguments = ["spectroscopy", *(f"{name}.toml" for name in documents), "-o", "out", "--json"]
    command(*arguments, "--max-time", "0", cwd=tmp_path, status=75)
    summary = json.loads(command(*arguments, ranks=2, cwd=tmp_path, status=2, timeout=700).stdout)
    assert "event-failed" in summary["warning_codes"] and "cause" in summary["statistics"]["events"]["lost"]
    kerr, other = (json.loads((tmp_path / "out" / name / "findings.json").read_text()) for name in ("kerr", "other"))
    assert kerr["best_model"] == "220+221" and kerr["modes"]["330"]["verdict"] == "absent" and kerr["models_tried"] == 5
    assert kerr["modes"]["221"]["backgrounds"]["gaussian"]["is_limit"] and kerr["pooled"]["count"] == 2
    assert kerr["kerr"]["credible_level"] < 0.99 < other["kerr"]["credible_level"]
    # Its p-value over all its tests is near the threshold, so its verdict is not asserted.
    assert kerr["kerr"]["verdict"] == "consistent" and other["kerr"]["p_value"] < 0.05 < kerr["kerr"]["p_value"]
    assert other["kerr"]["parameters"]["delta_f_221"]["median"] == pytest.approx(0.2, abs=0.08)
    wider, usual = (
        next(each for each in kerr["robustness"] if each["name"] == name) for name in ("wider", "reference")
    )
    assert wider["ln_bayes_factors"]["221"] - usual["ln_bayes_factors"]["221"] == pytest.approx(-np.log(4), abs=0.05)
    assert not kerr["area_law"]["is_test"] and "consistency check" in (tmp_path / "out/kerr/findings.tex").read_text()
    assert kerr["area_law"]["before"]["median"] == pytest.approx(16 * np.pi * (39**2 + 32**2), rel=1e-3)
    density, edges, _ = plot.areas(tmp_path / "out/kerr").axes[0].patches[1].get_data()
    assert np.average(edges[1:], weights=density) * 1e5 == pytest.approx(kerr["area_law"]["after"]["mean"], rel=0.02)
    drawn = {path.stem for path in (tmp_path / "out/kerr").glob("*.pdf")}
    assert drawn >= {"waveform", "remnant", "findings", "decay", "kerr_221", "background_221_gaussian", "areas"}
    both = json.loads(
        command("combine", "out/kerr", "out/other", "--parameter", "delta_f_221", "--json", cwd=tmp_path).stdout
    )
    medians = [each["posterior"]["delta_f_221"]["median"] for each in both["statistics"]["events"]]
    assert medians == [each["kerr"]["parameters"]["delta_f_221"]["median"] for each in (kerr, other)]
    assert medians[0] < both["statistics"]["common"]["parameters"]["delta_f_221"]["median"] < medians[1]
    changed = ["kerr.toml", "-o", "out/kerr", "--set", "prior.amplitude.max=3e-19"]
    assert "prior.amplitude.max was 2e-19 and is now 3e-19" in refusal("spectroscopy", *changed, cwd=tmp_path)
    command("submit", "spectroscopy", *changed, "--overwrite", "--dry-run", cwd=tmp_path)
    assert (tmp_path / "out/kerr/slurm/kerr.toml").exists() and (tmp_path / "out/kerr/findings.json").exists()


@pytest.mark.long
@pytest.mark.parametrize("delta_f", [0, 0.2])
def test_a_merger_in_recorded_noise_is_summed_up_rightly(delta_f, tmp_path):
    noise, start = mergers.raw_noise(mergers.RECORDINGS[4]), 24.0
    times = np.arange(len(noise)) / mergers.RATE - start
    signal = 3e-20 * mergers.merger(times, 68, 0.69, 1) + 4.2e-20 * mergers.overtone(times, 68, 0.69, 4, delta_f)
    changes = {"source.inclination": 1.0, "segment.reference_mass": 68, "model.modes": [220, 221]}
    left_out = {"pooled": 0, "vary": [], "sinusoids": 0, "background": 0, "sweep": 0}
    changes |= {"sampler": {}, "resampling": {}, "spectroscopy": SMALL | left_out}
    config = mergers.configuration(noise + signal, start, 0.2, 6e-20).replace(changes)
    found = firefly_mpi.spectroscopy(config, tmp_path, progress=False)
    numbers = found.statistics
    assert numbers["best_model"] == "220+221"
    assert numbers["modes_found"] == ["220", "221"]
    # Among Kerr modes alone, a further one takes up what the shifted overtone leaves.
    assert ("220+221 with 221 free to deviate from Kerr explains" in " ".join(found.sentences)) == (delta_f != 0)
    assert ("are inconsistent with Kerr" in " ".join(found.sentences)) == (delta_f != 0)
    assert "early-start" in codes(found)
    measured = numbers["kerr_tests"]["221"]["parameters"]["delta_f_221"]
    assert abs(measured["median"] - delta_f) < 3.5 * measured["std"]
    # The fit of just the two modes that are there is narrower.
    own = firefly_mpi.load(tmp_path / numbers["kerr_tests"]["221"]["file"]).posterior["delta_f_221"]
    assert abs(np.median(own) - delta_f) < 3.5 * own.std() < 0.2


def test_a_variation_that_cannot_be_made_is_told_and_a_second_call_changes_nothing(tmp_path):
    acf = 1e-44 * 0.5 ** np.arange(120)
    changes = {"data.ET": {"acf": acf, "antenna": [1, 0]}, "segment.duration": 0.05, "model.modes": [220]}
    options = {"starts": [0], "modes": [], "sinusoids": 0, "vary": ["duration"], "samples": 500, "mocks": 0}
    config = firefly_mpi.load_config(None, changes | {"spectroscopy": options, "resampling.n_target": 500})
    first, again = (firefly_mpi.spectroscopy(config, tmp_path, progress=False) for _ in range(2))
    assert "variation-failed" in codes(first) and "too short" in first.statistics["robustness"][-1]["cause"]
    assert first.summary() == again.summary() == firefly_mpi.load(tmp_path).summary()


@pytest.mark.long
def test_gw150914_from_its_strain_and_posterior_alone(tmp_path):
    data = {
        name: {"strain": shared(f"data/gw150914/{name[0]}-{name}_LOSC_4_V2-1126259446-32.hdf5")}
        for name in ("H1", "L1")
    }
    config = {"data": data, "imr": {"samples": shared("data/imr/GW150914_tdinf_IMRPhenomXPHM_full.dat")}}
    options = {"starts": [6], "modes": [], "sinusoids": 0, "pooled": 2, "vary": ["rate", "filter", "noise"]}
    numbers = firefly_mpi.spectroscopy(config | {"spectroscopy": options}, tmp_path, progress=False).statistics
    masses = [each["final_mass"]["median"] for each in numbers["robustness"]]
    assert numbers["census"]["verdict"] == "absent" and numbers["consistency"]["verdict"] == "consistent"
    assert len(set(masses)) == 4 and np.ptp(masses) < numbers["remnant"]["final_mass"]["std"]
    assert numbers["consistency"]["level_of_median"] < 0.9


@pytest.mark.long
def test_a_prior_from_the_imr_posterior_is_not_tested_against_it_and_found_modes_get_their_fit(tmp_path):
    document = injected_event(tmp_path, starts=[0], modes=[], sinusoids=0, background=0, pooled=0, vary=[])
    document["prior"] |= {"final_mass": "imr", "final_spin": "imr"}
    found = firefly_mpi.spectroscopy(document, tmp_path / "out", progress=False)
    numbers = found.statistics
    assert "prior-from-samples" in codes(found) and "area_law" not in numbers
    assert numbers["consistency"] == {"verdict": "untested", "p_value": None}
    assert numbers["modes"]["220"]["amplitude_in"] == "220+221"
    assert numbers["modes"]["220"]["amplitude"]["median"] == pytest.approx(3e-20, rel=0.15)
    with pytest.raises(firefly_mpi.InputError, match="are of the same event"):
        firefly_mpi.combine(found, found, parameters="delta_f_221")


def test_a_merger_starts_at_six_masses_unless_it_is_told_otherwise(tmp_path):
    config = mergers.configuration(np.zeros(100), 24.0, 0.2, 6e-20).to_dict()
    del config["segment"]["start"]
    config["segment"]["reference_mass"] = 68
    unset = firefly_mpi.Config(**config | {"data": {"H1": {"strain": "H1.txt", "antenna": [1, 0]}}})
    assert Design.of(unset).start == Design.of(unset.replace({"seed": 2})).start == 6
    assert Design.of(unset.replace({"segment.start_unit": "seconds"})).start == pytest.approx(
        6 * 68 * 4.9255e-6, rel=1e-4
    )
    assert Design.of(unset.replace({"segment.start": 0})).start == 0
    assert Design.of(unset.replace({"spectroscopy.start": 9})).start == 9
    assert Design.of(firefly_mpi.load_config(None, {"segment.start": None})).start == 0
