"""The manual and the examples: their code runs, and what they name exists."""

import dataclasses
import importlib
import inspect
import re
import runpy
import shlex
import sys
import tomllib
from pathlib import Path

import pytest
from stable_baselines3 import PPO

import apic_baselines
import apic_gym
from apic_baselines import _cli
from apic_baselines._apps.benchmark.plan import plan_jobs
from apic_baselines._apps.benchmark.work import run_job
from apic_gym._files import schema
from apic_gym._io import limits

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    """The language and the text of each fenced block."""
    return re.findall(r"(?ms)^```(\w+)\n(.*?)^```", page.read_text("utf-8"))


def pages_with(language):
    pages = [page for page in PAGES if language in dict(blocks(page))]
    return pytest.mark.parametrize("page", pages, ids=[page.name for page in pages])


@pytest.fixture
def brief_training(monkeypatch):
    learn, train = PPO.learn, apic_baselines.train

    def learn_briefly(self, total_timesteps, *more, **options):
        return learn(self, 1, *more, **options)

    def train_briefly(*arguments, **options):
        return train(*arguments, **options | {"steps": 1})

    monkeypatch.setattr(PPO, "learn", learn_briefly)
    monkeypatch.setattr(apic_baselines, "train", train_briefly)


@pages_with("python")
@pytest.mark.slow
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch, brief_training):
    """A block whose first line is a file's name, as a remark, is saved under that name."""
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for language, text in blocks(page):
        if file := re.match(r"# (\w+\.\w+)\n", text):
            Path(file[1]).write_text(text, "utf-8")
        if language == "python":
            exec(compile(text, page.name, "exec"), names)


@pages_with("sh")
def test_the_commands_of_a_page_parse(page):
    text = "".join(text for language, text in blocks(page) if language == "sh")
    for line in re.findall(
        r"(?m)^(?:scripts/)?apic (?!.*--help)([^>|&\n]*)", text.replace("\\\n", "")
    ):
        assert callable(_cli._parse(shlex.split(line, comments=True)).run)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(
        r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text("utf-8")
    ):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8").lower())
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


@pytest.mark.parametrize(
    "package",
    ["apic_gym", "apic_gym.gymnax", "apic_gym.multi_agent", "apic_gym.sb3", "apic_baselines"],
)
def test_the_reference_has_every_public_name_with_its_parameters_or_fields(package):
    module, text = importlib.import_module(package), (ROOT / "docs/api.md").read_text("utf-8")
    section = text.partition(f"\n## `{package}`\n")[2].partition("\n## ")[0]
    rows = re.findall(r"(?m)^\| `(\w+)(?:\((.*?)\))?` \|(.*)", section)
    assert sorted(row[0] for row in rows) == sorted(module.__all__)
    for name, parameters, meaning in rows:
        item = getattr(module, name)
        if parameters:
            assert re.findall(r"\w+", parameters) == list(inspect.signature(item).parameters)
        elif dataclasses.is_dataclass(item):
            fields = {field.name for field in dataclasses.fields(item) if field.name[0] != "_"}
            assert fields <= set(re.findall(r"`(\w+)`", meaning))


def test_the_manual_has_every_type_of_part_and_every_limit():
    names = "tasks.md", "worlds.md", "task-files.md"
    tasks, worlds, files = ((ROOT / "docs" / name).read_text("utf-8") for name in names)
    for name, cls in (schema.PARTS | schema.STARTS | schema.SPACES).items():
        assert re.search(rf"`{cls.__name__}\(.*\| `{name}` \|", tasks + worlds)
    for name, limit in vars(limits).items():
        if name.isupper():
            assert (f" {limit // 10**6} MB" if "BYTES" in name else f" {limit:,} ") in files


def test_the_versions_agree():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    assert project["version"] == apic_gym.__version__
    assert f"\nversion: {apic_gym.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


def example(name):
    return runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")


@pytest.mark.slow
def test_the_expert_is_near_the_optimum_on_the_example_potential():
    assert example("own_potential.py")["result"].regret.high == pytest.approx(1, abs=0.05)


def test_gradients_through_the_simulator_lower_the_cost(capsys):
    example("differentiate.py")
    costs = [float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()]
    assert costs[-1] < costs[0] / 5


@pytest.mark.slow
def test_the_example_agent_is_scored(brief_training):
    assert example("own_agent.py")["result"].regret.low > 1


@pytest.mark.slow
@pytest.mark.parametrize("neighbours", [None, 1])
def test_a_shared_policy_learns_through_supersuit(neighbours):
    names = runpy.run_path(str(ROOT / "examples/shared_policy.py"))
    task = apic_gym.load_task("default", dt=0.3)
    team = apic_baselines.team(names["train"](task, neighbours, 512), task, neighbours)
    learned, idle = (
        apic_baselines.rollout(policy, task, 8).costs.mean()
        for policy in (team, apic_baselines.make_policy("zero", task))
    )
    assert learned < idle / 2


@pytest.mark.slow
def test_the_example_part_leads_the_optimum_to_its_well():
    best = example("own_part.py")["best"]
    assert best.reliable and -8 < best.value < -7.5


@pytest.mark.slow
def test_the_example_controller_is_filmed_and_enters_a_benchmark(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    score = example("own_controller.py")["result"]
    assert score.regret.low > 1 and Path("homing.gif").read_bytes().startswith(b"GIF")
    monkeypatch.chdir(ROOT / "examples")
    monkeypatch.setattr("sys.path", list(sys.path))
    job = plan_jobs(["own_controller:Homing"], ["double-well"], 1, None, 100)[-1]
    assert run_job(job)["score"]["cost"] == score.mean


@pytest.mark.parametrize("module", ["", ".drawing"])
def test_the_architecture_lists_the_whole_interface(module):
    text = (ROOT / "docs/architecture.md").read_text("utf-8")
    listed = text.partition("\n## The interface\n")[2].partition("\n## ")[0]
    used = "".join(file.read_text("utf-8") for file in (ROOT / "baselines").rglob("*.py"))
    for name in importlib.import_module(f"apic_gym._interface{module}").__all__:
        assert f"`{name}`" in listed
        assert re.search(rf"\b{name}\b", used), name


def test_the_example_grid_has_the_published_minima_of_the_mueller_brown_surface():
    task = apic_gym.load_task(ROOT / "examples/measured/crossing.toml")
    for point, height in ([-0.558, 1.442], -146.70), ([0.623, 0.028], -108.17):
        assert 100 * task.potential([point]) == pytest.approx(height, abs=0.3)
