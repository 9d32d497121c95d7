"""Users' files, in every format and as people save them."""

import gzip
import tracemalloc

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from firefly_mpi import InputError, load_config
from firefly_mpi._util.text import read_table
from firefly_mpi.config.settings import EXAMPLE
from firefly_mpi.config.tables import Detector
from firefly_mpi.data.readers import frames
from firefly_mpi.data.readers.arrays import even_grid
from firefly_mpi.data.readers.noise import read_noise
from firefly_mpi.data.readers.strain import read_strain
from firefly_mpi.physics.responses.ground import interferometer
from tests.support import library, shared

EPOCH, RATE = 1126259446, 2048
VALUES = np.random.default_rng(0).standard_normal(RATE) * 1e-21
TIMES = EPOCH + np.arange(RATE) / RATE
ROWS = [(f"{time:.11f}", f"{value:.17e}") for time, value in zip(TIMES, VALUES, strict=True)]
PLAIN = "".join(f"{time} {value}\n" for time, value in ROWS)


def read(strain, name="H1", **keys):
    return read_strain(name, Detector(strain=strain, **keys), EPOCH, 0.25, 0.5, 0.3)


def assert_right(series):
    assert (series.first, series.end, series.length) == (510, 1027, RATE)
    assert series.grid.interval == 1 / RATE and abs(series.grid.position(EPOCH, 0)) < 1e-6
    np.testing.assert_array_equal(series.values, VALUES[510:1027])


def joined(separator, decimal="."):
    return "".join(separator.join(row).replace(".", decimal) + "\n" for row in ROWS)


TEXTS = {
    "plain": PLAIN.encode(),
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "UTF-16": PLAIN.encode("utf-16"),
    "UTF-16 with no mark": PLAIN.encode("utf-16-be"),
    "CRLF": PLAIN.replace("\n", "\r\n").encode(),
    "CR": PLAIN.replace("\n", "\r").encode(),
    "gzip": gzip.compress(PLAIN.encode()),
    "commas": joined(",").encode(),
    "commas and spaces": joined(", ").encode(),
    "tabs": joined("\t").encode(),
    "decimal commas": joined(";", ",").encode(),
    "decimal commas and tabs": joined("\t", ",").encode(),
    "decimal commas and spaces": joined(" ", ",").encode(),
    "quoted decimal commas": "".join(
        '"{}","{}"\n'.format(*(x.replace(".", ",") for x in row)) for row in ROWS
    ).encode(),
    "title and header": ("Données de H1 à 2048 Hz\n\ntime [s],strain\n" + joined(",") + ",\n").encode("cp1252"),
    "comments": ("# one\n% two\n" + PLAIN.replace("\n", " # more\n\n", 600)).encode(),
    "units and notes": ("time,strain,note\n-,-,-\n" + joined(",").replace("\n", ",checked\n")).encode(),
    "time last": ("strain time\n" + "".join(f"{v} {t}\n" for t, v in ROWS)).encode(),
    "Fortran": PLAIN.replace("e", "D").encode(),
    "minus signs": PLAIN.replace("-", "\N{MINUS SIGN}").encode(),
    "pandas index": (",time,strain\n" + "".join(f"{i},{t},{v}\n" for i, (t, v) in enumerate(ROWS))).encode(),
    **{
        f"{d} decimals": "".join(f"{t:.{d}f} {v:.17e}\n" for t, v in zip(TIMES, VALUES, strict=True)).encode()
        for d in (3, 4, 6)
    },
    "GWOSC": gzip.compress(
        b"# Gravitational wave strain for GW150914_R1 for H1\n# This file has 2048 samples per second\n"
        + f"# starting GPS {EPOCH} duration 1\n".encode()
        + "".join(f"{value}\n" for _, value in ROWS).encode()
    ),
}


@pytest.mark.parametrize("form", TEXTS)
def test_text_as_people_save_it(tmp_path, form):
    (tmp_path / "strain.txt").write_bytes(TEXTS[form])
    assert_right(read(tmp_path / "strain.txt"))


