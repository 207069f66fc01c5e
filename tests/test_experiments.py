"""Every experiment runs at a tiny size, and its estimates agree with the values that need no simulation."""

import jax
import pytest

from experiments import figures
from experiments.__main__ import EXPERIMENTS
from experiments.common import Scale, Table, agreement, verdict


@pytest.fixture(scope="module")
def forget():
    """A chapter's experiments share programs, and all chapters' would not fit in memory together."""
    last = [None]

    def before(name):
        if last[0] != (chapter := name.removeprefix("figure-")[0]):
            jax.clear_caches()
        last[0] = chapter

    return before


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(EXPERIMENTS, key=lambda name: name.removeprefix("figure-")))
def test_at_a_tiny_size(name, forget, capsys, monkeypatch, tmp_path):
    def checked(table, *arguments, row=Table.row, **options):
        found = row(table, *arguments, **options)
        # A rule from so few paths is up to 2% off.
        assert abs(found.value - table.exact) < 5 * found.stderr + 0.02 * table.exact
        return found

    forget(name)
    monkeypatch.setattr(Table, "row", checked)
    monkeypatch.setattr(figures, "OUTPUT", tmp_path)
    EXPERIMENTS[name](Scale(True, 2048))
    printed = capsys.readouterr().out
    assert printed
    assert "nan" not in printed
    assert (tmp_path / f"{name}.png").exists() == name.startswith("figure")


def test_verdicts():
    assert (verdict(7, 24, 2), verdict(1.3, 1.1, 2)) == ("ours is 0.29 times that", "reproduces")
    assert (agreement(1.022, 1.2893, 0.002), agreement(6.0904, 6.09, 0)) == ("differs by +26.15%", "agrees")
