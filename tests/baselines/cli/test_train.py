from pathlib import Path

import pytest
from PIL import Image

from apic_baselines import evaluate, load_agent
from apic_baselines._cli import main

FREE = str(Path(__file__).parents[1] / "agents" / "free.toml")


def test_each_run_saves_an_agent_with_the_printed_cost_in_a_new_folder(tmp_path, capsys):
    for _ in range(2):
        assert main(["train", "--task", FREE, "--steps", "100", "--out", str(tmp_path)]) == 0
    first, second = tmp_path.iterdir()
    assert f"Cost {evaluate(load_agent(first), FREE).mean:.4g} [" in capsys.readouterr().out
    with Image.open(second / "learning-curve.png") as picture:
        assert picture.width > 600


def test_an_interrupted_run_leaves_no_empty_folder(tmp_path, monkeypatch):
    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr("apic_baselines._agents.training.train", interrupt)
    assert main(["train", "--out", str(tmp_path)]) == 130
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("arguments", [["dqn"], ["--steps", "0"], ["--seed", "-1"]])
def test_a_bad_option_fails_in_one_line(arguments, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["train", *arguments])
    (line,) = capsys.readouterr().err.splitlines()
    assert arguments[-1] in line


def test_a_budget_may_be_written_as_a_power_of_ten(tmp_path):
    assert main(["train", "--task", FREE, "--steps", "1.6e2", "--out", str(tmp_path)]) == 0
    assert load_agent(*tmp_path.iterdir()).curve[-1][0] == 160
