"""Files that look like a plain grid of energies, and hold something else or something more."""

import logging

import numpy as np
import pytest

from apic_gym import MeasuredLandscape, MeasuredMobility
from sample_files import rows, saved, workbook

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

X = np.arange(9) / 2
G = np.array([6.0, 2.5, 1.0, 3.0, 5.5, 4.0, 2.0, 3.5, 7.0])
PROFILE = np.c_[X, G].tolist()
COLVARS = "# 1\n# -0.25 0.5 9 0\n\n" + rows(PROFILE)
WHAM = "#Coor\tFree\t+/-\tProb\t+/-\n"


@pytest.fixture
def read(tmp_path):
    def read(contents, name="grid.dat", **options):
        return MeasuredLandscape(saved(tmp_path / name, contents), **options)

    return read


def plumed(field, values=G):
    return f"#! FIELDS r {field}\n#! SET min_r 0\n#! SET max_r 4\n" + rows(np.c_[X, values])


def xvg(title, label, table=PROFILE, legends=()):
    head = f'@ title "{title}"\n@ xaxis label "r (nm)"\n@ yaxis label "{label}"\n'
    return head + "".join(f'@ s{i} legend "{s}"\n' for i, s in enumerate(legends)) + rows(table)


def xpm(title, legend, letter="B"):
    return (
        f'/* XPM */\n/* title: "{title}" */\n/* legend: "{legend}" */\n"3 2 2 1",\n'
        f'"A c #000000 " /* "0" */,\n"{letter} c #FFFFFF " /* "4" */,\n'
        f'/* x-axis: 0 1 2 */\n/* y-axis: 0 1 */\n"AA{letter}",\n"{letter}AA"\n'
    )


def cube(values, title="density"):
    return f"{title}\n\n1 -1.0 -1.0 -1.0\n2 1.0 0.0 0.0\n2 0.0 1.0 0.0\n2 0.0 0.0 1.0\n" + (
        f"1 0.0 0.0 0.0 0.0\n{values}\n"
    )


@pytest.mark.parametrize("field", ["metad.bias", "@2.bias", "opes.rbias"])
def test_the_landscape_of_a_bias_is_its_negative(read, field):
    with pytest.warns(RuntimeWarning, match="is a bias, so the heights are its negative"):
        np.testing.assert_array_equal(read(plumed(field)).heights, -G)


@pytest.mark.parametrize(
    "contents",
    [
        plumed("potential.bias"),
        plumed("file.free"),
        xvg("Umbrella potential", "E (kJ/mol)"),
        xvg("From the distribution", "G (kJ/mol)"),
        "r,potential of mean force\n" + rows(PROFILE, "{},"),
        "r,-ln P\n" + rows(PROFILE, "{},"),
    ],
    ids=range(6),
)
def test_an_energy_with_a_misleading_name_is_read_as_it_stands(read, contents):
    np.testing.assert_array_equal(read(contents).heights, G)


@pytest.mark.parametrize(
    ("contents", "name", "message"),
    [
        (COLVARS, "run.zgrad", "a gradient"),
        (COLVARS, "run.ti.force", "a gradient"),
        (COLVARS, "run.czar.grad.BAK", "a gradient"),
        (COLVARS, "run.histogram1.dat", "a histogram"),
        (plumed("der_r"), "grid.dat", "a gradient"),
        (xvg("Umbrella histograms", "count"), "histo.xvg", "a probability or a count"),
        (xpm("Probability Distribution", ""), "prob.xpm", "a probability"),
    ],
    ids=range(7),
)
def test_a_simulators_other_output_is_refused(read, contents, name, message):
    with pytest.raises(ValueError, match=message):
        read(contents, name)


@pytest.mark.parametrize("name", ["force_field_a.dat", "mean_force.pmf"])
def test_a_pmf_from_colvars_may_have_force_in_its_name(read, name):
    np.testing.assert_array_equal(read(COLVARS, name).heights, G)


