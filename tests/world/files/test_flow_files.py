"""Flows as programs for particle image velocimetry and flow solvers write them."""

import logging
import tomllib
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from apic_gym import MeasuredFlow, MeasuredLandscape, load_task
from apic_gym._files.schema import to_data, to_toml
from sample_files import rows, saved, workbook

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

X, Y = np.meshgrid([2.0, 4, 6, 8], [10.0, 11, 12, 13, 14])
BOUNDS = [[2, 8], [10, 14]]
FLOW = np.stack([3 + X / 8 - Y / 16, Y / 4 - X / 16])  # Linear, so interpolation restores it.
TABLE = np.stack([X, Y, *FLOW], -1).reshape(-1, 4)
COORDINATES, VECTORS = TABLE[:, :2], TABLE[:, 2:]
ONES, NOISE = np.ones(20), np.random.default_rng(0).uniform(2, 9, 20).round(3)
IS_BAD = np.isin(range(20), [5, 14])


def csv(headings, *columns):
    return headings + "\n" + rows(np.column_stack(columns), "{},")


def with_bad_vectors(value):
    return np.c_[COORDINATES, np.where(IS_BAD[:, None], value, VECTORS)]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("flows") / "flow.txt"
    return lambda contents, **options: MeasuredFlow(saved(path, contents), **options)


TECPLOT = 'TITLE="run" VARIABLES="X mm", "Y mm", "U m/s", "V m/s", "CHC" ZONE I=4, J=5, F=POINT\n'
COMPLETE = {
    "five bare columns": rows(np.c_[TABLE, NOISE]),
    "too few headings": csv("frame 3\nx [m],y [m],u [m/s],v [m/s]", TABLE, ONES),
    "any order": csv("v,snr,y,u,x", TABLE[:, 3], NOISE, TABLE[:, 1:3], TABLE[:, 0]),
    "displacements": csv("x,y,snr,dx,dy", COORDINATES, NOISE, VECTORS),
    "a header of one line": TECPLOT + rows(np.c_[TABLE, ONES], "{}, "),
    "blocks": "VARIABLES = x, y, u, v\nZONE I=4, J=5, DATAPACKING=BLOCK\n" + rows(TABLE.T),
    "a stereoscopic plane": csv("x,y,z,vx,vy,vz", COORDINATES, 7 * ONES, VECTORS, NOISE),
    "the speed as |V|": csv("x,y,Velocity |V|,Velocity u,Velocity v", COORDINATES, NOISE, VECTORS),
    "pixels as well": csv(
        "x (pix)[pix],y (pix)[pix],x (mm)[mm],y (mm)[mm],U pix[pix],V pix[pix],U[m/s],V[m/s]",
        *(16 * COORDINATES, COORDINATES, 3 * VECTORS, VECTORS),
    ),
    "paraview": csv("U:0,U:1,U:2,Points:0,Points:1,Points:2", VECTORS, ONES, COORDINATES, ONES),
    "a workbook": workbook(piv=[["x", "y", "u", "v"], *TABLE.tolist()]),
}
WITH_GAPS = {
    "flags": "# x y u v flags mask\n" + rows(np.c_[with_bad_vectors(0), IS_BAD, 0 * ONES]),
    "flagged outliers": csv("x,y,u,v,mask", with_bad_vectors(40), IS_BAD),
    "a mask of valid vectors": csv("x,y,u,v,mask", with_bad_vectors(0), ~IS_BAD),
    "bare flags": rows(np.c_[with_bad_vectors(0), IS_BAD]),
    "true and false": "mask,x,y,u,v\n"
    + rows(([bad, *row] for bad, row in zip(IS_BAD, with_bad_vectors(40), strict=True)), "{},"),
    "pivlab": csv(
        "x [px],y [px],u [px/frame],v [px/frame],Vector type [-]", with_bad_vectors(0), ~IS_BAD
    ),
    "insight": TECPLOT + rows(np.c_[with_bad_vectors(9.99e9), 1 - 2 * IS_BAD], "{}, "),
    "davis": '#DaVis 8.1 2D-vector 16 5 4 "position" "mm"\n'
    + rows(with_bad_vectors(0), "{}\t").replace(".", ","),
    "nan": rows(with_bad_vectors(np.nan)),
    "empty cells": csv("x,y,u,v", with_bad_vectors(np.nan)).replace("nan", ""),
    "absent rows": rows(TABLE[~IS_BAD]),
}


@pytest.mark.parametrize("name", COMPLETE)
def test_a_flow_reads_with_its_coordinates(read, name):
    flow = read(COMPLETE[name])
    np.testing.assert_allclose(flow.velocities, FLOW)
    np.testing.assert_allclose(flow.bounds, BOUNDS)


@pytest.mark.parametrize("name", WITH_GAPS)
def test_fill_says_what_becomes_of_missing_vectors(read, name):
    with pytest.warns(RuntimeWarning, match="2 of 20 vectors are missing"):
        np.testing.assert_allclose(read(WITH_GAPS[name]).velocities, FLOW)
    np.testing.assert_allclose(read(WITH_GAPS[name], fill="interpolate").velocities, FLOW)
    at_rest = np.where(IS_BAD.reshape(5, 4), 0, FLOW)
    np.testing.assert_allclose(read(WITH_GAPS[name], fill="zero").velocities, at_rest)