def with_line(number, text):
    lines = PLAIN.splitlines(keepends=True)
    return "".join([*lines[: number - 1], text, *lines[number:]])


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (with_line(700, ""), "line 700: the sampling is uneven"),
        (with_line(700, f"{ROWS[100][0]} 0\n"), "line 700: the first column does not rise"),
        (with_line(700, f"{ROWS[699][0]} 1e-2l\n"), "line 700: '1e-2l' is not a number"),
        (with_line(1, f"{ROWS[0][0]} n/a\n"), "line 1: 'n/a' is not a number"),
        (with_line(700, f"{ROWS[699][0]}\n"), "line 700: it has 1 columns"),
        (joined(";", ",").replace(",", ".", 1), "line 1: .* with a decimal comma"),
        (with_line(1, f"#DIV/0! {ROWS[0][1]}\n"), "line 1: '#DIV/0!' is not a number"),
        (joined(",", ","), "has 4 columns"),
        ("".join(f"{value}\n" for _, value in ROWS), "has no times"),
        ("".join(f"{i / 1000:.3f} 1\n" for i in range(1000) if i != 500), "line 501: the sampling is uneven"),
        (gzip.decompress(TEXTS["GWOSC"]).decode()[:-100], "does not have the 2048 samples"),
        ("<html>Not found</html>", "no table of numbers"),
        ("", "no table of numbers"),
        ("\0\1\2\3abcdefg", "binary file"),
    ],
    ids=lambda value: value[:30],
)
def test_what_is_ambiguous_is_refused_with_its_line(tmp_path, text, said):
    (tmp_path / "strain.txt").write_text(text)
    with pytest.raises(InputError, match=said):
        read(tmp_path / "strain.txt")


def test_a_gap_or_an_empty_cell_away_from_the_stretch_does_no_harm(tmp_path):
    lines = joined(",").splitlines(keepends=True)
    (tmp_path / "gaps.csv").write_text(
        "".join([*lines[:1200], f"{ROWS[1200][0]},\n", *lines[1201:1500], *lines[1900:]])
    )
    np.testing.assert_array_equal(read(tmp_path / "gaps.csv").values, VALUES[510:1027])


@given(
    st.sampled_from([1, 10, 1000, 1024, 4096, 16384]),
    st.sampled_from([0, -2, 6665, EPOCH]),
    st.integers(0, 99),
    st.integers(6, 9),
)
def test_the_grid_behind_rounded_times(tmp_path_factory, rate, second, first, decimals):
    path = tmp_path_factory.getbasetemp() / "rounded.txt"
    np.savetxt(
        path, np.column_stack([second + np.arange(first, first + 500) / rate, np.ones(500)]), fmt=f"%.{decimals}f"
    )
    grid = even_grid(read_table(path))
    assert grid.interval == pytest.approx(1 / rate, rel=1e-12)
    assert abs(grid.offset(0, second) - first / rate) < 3e-7


def test_arrays_and_npy(tmp_path):
    table = np.column_stack([TIMES, VALUES])
    for name, array in {"rows": table, "columns": table.T, "values": VALUES, "objects": np.array([{}, {}])}.items():
        np.save(tmp_path / name, array)
    for source in (table, (TIMES, VALUES), tmp_path / "rows.npy", tmp_path / "columns.npy"):
        assert_right(read(source))
    for source in (VALUES, tmp_path / "values.npy"):
        assert_right(read(source, start_time=EPOCH, sample_rate=RATE))
    with pytest.raises(InputError, match="not a whole .npy file of numbers"):
        read(tmp_path / "objects.npy")
    with pytest.raises(InputError, match="sampled at 2048 Hz"):
        read(table, sample_rate=4096)


def test_hdf5_with_named_datasets(tmp_path):
    with h5py.File(tmp_path / "named.h5", "w") as file:
        file["time"], file["first"], file["second"] = TIMES, -VALUES, VALUES
    assert_right(read(tmp_path / "named.h5", channel="second"))
    for keys, said in (({}, "several series: first, second"), ({"channel": "secnd"}, "Did you mean 'second'")):
        with pytest.raises(InputError, match=said):
            read(tmp_path / "named.h5", **keys)


def test_only_the_stretch_is_read_of_a_long_file(tmp_path):
    with h5py.File(tmp_path / "long.hdf5", "w") as file:
        strain = file.create_dataset("strain/Strain", (4096 * 16384,), float, chunks=(16384,), fillvalue=np.nan)
        strain.attrs.update(Xstart=EPOCH - 2000, Xspacing=1 / 16384)
        strain[2000 * 16384 : 2001 * 16384] = 1.0
    tracemalloc.start()
    series = read(tmp_path / "long.hdf5")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.all(series.values == 1) and peak < 2**20


