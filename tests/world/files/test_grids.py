"""Grids of heights in each format, and as people and programs save them."""

import io
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from apic_gym import MeasuredLandscape

X, Y = np.linspace(-1, 1, 5), np.linspace(0, 0.75, 4)
BOUNDS = [[-1, 1], [0, 0.75]]
HEIGHTS = 1500.5 * X**2 + Y[:, None] * (X - 2) + 0.125
POINTS = np.stack([*np.meshgrid(X, Y), HEIGHTS], -1).reshape(-1, 3)


def table(rows, separator=",", form="{:.3f}"):
    return "".join(separator.join(map(form.format, row)) + "\n" for row in rows)


def german(text):
    return text.replace(",", ";").replace(".", ",")


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


def image(pixels, form="PNG"):
    Image.fromarray(pixels).save(file := io.BytesIO(), form)
    return file.getvalue()


MATRIX, COLUMNS = table(HEIGHTS), "x,y,height\n" + table(POINTS)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("grids") / "grid.dat"

    def read(contents, bounds=None, **options):
        path.write_bytes(contents if isinstance(contents, bytes) else contents.encode())
        return MeasuredLandscape(path, bounds, **options)

    return read


def assert_is_the_grid(landscape):
    np.testing.assert_allclose(landscape.heights, HEIGHTS, atol=1e-9)
    np.testing.assert_allclose(landscape.bounds, BOUNDS)


