"""`apic tasks`."""

from apic_baselines._cli import main
from apic_gym import PRESETS


def test_the_list_has_each_preset_with_its_id(capsys):
    assert main(["tasks"]) == 0
    rows = [line.split()[:2] for line in capsys.readouterr().out.splitlines()[1:]]
    assert dict(rows) == PRESETS


def test_a_printed_task_prints_the_same_again(tmp_path, capsys):
    assert main(["tasks", "barrier"]) == 0
    (path := tmp_path / "mine.toml").write_text(text := capsys.readouterr().out, "utf-16")
    assert main(["tasks", str(path)]) == 0
    assert capsys.readouterr().out == text
    assert "[[running_cost]]" in text


def test_a_fault_is_one_line_and_nothing_is_printed(tmp_path, capsys):
    (path := tmp_path / "mine.toml").write_text("difusion = 0.1")
    assert main(["tasks", str(path)]) == 1
    error = f"apic: error: {path}: unknown key 'difusion': did you mean 'diffusion'?\n"
    assert capsys.readouterr() == ("", error)
