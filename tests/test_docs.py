import doctest
import inspect
import re
import runpy
from pathlib import Path

import jax
import pytest

import jaxmc as jm
from tests.manual import BLOCK, outputs, same

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
MODULES = [jm, *(value for name in jm.__all__ if inspect.ismodule(value := getattr(jm, name)))]
PUBLIC = {
    f"{module.__name__}.{name}": value
    for module in MODULES
    for name in module.__all__
    if callable(value := getattr(module, name))
}


def with_examples():
    for page in PAGES:
        if BLOCK.search(page.read_text(encoding="utf-8")):
            slow = page.parent.name == "tutorials" or page.stem in ("greeks", "tuning")
            yield pytest.param(page, id=page.stem, marks=[pytest.mark.slow] * slow)


@pytest.mark.parametrize("page", list(with_examples()))
def test_examples_print_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = list(outputs(page))
    assert any(printed or "assert" in block["code"] for block, printed in found)
    for block, printed in found:
        assert same(block["output"] or "", printed), printed
    for picture in tmp_path.glob("*.png"):
        assert f"]({picture.name})" in page.read_text(encoding="utf-8")
    jax.clear_caches()


def test_a_changed_output_is_noticed():
    assert same("delta -0.4106 ± 0.0010", "delta -0.4125 ± 0.0012")
    assert not same("0.4106 ± 0.0010", "0.4156 ± 0.0010")
    assert not any(same("delta 0.4106", other) for other in ("delta 0.4109", "vega 0.4106", "delta 0.4106 0.1", ""))


@pytest.mark.slow
def test_the_docstrings_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    parser, runner, names = doctest.DocTestParser(), doctest.DocTestRunner(), {}
    for example in parser.get_examples(jm.__doc__):
        exec(example.source, names)
    for name, value in {value: (name, value) for name, value in PUBLIC.items()}.values():
        runner.run(parser.get_doctest(value.__doc__, dict(names), name, None, None))
    assert (runner.failures, runner.tries > 100) == (0, True)


@pytest.mark.slow
def test_the_calibration_recovers_its_model():
    runpy.run_path(str(ROOT / "docs/examples/calibrate_heston.py"))


def test_the_reference_has_every_public_name():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES if page.parent.name == "api")
    listed = re.findall(r"^::: (\S+)", text, re.MULTILINE)
    shown = [value for name, value in PUBLIC.items() if name in listed or name.rpartition(".")[0] in listed[1:]]
    assert [name for name, value in PUBLIC.items() if value not in shown] == []


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)\)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