@pytest.mark.parametrize(
    "heading", ["probability", "P(r)", "dG/dr", "Force (pN)", "bias potential", "frequency"]
)
def test_a_users_table_of_another_quantity_warns_until_columns_confirms_it(read, heading):
    text = f"r,{heading}\n" + rows(PROFILE, "{},")
    with pytest.warns(RuntimeWarning, match=r"no energy.*give columns = \[1, 2\]"):
        np.testing.assert_array_equal(read(text).heights, G)
    np.testing.assert_array_equal(read(text, columns=[1, 2]).heights, G)


def test_a_normalised_grid_from_plumed_may_be_a_histogram(read):
    with pytest.warns(RuntimeWarning, match="hh integrates to 1"):
        read(plumed("hh", G / G.sum() / 0.5))


def test_awh_keeps_its_minimum_at_zero_and_masks_the_rows_never_reached(read):
    table = np.c_[X, G - 1, 8 - G]
    table[-2:, 1:] = 0
    landscape = read(xvg("AWH", "(kJ/mol)", table, ["PMF", "Coord bias"]))
    np.testing.assert_array_equal(landscape.heights, [*G[:-2] - 1, 5, 5])


def test_a_zero_energy_with_a_zero_count_is_read_as_unsampled(read):
    table = np.c_[X, G - 1, np.full(9, 30)]
    table[-1, 1:] = 0
    landscape = read("x,energy,count\n" + rows(table, "{},"))
    np.testing.assert_array_equal(landscape.heights, [*G[:-1] - 1, 5])


def test_zeros_next_to_a_jump_warn_and_a_flat_minimum_does_not(read):
    cut_off = rows(np.c_[X, [0, 0, 9, 6, 3, 1, 2, 4, 8]])
    with pytest.warns(RuntimeWarning, match="2 cells are exactly 0.*missing = 0"):
        read(cut_off)
    assert read(cut_off, missing=0).heights.min() == 1
    assert read(rows(np.c_[X, [9, 4, 1, 0, 0, 0, 2, 7, 15]])).heights.min() == 0


@pytest.mark.parametrize("row", [0, 4, 8])
@pytest.mark.parametrize("headings", [[], [["x", "G"]]], ids=["bare", "headed"])
@pytest.mark.parametrize(
    "note", [["check", "this", "again"], [None, "T", 300], ["2024-03-01"], ["2nd run"]], ids=str
)
def test_a_row_with_a_note_on_its_right_is_kept(read, note, headings, row):
    table = [*headings, *(point + note * (i == row) for i, point in enumerate(PROFILE))]
    text = "".join(",".join(str("" if c is None else c) for c in r) + "\n" for r in table)
    for contents in workbook(data=table), text:
        np.testing.assert_array_equal(read(contents).heights, G)


@pytest.mark.parametrize("gap", [[], [None]], ids=["touching", "apart"])
def test_a_row_with_a_note_on_its_left_is_kept_and_a_total_is_no_row(read, gap):
    notes = {0: "sample 7", 1: "annealed", 5: "peak", 8: "end"}
    table = [[notes.get(i), *gap, *point] for i, point in enumerate(PROFILE)]
    np.testing.assert_array_equal(read(workbook(data=table)).heights, G)
    with pytest.raises(ValueError, match="line 10 begins with 'Total'"):
        read(workbook(data=[*table, ["Total", *gap, X.sum(), G.sum()]]))


def test_thousands_with_a_unit_are_no_note(read):
    text = "x,G\n" + "".join(f"{x},{g}\n" for x, g in PROFILE).replace("5.5", "1,250 kT")
    with pytest.raises(ValueError, match=r"line 6.*thousands"):
        read(text)


@pytest.mark.parametrize("cell", ["******", "O.0", "zero"])
def test_a_malformed_first_row_of_wham_is_not_taken_for_headings(read, cell):
    with pytest.raises(ValueError, match="line 2, column 1"):
        read(WHAM + rows([[cell, G[0]], *PROFILE[1:]], "{}\t", "0\t0.1\t0"))