SAVED = {
    "clean": str,
    "utf-8 mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "code page": lambda text: f"Höhe in µm\n{text}".encode("cp1252"),
    "windows lines": lambda text: text.replace("\n", "\r\n"),
    "mac lines": lambda text: text.replace("\n", "\r"),
    "decimal commas": german,
    "tabs and decimal commas": lambda text: german(text).replace(";", "\t"),
    "spaces": lambda text: text.replace(",", "   "),
    "title": lambda text: f"Scan 3, 2024-05-01,,\n,,\n\n{text}\n,,\n",
    "remarks": lambda text: "# run 7\n" + text.replace("\n", "\n# 1,2,3\n"),
    "empty rows": lambda text: text.replace("\n", "\n\n"),
    "upper case": str.upper,
    "quotes": lambda text: '"' + text.strip().replace(",", '","').replace("\n", '"\n"') + '"',
    "separator line": lambda text: "sep=;\n" + german(text),
    "typeset minus": lambda text: text.replace("-", "−"),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_table_reads_the_same_however_it_was_saved(read, way):
    assert_is_the_grid(read(SAVED[way](MATRIX), BOUNDS))
    assert_is_the_grid(read(SAVED[way](COLUMNS)))
    assert_is_the_grid(read(SAVED[way](table(POINTS))))


@pytest.mark.parametrize(
    "contents",
    [
        "Energy (kT),Y (µm),X (µm)\n" + table(POINTS[:, ::-1]),
        "x,y,z\nnm,nm,kT\n" + table(POINTS),
        "# x y height error\n" + table(POINTS[:, [0, 1, 2, 0]], " "),
        "x (nm) y (nm) height (kT)\n" + table(POINTS, " "),
        "energy,phi,psi\n" + table(POINTS[:, [2, 0, 1]]),
        "x,y,height,note\n" + table(POINTS).replace("\n", ',"good, 2 tries"\n'),
        "site,pos_x,pos_y,height\n" + "".join(f"a{i},{table([p])}" for i, p in enumerate(POINTS)),
        ",a,b,c\n" + table(np.c_[np.arange(20), POINTS]),
        "," + table([X]) + table(np.c_[Y, HEIGHTS]),
        "x\\y," + table([Y]) + table(np.c_[X, HEIGHTS.T]),
        npy(POINTS),
    ],
    ids=range(11),
)
def test_coordinates_are_found_in_each_layout(read, contents):
    assert_is_the_grid(read(contents))


@given(st.permutations(range(20)))
def test_rows_may_come_in_any_order(read, order):
    assert_is_the_grid(read(table(POINTS[order])))


def test_uneven_steps_are_resampled(read):
    x = np.array([0.0, 0.5, 1.0, 2.0, 4.0])
    landscape = read(table(np.c_[x, x**3 - x]))
    even = np.linspace(0, 4, 9)
    np.testing.assert_allclose(landscape.heights, even**3 - even, atol=1e-9)


def test_an_npy_array_keeps_its_layout(read):
    assert_is_the_grid(read(npy(np.asfortranarray(HEIGHTS).astype(">f8")), BOUNDS))


@pytest.mark.parametrize(
    ("dtype", "white", "form"),
    [(np.uint8, 255, "PNG"), (np.uint16, 65535, "PNG"), (np.float32, 1, "TIFF")],
)
def test_an_image_runs_from_black_to_white_with_y_up(read, dtype, white, form):
    shades = np.array([[1.0, 0.2, 0.0], [0.4, 0.0, 0.0]])
    landscape = read(image((shades * white).round(3).astype(dtype), form), BOUNDS)
    np.testing.assert_allclose(landscape.heights, shades[::-1], atol=1e-6)


def sum_hills(heights, phi, distance):
    """Return a grid as PLUMED writes it: phi runs fastest, with an empty line between its runs."""
    head = "#! FIELDS phi d1.x file.free der_phi der_d1.x\n"
    for name, low, high, n, periodic in [
        ("phi", "-pi", "pi", len(phi), "true"),
        ("d1.x", distance[0], distance[-1], len(distance), "false"),
    ]:
        head += f"#! SET min_{name} {low}\n#! SET max_{name} {high}\n"
        head += f"#! SET nbins_{name}  {n}\n#! SET periodic_{name} {periodic}\n"
    passes = (
        table([(p, r, h, np.nan, 0) for p, h in zip(phi, row, strict=True)], " ", "{:14.9f}")
        for r, row in zip(distance, heights, strict=True)
    )
    return head + "\n".join(passes).replace(" nan", "-nan")


PHI = np.linspace(-np.pi, np.pi, 6, endpoint=False)
FREE = np.sin(PHI) + Y[:, None]
PLUMED = sum_hills(np.where(FREE > 1.5, np.inf, FREE), PHI, Y)


@pytest.mark.parametrize("way", ["clean", "utf-8 mark", "windows lines", "upper case"])
def test_plumed_gives_its_period_and_infinite_cells_get_a_ceiling(read, way):
    landscape = read(SAVED[way](PLUMED), ceiling=4.0)
    expected = np.where(FREE > 1.5, 4.0, FREE)
    assert landscape.periodic == (True, False)
    np.testing.assert_allclose(landscape.bounds, [[-np.pi, np.pi], [0, 0.75]], atol=1e-8)
    np.testing.assert_allclose(landscape.heights, np.c_[expected, expected[:, 0]], atol=1e-8)
    assert read(PLUMED).heights.max() == pytest.approx(FREE[FREE <= 1.5].max())


ERRORS = [
    ("", None, "no rows of numbers"),
    (MATRIX, None, "without coordinates.*bounds"),
    (MATRIX + "1,2\n", BOUNDS, "line 5 has 2 values, but line 1 has 5"),
    (MATRIX.replace("1500.625", "#DIV/0!", 1), BOUNDS, "line 1, column 1: '#DIV/0!'"),
    (MATRIX.replace("1499.875", "#N/A", 1), BOUNDS, "line 2, column 1: '#N/A'"),
    (MATRIX.replace("1499.875", "nan", 1), BOUNDS, "line 2: a height is NaN"),
    (german(MATRIX).replace("1500,", "1.500,"), BOUNDS, "line 1, column 1.*thousands"),
    ("1,5;2\n1.500;3\n", BOUNDS, "line 1 has a comma .* line 2 has a point"),
    ("1,5\n2,5\n3,5\n", [0, 1], "could be one height with a decimal comma"),
    ("r,g\n(1.0),5\n0,2\n1,3\n2,4\n", None, "line 2, column 1: '.1.0.'"),
    ("r,g\n,5\n0,2\n1,3\n2,4\n", None, "line 2, column 1: it is empty"),
    ("x,y,height\n" + table(POINTS[:, :2]), None, "line 2, column 3: it is empty"),
    (COLUMNS.replace("1499.875", "1,499.875"), None, "line 7 has 4 values under 3 headings"),
    ("x,y,height\n" + table(POINTS[1:]), None, r"no row gives the height at \(-1, 0\)"),
    (COLUMNS + "-1,0,7\n", None, "lines 2 and 22 give different heights"),
    (table(np.random.default_rng(0).random((30, 3))), None, "lie on no grid"),
    (PLUMED.rpartition("\n\n")[0], None, "nbins_d1.x is 4.*cut short"),
    ("#! FIELDS time phi sigma_phi height\n1 0.5 0.1 1.2\n", None, "run plumed sum_hills"),
    (npy(HEIGHTS)[:-8], BOUNDS, "cut short"),
    (npy(np.array([{}, {}])), BOUNDS, "real numbers only"),
    (npy(np.zeros((9, 9))).replace(b"(9, 9), }     ", b"(9999, 999), }"), BOUNDS, "over the limit"),
    (pickle.dumps(HEIGHTS), BOUNDS, "a pickle, which is not read"),
    (image(np.uint8([[[255, 0, 0]] * 2] * 2)), BOUNDS, "in colour"),
    (image(np.zeros((9, 9), np.uint8))[:45], BOUNDS, "damaged"),
    (image(np.zeros((3000, 3000), bool)), BOUNDS, "9,000,000 grid points, over the limit"),
    (b"PK\x03\x04", BOUNDS, "workbook"),
]


@pytest.mark.parametrize(("contents", "bounds", "message"), ERRORS, ids=[f[2] for f in ERRORS])
def test_an_error_is_one_line_with_the_file_and_the_cause(read, contents, bounds, message):
    with pytest.raises(ValueError, match=rf"grid\.dat: .*{message}") as caught:
        read(contents, bounds)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    "sound",
    [MATRIX.encode(), COLUMNS.encode(), PLUMED.encode(), npy(HEIGHTS), image(np.eye(4) > 0)],
    ids=["matrix", "columns", "plumed", "npy", "png"],
)
@given(st.data())
def test_a_damaged_file_gives_finite_heights_or_a_value_error(read, sound, data):
    begin = data.draw(st.integers(0, len(sound)))
    patch = data.draw(st.binary(max_size=3) | st.text('#,;."e-\n 0x', max_size=4).map(str.encode))
    try:
        landscape = read(
            sound[:begin] + patch + sound[begin + data.draw(st.integers(0, 9)) :], BOUNDS
        )
    except ValueError as error:
        assert "grid.dat: " in str(error)
    else:
        assert np.isfinite(landscape.heights).all()
