"""Runs the manual's examples. `python -m tests.manual PAGE...` rewrites their outputs, and draws their pictures."""

import contextlib
import io
import re
import sys
from pathlib import Path

BLOCK = re.compile(r"```python\n(?P<code>.*?)```(?:\n\n```text\n(?P<output>.*?)```)?", re.DOTALL)
NUMBER = re.compile(r"(?P<value>-?\d+\.(?P<digits>\d+))(?: ± (?P<stderr>\d+\.\d+))?")


def outputs(page):
    """For each example in turn, its match on the page and what it prints."""
    names = {"__name__": "example"}
    for block in BLOCK.finditer(page.read_text(encoding="utf-8")):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(block["code"], page.name, "exec"), names)
        yield block, printed.getvalue()


def close(shown, printed):
    """Rounding can change a fitted control, which moves an estimate by up to its standard error."""
    rounding = 2.5 * 10.0 ** -len(shown["digits"])
    (value, stderr), (other, its_stderr) = (
        [float(x[name] or 0) for name in ("value", "stderr")] for x in (shown, printed)
    )
    return abs(value - other) <= rounding + 4 * stderr and abs(stderr - its_stderr) <= rounding + stderr / 2


def same(shown, printed):
    """The words are equal, and each decimal number is within two of its last digit, or four of its standard errors."""
    words = [NUMBER.sub("#", text).split() for text in (shown, printed)]
    return words[0] == words[1] and all(map(close, NUMBER.finditer(shown), NUMBER.finditer(printed)))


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
