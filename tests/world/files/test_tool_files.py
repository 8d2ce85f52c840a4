"""Grids as free-energy, microscopy and terrain tools write them."""

import gzip
import io
import logging
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

from apic_gym import MeasuredLandscape, load_task
from apic_gym._io import limits
from sample_files import rows, saved, workbook

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

X, Y = np.array([1.0, 1.5, 2.0, 2.5, 3.0]), np.array([-2.0, 0.0, 2.0, 4.0])
BOUNDS = [[1, 3], [-2, 4]]
HEIGHTS = np.array([[7, 3, 5, 8, 9], [4, 0, 2, 6, 7], [5, 2, 6, 1, 4], [9, 6, 8, 5, 3]], float)
POINTS = [(x, y, HEIGHTS[j, i]) for i, x in enumerate(X) for j, y in enumerate(Y)]
PROFILE = list(zip(X, HEIGHTS[1], strict=True))


def matlab(**variables):
    savemat(file := io.BytesIO(), variables, do_compression=True)
    return file.getvalue()


def xpm(x_label="PC1"):
    colours = "".join(f'"{chr(65 + i)}  c #000000 " /* "{i}" */,\n' for i in range(10))
    pixels = ",\n".join('"' + "".join(chr(65 + int(h)) for h in row) + '"' for row in HEIGHTS[::-1])
    return (
        f'/* XPM */\n/* legend:  "G (kJ/mol)" */\n/* x-label: "{x_label}" */\n'
        '/* y-label: "PC2" */\n'
        f'static char *gromacs_xpm[] = {{\n"5 4   10 1",\n{colours}'
        f"/* x-axis:  0.75 1.25 1.75 */\n/* x-axis:  2.25 2.75 3.25 */\n"
        f"/* y-axis:  -3 -1 1 3 5 */\n{pixels}\n"
    )


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tools")

    def read(contents, name="grid.dat", **options):
        return MeasuredLandscape(saved(folder / name, contents), **options)

    return read


ESRI = "ncols 5\nnrows 4\nxllcorner 0.75\nyllcorner -3\ndx 0.5\ndy 2\nNODATA_value -1\n"
SURFACES = {
    "wham": "#X\t\tY\t\tFree\t\tPro\n" + rows(POINTS, "{}\t", "0.01"),
    "colvars": "# 2\n# 0.75 0.5 5 0\n# -3 2 4 0\n\n" + rows(POINTS),
    "errors and probabilities": "a b G error P\n" + rows(POINTS, end="nan 0.5"),
    "a title": "# Free energy surface\n" + rows(POINTS),
    "xpm": xpm(),
    "esri": ESRI + rows(HEIGHTS[::-1]),
    "xlsx": workbook(notes=[["made up"]], data=[("x", "y", "energy"), *POINTS]),
    "xlsx matrix": workbook(data=[[None, *X], *np.c_[Y, HEIGHTS].tolist()]),
    "mat with vectors": matlab(x=X, y=Y, F=HEIGHTS, temperature=300),
    "mat with meshes": matlab(X=np.meshgrid(X, Y)[0], Y=np.meshgrid(X, Y)[1], Z=HEIGHTS),
}
PROFILES = {
    "wham": "#Coor\t\tFree\t+/-\t\tProb\t\t+/-\n" + rows(PROFILE, "{}\t", "-nan\t0.1\t-nan"),
    "xvg": '# gmx wham\n@    xaxis  label "r (nm)"\n@TYPE xydy\n' + rows(PROFILE, end="0.3"),
    "xvg with replicas": "@TYPE xy\n" + rows(PROFILE) + "&\n" + rows(np.c_[X, X]),
    "an even error first": "error,G,x\n" + "".join(f"{x / 9},{h},{x}\n" for x, h in PROFILE),
    "a row of units": "x,G,error\nnm,eV,eV\n" + "".join(f"{x},{h},0.1\n" for x, h in PROFILE),
    "a title": "Energy scan\n" + rows(PROFILE),
}


@pytest.mark.parametrize("name", SURFACES)
def test_a_surface_reads_with_its_coordinates(read, name):
    landscape = read(SURFACES[name])
    np.testing.assert_allclose(landscape.heights, HEIGHTS)
    np.testing.assert_allclose(landscape.bounds, BOUNDS)


@pytest.mark.parametrize("name", PROFILES)
def test_a_profile_reads_with_its_coordinates(read, name):
    landscape = read(PROFILES[name])
    np.testing.assert_allclose(landscape.heights, HEIGHTS[1])
    np.testing.assert_allclose(landscape.bounds, BOUNDS[:1])


def test_gwyddion_gives_the_centres_of_pixels(read):
    head = "# Kanal: Höhe\n# Breite: 2.5 µm\n# Höhe: 800 nm\n# Einheit: m\n"
    landscape = read(head + rows(HEIGHTS, "{}e-9\t"))
    np.testing.assert_allclose(landscape.heights, 1e-9 * HEIGHTS)
    np.testing.assert_allclose(landscape.bounds, [[0.25, 2.25], [0.1, 0.7]])


def test_in_a_cube_z_runs_fastest(read):
    head = (
        "title\nremark\n1 0.0 1.0 2.0\n2 0.5 0.0 0.0\n3 0.0 1.0 0.0\n4 0.0 0.0 2.0\n6 0.0 0 0 0\n"
    )
    landscape = read(head + rows(np.arange(24.0).reshape(4, 6)))
    np.testing.assert_allclose(landscape.heights.T, np.arange(24).reshape(2, 3, 4))
    np.testing.assert_allclose(landscape.bounds, [[0, 0.5], [1, 3], [2, 8]])


