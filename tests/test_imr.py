"""IMR posteriors: their files, and the settings that follow from them."""

import json
import tracemalloc

import h5py
import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats

import firefly_mpi
from firefly_mpi import Config, InputError
from firefly_mpi._util import memory
from firefly_mpi.cli.main import commands
from firefly_mpi.data.readers.imr import read_posterior
from firefly_mpi.models.priors import parameter_prior
from tests.support import analyse, library, refusal, shared

TIME = 1126259462.41


def whole_signal(count=400, mass=68.0, spin=0.69):
    """The time in H1 is sharp, so that at the geocentre goes with the sky position."""
    lal, rng = library("lal"), np.random.default_rng(0)
    ra, dec, common = rng.normal(1.95, 0.03, count), rng.normal(-1.27, 0.01, count), rng.standard_normal(count)
    site = lal.cached_detector_by_prefix["H1"].location
    delays = np.array([lal.TimeDelayFromEarthCenter(site, *place, TIME) for place in zip(ra, dec, strict=True)])
    return {
        "geocent_time": TIME - delays + delays.mean() + rng.normal(0, 2e-5, count),
        "ra": ra,
        "dec": dec,
        "psi": rng.normal(0.82, 0.02, count),
        "theta_jn": rng.normal(2.3, 0.02, count),
        "final_mass": mass + 1.5 * common,
        "final_spin": spin + 0.016 * common + rng.normal(0, 0.012, count),
        "luminosity_distance": rng.normal(440, 40, count),
        "log_likelihood": rng.normal(300, 2, count),
    }


def as_text(path, columns, **style):
    np.savetxt(path, np.column_stack(list(columns.values())), header=style.get("delimiter", " ").join(columns), **style)
    return path


def as_pesummary(path, analyses):
    with h5py.File(path, "w") as file:
        file.create_group("history")
        for label, columns in analyses.items():
            file[f"{label}/posterior_samples"] = np.rec.fromarrays(list(columns.values()), names=list(columns))
            if label != "C01:Mixed":
                file[f"{label}/psds/H1"] = np.column_stack([np.arange(10.0, 2049), np.full(2039, 1e-46)])
    return path


def event(samples, **tables):
    imr = {"samples": samples} | tables.pop("imr", {})
    return Config(**{"event": "GW150914", "data": {"H1": {}, "L1": {}}, "imr": imr} | tables)


def printed(*arguments):
    """By a command that runs in this process."""
    return CliRunner().invoke(commands, list(map(str, arguments)), catch_exceptions=False, standalone_mode=False).stdout


def settings(config):
    return {key: value for key, value in config.to_dict().items() if key != "imr"}


def test_time_and_sky_come_from_one_sample_and_every_format_gives_the_same(tmp_path):
    columns = whole_signal()
    config = event(as_text(tmp_path / "a.dat", columns, comments=""))
    (row,) = np.flatnonzero(columns["geocent_time"] == config.segment.reference_time)[:1]
    assert [config.source.ra, config.source.psi] == [columns["ra"][row], columns["psi"][row]]
    assert "in H1" in config.imr.chosen["source.ra"] and config.prior["amplitude"].max == 5e-20
    assert config.segment.reference_mass == pytest.approx(np.median(columns["final_mass"]), abs=0.01)
    lists = {name: values.tolist() for name, values in columns.items()}
    (tmp_path / "bilby.json").write_text(json.dumps({"posterior": {"__dataframe__": True, "content": lists}}))
    with h5py.File(tmp_path / "bilby.hdf5", "w") as file:
        file.update({f"posterior/{name}": values for name, values in columns.items()})
    in_source_frame = dict(columns, redshift=np.full(400, 1.0), final_mass_source=columns["final_mass"] / 2)
    del in_source_frame["final_mass"]
    for path in (
        as_text(tmp_path / "b.csv", in_source_frame, delimiter=","),
        as_pesummary(tmp_path / "c.h5", {"C01:Mixed": columns}),
        tmp_path / "bilby.json",
        tmp_path / "bilby.hdf5",
    ):
        assert settings(event(path)) == settings(config)
    best = config.replace({"segment.duration": 0.1, "imr.point": "max-likelihood"})
    assert best.source.ra == columns["ra"][np.argmax(columns["log_likelihood"])] and best.segment.duration == 0.1
    (tmp_path / "a.dat").unlink()
    assert Config(**config.to_dict()) == config


def test_labels_psds_and_missing_columns(tmp_path):
    path = as_pesummary(tmp_path / "both.h5", {"C01:Mixed": whole_signal(), "C01:XPHM": whole_signal()})
    with pytest.raises(InputError, match="several analyses. Choose one of: C01:Mixed, C01:XPHM"):
        event(path)
    with pytest.raises(InputError, match="Did you mean 'C01:XPHM'"):
        event(path, imr={"label": "XPHM"})
    config = event(path, imr={"label": "C01:XPHM"})
    assert (config.data["H1"].noise_column, config.data["L1"].psd) == ("C01:XPHM/psds/H1", None)
    remnant = as_text(tmp_path / "remnant.txt", {"Mf": np.linspace(60, 70, 99), "af": np.linspace(0.6, 0.7, 99)})
    with pytest.raises(InputError, match="segment.reference_time: it is missing, and .* geocent_time"):
        event(remnant)
    by_hand = event(remnant, source={"ra": 1, "dec": 0}, segment={"reference_time": TIME})
    assert by_hand.segment.reference_mass == 65 and by_hand.model.polarisation == "generic"
    with pytest.raises(InputError, match="in row 3 .* final_spin is 67"):
        event(as_text(tmp_path / "bad.txt", {"Mf": np.full(9, 68.0), "af": np.r_[0.6, 0.6, np.full(7, 67.0)]}))