@pytest.mark.long
def test_a_frame_holds_the_same_samples_as_the_hdf5_file(tmp_path):
    library("lalframe")
    frame, hdf5 = (shared(f"data/gw150914/H-H1_LOSC_4_V2-1126259446-32.{ending}") for ending in ("gwf", "hdf5"))
    (tmp_path / "a [b]*.gwf").symlink_to(frame)
    one, other = read(tmp_path / "a [b]*.gwf"), read(hdf5)
    assert (one.grid, one.first, one.length) == (other.grid, other.first, other.length)
    np.testing.assert_array_equal(one.values, other.values)
    for path in (frame, hdf5):
        with pytest.raises(InputError, match="holds the data of H1"):
            read(path, "L1")
        (tmp_path / "cut").write_bytes(path.read_bytes()[:500_000])
        with pytest.raises(InputError, match="cannot be read"):
            read(tmp_path / "cut")


def test_a_conventional_name_gives_the_start_and_rate(tmp_path):
    for name in (f"H-H1_GWOSC_2KHZ_R1-{EPOCH}-1.txt.gz", f"H-H1_OURS-{EPOCH}-1.txt"):
        np.savetxt(tmp_path / name, VALUES)
        assert_right(read(tmp_path / name))
        with pytest.raises(InputError, match="holds the data of H1"):
            read(tmp_path / name, "G1")
        np.savetxt(tmp_path / name, VALUES[: 1024 if "KHZ" in name else 1500])
        with pytest.raises(InputError, match="samples, but its name says 1 s at"):
            read(tmp_path / name)


def test_a_rate_that_contradicts_the_name_does_not_take_its_start(tmp_path):
    path = tmp_path / f"H-H1_GWOSC_2KHZ_R1-{EPOCH}-1.txt"
    np.savetxt(path, VALUES)
    assert_right(read(path, sample_rate=RATE))
    with pytest.raises(InputError, match="at 4096 Hz is not the 1 s that its name says"):
        read(path, sample_rate=4096)


def test_the_units_that_gwpy_records_are_heeded(tmp_path):
    def saved(values, **attributes):
        with h5py.File(tmp_path / "series.h5", "w") as file:
            file.create_dataset("H1:STRAIN", data=values).attrs.update(attributes)
        return tmp_path / "series.h5"

    strain = saved(VALUES, x0=1000.0 * EPOCH, dx=1000 / RATE, xunit="ms", unit="strain")
    assert_right(read(strain))
    with pytest.raises(InputError, match="axis in ms, where a frequency is expected"):
        read_noise("H1", Detector(psd=strain))
    asd = saved(np.full(100, 1e-23), x0=0.01, dx=0.002, xunit="kHz", unit="strain / Hz(1/2)")
    spectrum = read_noise("H1", Detector(asd=asd))
    np.testing.assert_allclose([spectrum.frequencies, spectrum.psd], [10 + 2 * np.arange(100), np.full(100, 1e-46)])
    with pytest.raises(InputError, match="holds ASD values. Give it as asd"):
        read_noise("H1", Detector(psd=asd))
    with pytest.raises(InputError, match="axis in kHz, where a time is expected"):
        read(asd)


def test_what_lies_in_the_working_folder_does_not_change_a_files_noise(tmp_path, monkeypatch):
    library("lalsimulation")
    (tmp_path / "project").mkdir()
    monkeypatch.chdir(tmp_path)

    def noise(name):
        (tmp_path / "project/run.toml").write_text(EXAMPLE.read_text().replace('"ET-D"', f'"{name}"'))
        return read_noise("ET", load_config(tmp_path / "project/run.toml").data["ET"])

    for name in ("ours", "KAGRA"):
        (tmp_path / name).write_text("10 1e-46\n20 2e-46\n")
    with pytest.raises(InputError, match="project/ours is neither a file nor a known curve"):
        noise("ours")
    assert noise("KAGRA").is_built_in
    (tmp_path / "KAGRA").rename(tmp_path / "project/KAGRA")
    assert noise("KAGRA").psd.tolist() == [1e-46, 2e-46]


