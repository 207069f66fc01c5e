"""Runs the manual's examples. `python -m tests.manual PAGE...` rewrites their outputs, and draws their pictures."""

import contextlib
import io
import re
import sys
from pathlib import Path

BLOCK = re.compile(r"```python\n(?P<code>.*?)```(?:\n\n```text\n(?P<output>.*?)```)?", re.DOTALL)
NUMBER = re.compile(r"-?\d+\.(\d+)(?:e([-+]\d+))?")


def outputs(page):
    """For each example in turn, its match on the page and what it prints."""
    names = {"__name__": "example"}
    for block in BLOCK.finditer(page.read_text(encoding="utf-8")):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(block["code"], page.name, "exec"), names)
        yield block, printed.getvalue()


def same(shown, printed):
    """The words are equal, and each decimal number is within two of its last digit."""
    pairs = zip(NUMBER.finditer(shown), NUMBER.finditer(printed), strict=False)
    close = all(abs(float(a[0]) - float(b[0])) <= 2.5 * 10.0 ** (int(a[2] or 0) - len(a[1])) for a, b in pairs)
    return close and NUMBER.sub("#", shown).split() == NUMBER.sub("#", printed).split()


def rewrite(page):
    with contextlib.chdir(page.parent):
        found, text = list(outputs(page)), page.read_text(encoding="utf-8")
    for block, printed in reversed(found):
        shown = f"\n\n```text\n{printed}```" if printed else ""
        text = f"{text[: block.start()]}```python\n{block['code']}```{shown}{text[block.end() :]}"
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        rewrite(Path(name).resolve())