def test_init_writes_out_what_was_chosen_and_why(tmp_path):
    samples = as_text(tmp_path / "a.dat", whole_signal())
    printed("init", "event", "GW150914", "--imr", samples, "-o", tmp_path / "event.toml")
    assert settings(firefly_mpi.load_config(tmp_path / "event.toml")) == settings(event(samples))
    assert "# half to twice the reference mass" in (tmp_path / "event.toml").read_text()
    other = printed("init", "event", "GW190521")
    assert 'event = "GW190521"' in other and "1126259462" not in other
    assert "no event's name" in refusal("init", "event", 'a"b')


def test_the_samples_serve_as_a_joint_prior(tmp_path):
    columns = whole_signal(4000)
    joint = {"imr.samples": as_text(tmp_path / "a.dat", columns), "prior.final_mass": "imr", "prior.final_spin": "imr"}
    config = firefly_mpi.load_config(
        None, joint | {"resampling.n_target": 4000, "injection.noise": "zero", "model.modes": [220]}
    )
    config = config.replace({"injection.modes": {"220": {"amplitude": 2e-22}}})
    draws = parameter_prior(config).transform(np.random.default_rng(0).random((40_000, 2)))
    samples = np.column_stack([columns["final_mass"], columns["final_spin"]])
    np.testing.assert_allclose(np.cov(draws.T), np.cov(samples.T), rtol=0.1)
    ln_marginal = firefly_mpi.marginal_likelihood(config, final_mass=draws[:, 0], final_spin=draws[:, 1])[
        "ln_marginal_likelihood"
    ]
    weights, result = np.exp(ln_marginal - ln_marginal.max()), analyse(config)
    assert result.evidence["ln_evidence_auxiliary"] == pytest.approx(
        np.log(weights.mean()) + ln_marginal.max(), abs=0.03
    )
    assert stats.wasserstein_distance(result.posterior["final_mass"], draws[:, 0], v_weights=weights) < 0.08


@pytest.mark.long
def test_the_published_files_are_read():
    library("lal")
    row = json.loads(shared("data/imr/GW190521_NRSur7dq4_maxL_sample.json").read_text())
    assert event(shared("data/imr/GW190521_NRSur7dq4_maxL_sample.json")).segment.reference_time == row["geocent_time"]
    fitted = read_posterior(shared("data/imr/GW150914_tdinf_IMRPhenomXPHM_full.dat")).columns
    theirs = read_posterior(shared("data/imr/GW150914_LAL_IMRPhenomP_O1_GWOSC_Mf_af_samples.txt")).columns
    for name in theirs:
        assert np.median(fitted[name]) == pytest.approx(np.median(theirs[name]), abs=theirs[name].std())
    catalogue = shared("data/imr/GW170818_GWTC-1.hdf5")
    with pytest.raises(InputError, match="reference_detector"):
        event(catalogue, segment={"reference_time": 1187058327.08})
    config = event(catalogue, segment={"reference_time": 1187058327.08, "reference_detector": "L1"})
    assert config.segment.reference_mass == pytest.approx(72, abs=3) and config.model.polarisation == "generic"
    tdinf = shared("data/imr/GW150914_tdinf_IMRPhenomXPHM_full.dat")
    peak, stored = (event(tdinf, imr=own).segment.reference_time for own in ({"approximant": "IMRPhenomXPHM"}, {}))
    assert 0 < abs(peak - stored) < 0.005


@pytest.mark.interop
def test_a_file_that_pesummary_wrote_is_its_samples_in_text(tmp_path):
    library("pesummary")
    from pesummary.io import write

    columns = whole_signal()
    rows = np.column_stack(list(columns.values()))
    write(
        list(columns), rows, package="gw", file_format="pesummary", outdir=str(tmp_path), filename="a.h5", label="mine"
    )
    assert settings(event(tmp_path / "a.h5")) == settings(event(as_text(tmp_path / "a.dat", columns)))


def test_a_large_table_is_read_in_pieces_and_one_that_cannot_fit_is_named(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    columns = {"final_mass": rng.normal(68, 2, 12_000), "final_spin": rng.normal(0.69, 0.02, 12_000)}
    columns |= {f"recalib_{number}": columns["final_spin"] for number in range(200)}
    path = as_text(tmp_path / "wide.dat", columns)
    tracemalloc.start()
    try:
        posterior = read_posterior(str(path))
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    np.testing.assert_array_equal(posterior.columns["final_mass"], columns["final_mass"])
    assert peak < path.stat().st_size / 2
    monkeypatch.setattr(memory, "room", lambda: (2e5, "ulimit -v"))
    with pytest.raises(InputError, match="imr.samples: .*wide.dat holds too many samples .* that ulimit -v leaves"):
        read_posterior(str(path))


def test_a_columns_name_may_be_written_as_words(tmp_path):
    (tmp_path / "samples.csv").write_text("Final Mass,Final Spin,RA\n68,0.6,1\n70,0.7,2\n")
    columns = read_posterior(str(tmp_path / "samples.csv")).columns
    assert (columns["final_mass"].tolist(), columns["final_spin"].tolist()) == ([68, 70], [0.6, 0.7])