def write_frame(path, channels, seconds):
    lal, lalframe = library("lal"), library("lalframe")
    frame = lalframe.FrameNew(lal.LIGOTimeGPS(EPOCH), seconds, "test", 0, 0, 0)
    for name, values in channels.items():
        kind = {"float64": "REAL8", "float32": "REAL4", "int32": "INT4"}[values.dtype.name]
        series = getattr(lal, f"Create{kind}TimeSeries")(
            name, lal.LIGOTimeGPS(EPOCH), 0, seconds / len(values), lal.DimensionlessUnit, len(values)
        )
        series.data.data = values
        getattr(lalframe, f"FrameAdd{kind}TimeSeriesProcData")(frame, series)
    lalframe.FrameWrite(frame, str(path))
    return path


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_long_frame_is_streamed_with_its_masks_and_damage_is_found(tmp_path, dtype):
    values = np.random.default_rng(0).standard_normal(512 * RATE).astype(dtype)
    masks = {"H1:GWOSC-4KHZ_R1_DQMASK": np.where(np.arange(512) == 7, 123, 127).astype("int32")}
    path = write_frame(tmp_path / "long.gwf", {"H1:STRAIN": values} | masks, 512)
    tracemalloc.start()
    streamed = frames.recording_of(path, "H1:STRAIN").read(700_000, 700_100)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.array_equal(streamed, values[700_000:700_100]) and peak < 2**21
    series = read(path)
    np.testing.assert_array_equal(series.values, values[510:1027])
    assert [(flag.name, flag.begin - EPOCH, flag.end - EPOCH) for flag in series.flags] == [("CBC_CAT2", 7, 8)]
    damaged = bytearray(path.read_bytes())
    damaged[2_000_000:2_000_100] = bytes(100)
    path.write_bytes(damaged)
    with pytest.raises(InputError, match="cannot be read"):
        read(path)


@pytest.mark.parametrize("cell", ["", "nan", "inf"])
def test_a_missing_frequency_is_refused_with_its_line(tmp_path, cell):
    (tmp_path / "psd.csv").write_text(f"frequency,psd\n{cell},1e-46\n20,1e-46\n30,1e-46\n")
    with pytest.raises(InputError, match="line 2: the frequency is missing"):
        read_noise("H1", Detector(psd=tmp_path / "psd.csv"))


def test_spectra_in_hdf5(tmp_path):
    psd = np.linspace(1, 2, 100) * 1e-46
    with h5py.File(tmp_path / "psd.h5", "w") as file:
        file.create_dataset("H1", data=psd).attrs.update(x0=10.0, dx=2.0)
    for keys in ({}, {"noise_column": "H1"}):
        spectrum = read_noise("H1", Detector(psd=tmp_path / "psd.h5", **keys))
        np.testing.assert_array_equal([spectrum.frequencies, spectrum.psd], [10 + 2 * np.arange(100), psd])
    with h5py.File(tmp_path / "psd.h5", "a") as file:
        file["L1"] = psd
    with pytest.raises(InputError, match="holds H1, L1. Name one in data.H1.noise_column"):
        read_noise("H1", Detector(psd=tmp_path / "psd.h5"))


@pytest.mark.parametrize(
    "arrays",
    [
        {"t_gps": TIMES, "strain": VALUES, "fs": float(RATE), "ifo": "H1"},
        {"h_t": VALUES, "sample_times": TIMES},
        {"arr_0": TIMES, "arr_1": VALUES},
        {"times_L1": TIMES + 1, "L1": -VALUES, "times_H1": TIMES, "H1": VALUES},
        {"data": VALUES, "t0": EPOCH, "dt": 1 / RATE},
        {"strain": VALUES, "gps_start": EPOCH, "fs": RATE},
        {"table": np.array([TIMES, VALUES])},
    ],
)
@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_strain_in_named_arrays(tmp_path, arrays, save):
    save(tmp_path / "strain.npz", **arrays)
    assert_right(read(tmp_path / "strain.npz"))


@pytest.mark.parametrize(
    ("arrays", "said"),
    [
        ({"t": TIMES, "strain": VALUES, "ifo": "L1"}, "holds the data of L1"),
        ({"t": TIMES, "noise": VALUES, "signal": VALUES}, "several series: noise, signal"),
        ({"t": TIMES - EPOCH, "gps": TIMES, "strain": VALUES}, "several axes for strain: gps, t"),
        ({"strain": VALUES}, "has no times"),
        ({"strain": np.array([{}, {}])}, "not a whole .npz file of plain arrays"),
    ],
)
def test_named_arrays_that_leave_doubt_are_refused(tmp_path, arrays, said):
    np.savez(tmp_path / "strain.npz", **arrays)
    with pytest.raises(InputError, match=said):
        read(tmp_path / "strain.npz")


