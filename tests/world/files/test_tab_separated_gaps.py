"""Two tabs in a row may enclose an empty cell, or may only align the columns."""

import numpy as np
import pytest

from apic_gym import MeasuredFlow, MeasuredLandscape

X, Y = np.meshgrid(np.arange(4.0), np.arange(3.0))
U, V = 1 + X + 2 * Y, 20 - 3 * X


def table(*columns):
    """Return the cells of a table, with one row for each grid point."""
    return [[f"{value:g}" for value in row] for row in zip(*map(np.ravel, columns), strict=True)]


def save(folder, rows):
    path = folder / "table.txt"
    path.write_text("".join("\t".join(row) + "\n" for row in rows))
    return path


@pytest.mark.parametrize("headings", [[], [["x", "y", "u", "v", "snr"]]])
@pytest.mark.parametrize("row", [0, 6, 11])
@pytest.mark.parametrize("empty", [[2], [3], [2, 3]])
def test_an_empty_cell_between_tabs_is_a_missing_vector(tmp_path, headings, row, empty):
    rows = table(X, Y, U, V, 5.5 + X * Y)
    for column in empty:
        rows[row][column] = ""
    expected = np.array([U, V])
    expected.reshape(2, -1)[:, row] = 0
    flow = MeasuredFlow(save(tmp_path, headings + rows), fill="zero")
    np.testing.assert_allclose(flow.velocities, expected)


def test_a_gap_in_an_unused_column_does_not_matter(tmp_path):
    rows = table(X, Y, V, U)
    rows[5][2] = ""
    path = save(tmp_path, [["x", "y", "error", "energy"], *rows])
    np.testing.assert_allclose(MeasuredLandscape(path).heights, U)


def test_an_empty_height_is_refused_by_its_line_and_column(tmp_path):
    rows = table(X, Y, U, V)
    rows[5][2] = ""
    path = save(tmp_path, [["x", "y", "energy", "error"], *rows])
    with pytest.raises(ValueError, match="line 7, column 3: it is empty"):
        MeasuredLandscape(path)


@pytest.mark.parametrize("padded", [[5], range(1, 12), range(12)])
def test_tabs_that_align_columns_make_no_gaps(tmp_path, padded):
    rows = table(X, Y, U, V)
    for row in padded:
        rows[row].insert(2, "")
    np.testing.assert_allclose(MeasuredFlow(save(tmp_path, rows)).velocities, [U, V])


def test_a_short_row_among_aligned_columns_is_refused(tmp_path):
    rows = table(X, Y, U, V)
    rows[3].insert(2, "")
    rows[5][2] = ""
    with pytest.raises(ValueError, match="line 6 has 3 values"):
        MeasuredFlow(save(tmp_path, rows), fill="zero")