def test_colvars_states_its_period(read):
    landscape = read("# 1\n# 0.75 0.5 5 1\n\n" + rows(PROFILE))
    assert landscape.periodic == (True,) and np.ptp(landscape.bounds) == pytest.approx(2.5)


@given(st.integers(5, 90), st.sampled_from([360, 2 * np.pi]), st.booleans(), st.integers(3, 6))
def test_a_period_follows_from_rounded_coordinates(read, n, turn, repeats, decimals):
    x = turn * (np.arange(n + repeats) / n - 0.5)
    heights = np.cos(2 * np.pi * x / turn) + 1e-3 * (x > 0)  # So the two ends differ.
    landscape = read(rows(np.c_[x.round(decimals), heights]), periodic=True)
    assert np.ptp(landscape.bounds) == pytest.approx(turn, rel=1e-6)
    np.testing.assert_allclose(landscape.heights[:-1], heights[:n], atol=1e-9)


@pytest.mark.parametrize(
    ("contents", "options"),
    [
        (SURFACES["wham"].replace("\t8.0\t", "\t9999999.0\t"), {}),
        ("#X Y Free +/- Pro +/-\n" + rows(POINTS, end="0 1 0").replace("8.0", "nan"), {}),
        (SURFACES["esri"].replace("8.0", "-1"), {}),
        (rows(POINTS).replace("8.0", "-77"), {"missing": -77}),
        (rows(POINTS).replace("8.0", "nan"), {"missing": np.nan}),
    ],
)
def test_a_missing_value_marker_is_not_read_as_a_height(read, contents, options):
    np.testing.assert_allclose(
        read(contents, **options).heights, np.where(HEIGHTS == 8, 9, HEIGHTS)
    )


NOISE = np.c_[np.arange(900), np.random.default_rng(0).normal(size=900)]


@pytest.mark.parametrize(
    ("contents", "options", "warning"),
    [
        (rows(POINTS).replace("8.0", "-999"), {}, "give missing = -999"),
        (rows(PROFILE), {"bounds": [[1, 2]]}, "does not crop"),
        (rows(NOISE), {}, "samples in time"),
    ],
    ids=["marker", "bounds", "series"],
)
def test_suspicious_data_gets_a_warning(read, contents, options, warning):
    with pytest.warns(RuntimeWarning, match=warning):
        read(contents, **options)


@pytest.mark.parametrize("columns", [["r", "second"], [1, 3], "second"])
def test_columns_chooses_by_name_or_number(read, columns):
    text = "r,first,second\n" + rows(np.c_[X, HEIGHTS[:2].T], "{},").replace(",\n", "\n")
    np.testing.assert_allclose(read(text, columns=columns).heights, HEIGHTS[1])


def test_sheet_chooses_among_several(read):
    book = workbook(cold=PROFILE, hot=[(x, 2 * h) for x, h in PROFILE])
    np.testing.assert_allclose(read(book, sheet="hot").heights, 2 * HEIGHTS[1])
    with pytest.raises(ValueError, match=r"'cold', 'hot'.*choose one with sheet"):
        read(book)


WALK = np.c_[np.arange(40) / 10, np.random.default_rng(0).normal(size=(40, 2))]
REFUSED = {
    "samples in time": (rows(WALK), {"bounds": BOUNDS}),
    "its x axis is the time": ('@ xaxis label "Time (ps)"\n' + rows(PROFILE), {}),
    "one of its axes is the time": (xpm("t (ps)"), {}),
    "is it whole": (ESRI + rows(HEIGHTS[1:]), {}),
    "choose with columns": (matlab(a=HEIGHTS, b=HEIGHTS), {}),
    "compressed file.*unpack it": (gzip.compress(b"1 2"), {}),
    "MATLAB 7.3.*-v7": (b"MATLAB 7.3 MAT-file" + bytes(200), {}),
    "HDF5.*numpy.save": (b"\x89HDF\r\n", {}),
    "OpenDX": ("# made up\nobject 1 class gridpositions counts 2 2 2\n", {}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_refusal_names_the_cause(read, message):
    contents, options = REFUSED[message]
    with pytest.raises(ValueError, match=message):
        read(contents, **options)


def test_the_limit_applies_to_what_a_file_unpacks_to(read, monkeypatch):
    monkeypatch.setattr(limits, "GRID_BYTES", 100_000)
    with zipfile.ZipFile(
        book := io.BytesIO(SURFACES["xlsx"]), "a", zipfile.ZIP_DEFLATED
    ) as archive:
        archive.writestr("xl/padding.xml", bytes(200_000))
    for packed in book.getvalue(), matlab(F=np.zeros((200, 200))):
        assert len(packed) < 10_000
        with pytest.raises(ValueError, match="when unpacked, over the limit"):
            read(packed, bounds=BOUNDS)


def test_the_log_line_says_what_was_read(read, caplog):
    with caplog.at_level(logging.INFO, "apic_gym.readings"):
        read(SURFACES["wham"].replace("\t8.0\t", "\t9999999\t"))
    assert caplog.messages == [
        "grid.dat: WHAM; columns 1, 2, 3 (X, Y, Free); 5 × 4 points; bounds [1, 3] × [-2, 4]; "
        "not periodic; heights 0 to 9; 2 masked"
    ]


def test_the_dimension_of_the_start_identifies_a_profile_with_an_extra_column(tmp_path):
    (path := tmp_path / "pmf.dat").write_text(rows(np.c_[X, HEIGHTS[1], HEIGHTS[0] / 100]))
    task = load_task("double-well", potential={"type": "measured-landscape", "file": str(path)})
    np.testing.assert_allclose(task.potential.heights, HEIGHTS[1])