@pytest.mark.parametrize(("period", "padding"), [(360, 2), (360, 4), (4.0, 3)])
def test_the_padding_of_wham_is_no_part_of_the_period(read, period, padding):
    bins = np.arange(-padding, 8 + padding)
    table = np.c_[(bins + 0.5) * period / 8, G[bins % 8]]
    landscape = read(WHAM + rows(table, "{}\t", "0\t0.1\t0"), periodic=True)
    np.testing.assert_allclose(landscape.bounds, [[period / 16, period * 17 / 16]])
    np.testing.assert_array_equal(landscape.heights, [*G[:8], G[0]])


def test_octaves_text_has_variables_and_no_rows_of_heights(read):
    text = (
        "# Created by Octave\n# name: x\n# type: double_range\n# base, limit, increment\n"
        "0 0.3 0.1\n\n# name: y\n# type: matrix\n# rows: 1\n# columns: 2\n 5 7\n\n"
        "# name: T\n# type: scalar\n300\n\n"
        "# name: F\n# type: matrix\n# rows: 2\n# columns: 4\n" + rows(G[:8].reshape(2, 4))
    )
    landscape = read(text, "grid.mat")
    np.testing.assert_array_equal(landscape.heights, G[:8].reshape(2, 4))
    np.testing.assert_allclose(landscape.bounds, [[0, 0.3], [5, 7]])
    with pytest.raises(ValueError, match=r"variable F.*save -v7"):
        read(text.replace("rows: 2", "rows: 3"), "grid.mat")


def test_the_nul_byte_is_a_colour_in_an_xpm(read):
    landscape = read(xpm("Gibbs Energy Landscape", "G (kJ/mol)", "\0"))
    np.testing.assert_array_equal(landscape.heights, [[4, 0, 0], [0, 0, 4]])


def test_a_cube_may_hold_fortrans_numbers(read):
    values = "0.1000E+01-0.2000E+001-0.3000-102\n 0.4000-101 0.5D+01-0.6000E+00 0.7 -0.8"
    expected = [1, -2, -0.3e-102, 0.4e-101, 5, -0.6, 0.7, -0.8]
    np.testing.assert_allclose(read(cube(values), "v.cube").heights.T.ravel(), expected)


def test_a_cube_from_plumed_has_neither_an_origin_nor_a_unit(read, caplog):
    text, bounds = cube(rows([G[:8]]), "PLUMED CUBE FILE"), [[2, 3], [0, 5], [1, 2]]
    with pytest.warns(RuntimeWarning, match="centres a cube on 0.*give bounds"):
        read(text)
    with caplog.at_level(logging.INFO, "apic_gym.readings"):
        np.testing.assert_array_equal(read(text, bounds=bounds).bounds, bounds)
    assert "PLUMED cube" in caplog.text and "bohr" not in caplog.text


@pytest.mark.parametrize("is_padded", [False, True])
def test_a_gnuplot_script_gives_its_data_without_cpptrajs_border(read, is_padded):
    heights = np.pad(G[:6].reshape(2, 3), (0, int(is_padded)))
    points = [(10 * i, 5 * j, h) for (j, i), h in np.ndenumerate(heights)]
    style = "set pm3d map" + " corners2color c1" * is_padded
    landscape = read(
        f'{style}\nset xrange [0:30]\nsplot "-" with pm3d\n{rows(points)}end\npause -1'
    )
    np.testing.assert_array_equal(landscape.heights, G[:6].reshape(2, 3))
    np.testing.assert_array_equal(landscape.bounds, [[0, 20], [0, 5]])


def test_columns_chooses_among_several_tables(tmp_path):
    text = "coefficients\n0 1.5\n1 0.3\n2 0.1\nbin r F D\n" + rows(np.c_[range(9), X, -G, G])
    path = saved(tmp_path / "fit.dat", text)
    np.testing.assert_array_equal(MeasuredMobility(path, columns=[2, 4]).values, G)
    with pytest.raises(ValueError, match="several tables, which begin on lines 2, 6"):
        MeasuredMobility(path)
