import inspect
import re
import runpy
from pathlib import Path

import pytest

import jaxmc as jm

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples_run_and_check_their_results(page):
    source = "\n".join(examples(page))
    assert "assert" in source
    exec(compile(source, page.name, "exec"), {})


@pytest.mark.slow
def test_the_calibration_recovers_its_model():
    runpy.run_path(str(ROOT / "docs/examples/calibrate_heston.py"))


def test_the_reference_lists_every_public_name():
    listed = set(re.findall(r"`(\w+)", (ROOT / "docs/api.md").read_text(encoding="utf-8")))
    modules = [value for name in jm.__all__ if inspect.ismodule(value := getattr(jm, name))]
    assert {name for module in (jm, *modules) for name in module.__all__} <= listed


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)\)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