@pytest.mark.parametrize(
    ("value", "extra", "advice", "options"),
    [
        (-999, [], "missing = -999", {"missing": -999}),
        (0, [], "missing = 0", {"missing": 0}),
        (9, [IS_BAD], r"columns = \[1, 2, 3, 4, 5\]", {"columns": [1, 2, 3, 4, 5]}),
    ],
)
def test_a_suspect_vector_gets_a_warning_whose_advice_works(read, value, extra, advice, options):
    text = rows(np.column_stack([with_bad_vectors(value), *extra]))
    with pytest.warns(RuntimeWarning, match=advice):
        read(text)
    np.testing.assert_allclose(read(text, fill="interpolate", **options).velocities, FLOW)


def test_missing_zero_keeps_vectors_with_one_zero_component():
    along_x = FLOW * [[[1]], [[0]]]
    np.testing.assert_array_equal(MeasuredFlow(along_x, BOUNDS, missing=0).velocities, along_x)


@pytest.mark.parametrize("dimensions", [2, 3])
def test_a_gap_is_filled_from_its_neighbours_and_not_just_from_a_plane(dimensions):
    x, y, *_ = np.meshgrid(*[np.linspace(-1, 1, 7)] * dimensions)
    flow = np.stack([x**2 - y**2] * dimensions)  # It solves Laplace's equation, also on a grid.
    holed = flow.copy()
    holed[(0, *[slice(1, 4)] * dimensions)] = np.nan
    filled = MeasuredFlow(holed, [[-1, 1]] * dimensions, fill="interpolate")
    np.testing.assert_allclose(filled.velocities, flow, atol=1e-8)


@pytest.mark.parametrize("columns", [["a", "b", "mean 1", "mean 2"], [1, 2, 4, 5]])
def test_columns_chooses_by_name_or_number(read, columns):
    text = csv("a,b,peak,mean 1,mean 2", COORDINATES, NOISE, VECTORS)
    np.testing.assert_allclose(read(text, columns=columns).velocities, FLOW)


REFUSED = {
    "no headings that name x, y, u and v": (csv("a,b,c,d,e", TABLE, NOISE), {}),
    "may be the z of a plane": (rows(np.c_[COORDINATES, ONES, VECTORS, NOISE]), {}),
    "'angle' is a direction": (csv("x,y,speed,angle", TABLE), {}),
    "different velocities": (rows(np.r_[TABLE, TABLE * [1, 1, 2, 2]]), {}),
    "several zones": (COMPLETE["blocks"] + "ZONE I=4, J=5\n" + rows(TABLE.T), {}),
    "19 of its 4 × 5 points": (TECPLOT + rows(np.c_[TABLE, ONES][:-1]), {}),
    "either valid or invalid": (csv("x,y,u,v,flag", TABLE, ~IS_BAD), {}),
    "every vector is missing": (rows(TABLE * [1, 1, np.nan, 1]), {}),
    'fill must be "interpolate" or "zero"': (rows(TABLE), {"fill": "nearest"}),
    'give fill = "zero"': (rows(TABLE), {"missing": "zero"}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_refusal_names_the_cause(read, message):
    contents, options = REFUSED[message]
    with pytest.raises(ValueError, match=message):
        read(contents, **options)


@pytest.mark.parametrize("name", ["flags", "insight", "davis", "true and false"])
@given(st.data())
def test_a_damaged_file_gives_finite_velocities_or_a_value_error(read, name, data):
    text = WITH_GAPS[name]
    begin, length = data.draw(st.integers(0, len(text))), data.draw(st.integers(0, 9))
    patch = data.draw(st.text('#,;."e-\n\t 0x', max_size=4))
    try:
        with warnings.catch_warnings(action="ignore"):
            flow = read(text[:begin] + patch + text[begin + length :])
    except ValueError as error:
        assert "flow.txt: " in str(error)
    else:
        assert np.isfinite(flow.velocities).all()


def test_a_velocity_is_not_silently_taken_for_a_height(tmp_path):
    with pytest.warns(RuntimeWarning, match="it is a flow, and no landscape"):
        MeasuredLandscape(saved(tmp_path / "a.csv", csv("x,y,u,v", TABLE)))
    both = saved(tmp_path / "b.csv", csv("x,y,u,v,height", TABLE, NOISE))
    np.testing.assert_array_equal(MeasuredLandscape(both).heights.ravel(), NOISE)


def test_the_log_line_says_what_was_read(read, caplog):
    with caplog.at_level(logging.INFO, "apic_gym.readings"):
        read("x,y,u,v\n0,0,3,4\n1,0,,\n0,2,0,1\n1,2,6,8\n", fill="zero")
    assert caplog.messages == [
        "flow.txt: table; columns 1, 2, 3, 4 (x, y, u, v); 2 × 2 points; bounds [0, 1] × [0, 2]; "
        "not periodic; speeds 1 to 10; 1 missing, set to 0"
    ]


def test_a_task_file_takes_the_keys_and_is_stored_as_the_filled_grid(tmp_path):
    saved(tmp_path / "piv.txt", rows(np.c_[NOISE, with_bad_vectors(-77)]))
    text = (
        "diffusion = 0.1\nhorizon = 1\ndt = 0.1\nstart = [[3, 11]]\n"
        'running_cost = { type = "constant" }\n[[flow]]\ntype = "measured-flow"\n'
        'file = "piv.txt"\ncolumns = [2, 3, 4, 5]\nmissing = -77\nfill = "interpolate"\n'
    )
    task = load_task(saved(tmp_path / "task.toml", text))
    assert to_data(task)["flow"][0].keys() == {"type", "velocities", "bounds", "periodic"}
    np.testing.assert_allclose(load_task(tomllib.loads(to_toml(task))).flow.velocities, FLOW)