def test_a_spectrum_in_named_arrays(tmp_path):
    frequencies, psd = np.arange(10.0, 110), np.linspace(1, 2, 100) * 1e-46
    np.savez(tmp_path / "psd.npz", S_f=psd[::-1], freqs=frequencies)
    np.savez(tmp_path / "rising.npz", f=frequencies, psd=psd)
    for name, values in (("psd.npz", psd[::-1]), ("rising.npz", psd)):
        spectrum = read_noise("H1", Detector(psd=tmp_path / name))
        np.testing.assert_array_equal([spectrum.frequencies, spectrum.psd], [frequencies, values])


def test_lalsuites_curves_and_sites_by_name():
    lal, simulation = library("lal"), library("lalsimulation")

    def curve(name):
        return read_noise("ET", load_config(None, {"data.ET.psd": name}).data["ET"])

    assert curve("SimNoisePSDaLIGOZeroDetHighPower").at(200.0) == pytest.approx(
        simulation.SimNoisePSDaLIGOZeroDetHighPower(200.0), rel=1e-5
    )
    assert 3e-24 < curve("aLIGODesignSensitivityT1800044").at(250.0) ** 0.5 < 4.5e-24
    with pytest.raises(InputError, match="neither a file nor a known curve.* try aLIGODesignSensitivityT1800044"):
        curve("aLIGODesignSensitivityT180004")
    for site in ("G1", "I1"):
        angle = lal.GreenwichMeanSiderealTime(EPOCH)
        expected = lal.ComputeDetAMResponse(lal.cached_detector_by_prefix[site].response, 1, 0.5, 0.3, angle)
        assert interferometer(site, EPOCH).patterns({"ra": 1, "dec": 0.5, "psi": 0.3}) == pytest.approx(
            expected, abs=1e-6
        )


def test_a_legacy_code_page_is_harmless_in_a_comment_and_refused_in_a_value(tmp_path):
    (tmp_path / "run.toml").write_bytes(("# Données\n" + EXAMPLE.read_text()).encode("cp1252"))
    assert load_config(tmp_path / "run.toml") == load_config()
    (tmp_path / "run.toml").write_bytes((EXAMPLE.read_text() + '[slurm]\njob_name = "été"').encode("cp1252"))
    with pytest.raises(InputError, match="slurm.job_name: .* legacy code page.* Save the file as UTF-8"):
        load_config(tmp_path / "run.toml")


@pytest.mark.interop
def test_gwpy_and_pycbc_series_and_their_files(tmp_path):
    library("gwpy"), library("pycbc")
    import gwpy.frequencyseries
    import gwpy.timeseries
    import pycbc.types

    by_gwpy = gwpy.timeseries.TimeSeries(VALUES, t0=EPOCH, sample_rate=RATE, name="H1:STRAIN")
    by_pycbc = pycbc.types.TimeSeries(VALUES, delta_t=1 / RATE, epoch=EPOCH)
    (
        by_gwpy.write(tmp_path / "gwpy.h5"),
        by_gwpy.write(str(tmp_path / "gwpy.gwf")),
        by_pycbc.save(str(tmp_path / "pycbc.hdf")),
    )
    for source in (by_gwpy, by_pycbc, tmp_path / "gwpy.h5", tmp_path / "gwpy.gwf", tmp_path / "pycbc.hdf"):
        assert_right(read(source))
    psd = np.linspace(1, 2, 100) * 1e-46
    for series in (gwpy.frequencyseries.FrequencySeries(psd, df=2), pycbc.types.FrequencySeries(psd, delta_f=2)):
        file = str(tmp_path / f"{type(series).__module__[:4]}_psd.hdf")
        series.write(file, path="psd", format="hdf5") if hasattr(series, "write") else series.save(file)
        spectrum = read_noise("H1", Detector(psd=series))
        np.testing.assert_array_equal(read_noise("H1", Detector(psd=file)).psd, spectrum.psd)
        np.testing.assert_array_equal([spectrum.frequencies, spectrum.psd], [np.arange(2, 200, 2), psd[1:]])
