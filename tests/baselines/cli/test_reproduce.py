"""`apic reproduce`: its files, its names for figures, and what it does when something is wrong."""

import json

import imageio_ffmpeg
import pytest
from matplotlib.figure import Figure
from PIL import Image

from apic_baselines._apps.paper import exhibits, movies
from apic_baselines._apps.paper.claims.base import Claim
from apic_baselines._apps.paper.experiments.noisy import run_both_controllers
from apic_baselines._apps.paper.names import parse_figure_name
from apic_baselines._cli import main
from apic_gym import load_task


@pytest.fixture
def stub_figures(monkeypatch):
    """Stub three figures: 4 has a claim that holds, 5A has one that fails, and 2 raises."""

    def exhibit(holds):
        claim = Claim("claim", "paper", {"number": 1 / 3, "list": [1, 2]}, "criterion", holds)
        return lambda: exhibits.Exhibit(Figure(figsize=(1, 1)), [claim], [])

    def broken():
        raise ValueError("no luck")

    for name, build in ("4", exhibit(True)), ("5A", exhibit(False)), ("2", broken):
        monkeypatch.setitem(exhibits.EXHIBITS, name, build)


def claims(folder):
    return json.loads((folder / "claims.json").read_text("utf-8"))


@pytest.mark.slow
def test_a_figure_comes_with_its_movie_and_its_claims(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(
        exhibits, "run_both_controllers", lambda name: run_both_controllers(load_task(name, dt=0.1))
    )
    monkeypatch.setattr(movies, "_FRAMES", 5)
    assert main(["reproduce", "5b-c", "--out", str(tmp_path)]) == 0

    files = {"claims.json", "fig5BC.pdf", "fig5BC.png", "movie5BC.mp4"}
    assert {path.name for path in tmp_path.iterdir()} == files
    with Image.open(tmp_path / "fig5BC.png") as picture:
        assert picture.size == (2160, 1500)
    pdf = (tmp_path / "fig5BC.pdf").read_bytes()
    assert pdf.startswith(b"%PDF") and b"/Type3" not in pdf
    header, *frames = imageio_ffmpeg.read_frames(str(tmp_path / "movie5BC.mp4"))
    assert header["size"] == (960, 960) and len(frames) == 5 and frames[0] != frames[-1]
    assert [claim["holds"] for claim in claims(tmp_path)] == [True, False]
    assert "1 of 2 claims hold" in capsys.readouterr().out


def test_a_claim_that_fails_is_reported_and_is_no_error(tmp_path, stub_figures, capsys):
    assert main(["reproduce", "5A", "--out", str(tmp_path)]) == 0
    (claim,) = claims(tmp_path)
    assert (claim["claim"], claim["paper"], claim["holds"]) == ("claim", "paper", False)
    assert claim["measured"] == {"number": 0.3333, "list": [1, 2]}
    assert "FAILS  Fig. 5A" in capsys.readouterr().out


def test_a_later_run_keeps_the_claims_of_other_figures(tmp_path, stub_figures):
    for name in "5A", "4", "5A":
        main(["reproduce", name, "--out", str(tmp_path)])
    assert [claim["figure"] for claim in claims(tmp_path)] == ["4", "5A"]


def test_a_figure_that_breaks_does_not_stop_the_rest(tmp_path, stub_figures, capsys):
    assert main(["reproduce", "2", "4", "--out", str(tmp_path)]) == 1
    assert "Fig. 2 failed: no luck" in capsys.readouterr().err
    assert (tmp_path / "fig4.png").exists()


@pytest.mark.parametrize(
    "text", ["{", "{}", "[1]", "[{}]", '[{"format_version": 2, "figure": "4"}]']
)
def test_a_foreign_list_of_claims_is_left_alone(tmp_path, stub_figures, capsys, text):
    (tmp_path / "claims.json").write_text(text)
    assert main(["reproduce", "4", "--out", str(tmp_path)]) == 1
    assert "choose another --out" in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == [text]


def test_out_must_be_a_folder(tmp_path, capsys):
    (tmp_path / "taken").touch()
    assert main(["reproduce", "--out", str(tmp_path / "taken")]) == 1
    assert "is a file" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "figures"),
    [
        ("3a", ["3A"]),
        ("3C", ["3BC"]),
        ("Fig. 3B–C", ["3BC"]),
        ("4A-H", ["4"]),
        ("fig5", ["5A", "5BC"]),
        ("5A-C", ["5A", "5BC"]),
        ("s1", ["S1"]),
        ("2", ["2"]),
    ],
)
def test_figures_go_by_the_papers_names(text, figures):
    assert parse_figure_name(text) == figures


@pytest.mark.parametrize("text", ["1", "3D", "S2", "", "4-", "2A"])
def test_an_unknown_figure_is_refused_with_the_choices(text, capsys):
    with pytest.raises(SystemExit):
        main(["reproduce", text])
    assert "choose from 2, 3A, 3BC, 4, 5A, 5BC, S1" in capsys.readouterr().err
