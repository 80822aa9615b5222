"""Running a page of the manual, and comparing what its code prints with what the page shows.

A page shows output in one of two ways:

- A comment that starts with a number or a bracket, on the line of a ``print``:
  ``print(share)  # 0.743``, or ``# 0.71 ± 0.02`` for a Monte Carlo result.
- A ``text`` block right after a ``python`` block, with all that this prints. A line
  ``<!-- ± 0.02 -->`` between the two gives the tolerance.

Words must be equal, apart from white space. Numbers must agree to the digits shown, plus the
tolerance, in which 25% counts as 0.25. A tolerance is about four Monte Carlo errors of the noisiest
number, so that it holds for any seed.
"""

import inspect
import io
import re
from decimal import Decimal

BLOCK = re.compile(
    r"^```python\n(?P<code>.*?)^```\n"
    r"(?:\s*(?:<!-- ± (?P<tolerance>[\d.e-]+) -->\s*)?^```text\n(?P<output>.*?)^```)?",
    re.MULTILINE | re.DOTALL,
)
COMMENT = re.compile(r"\)  # ((?:[-−[(]|\d).*?)(?: ± ([\d.e-]+))?$")
NUMBER = re.compile(r"(-?\d+\.?\d*(?:e[-+]?\d+)?%?)")


def _value(text):
    """Return a number, and half a unit of its last digit."""
    scale, number = 0.01 if text.endswith("%") else 1, Decimal(text.rstrip("%"))
    return scale * float(number), scale * 0.5 * 10.0 ** number.as_tuple().exponent


def agree(shown, printed, tolerance=0.0):
    """Tell whether printed text is the text shown, but for rounding and the tolerance."""
    old, new = (NUMBER.split(text.replace("−", "-")) for text in (shown, printed))
    if ["".join(x.split()) for x in old[::2]] != ["".join(x.split()) for x in new[::2]]:
        return False
    pairs = zip(map(_value, old[1::2]), map(_value, new[1::2]), strict=True)
    return all(abs(a - b) <= 1.001 * rounding + tolerance for (a, rounding), (b, _) in pairs)


def run_page(text, name):
    """Run a page's blocks in one namespace; return it, and each output that is not as shown."""
    printed, wrong = [], []

    def record(*values, **options):
        print(*values, **options, file=(buffer := io.StringIO()))
        printed.append((inspect.currentframe().f_back.f_lineno, buffer.getvalue()))

    namespace = {"__name__": "__main__", "print": record}
    for block in BLOCK.finditer(text):
        printed.clear()
        # With blank lines in front, line numbers are those of the page.
        code = "\n" * text.count("\n", 0, block.start("code")) + block["code"]
        exec(compile(code, name, "exec"), namespace)
        claims = [(block["output"], "".join(x for _, x in printed), block["tolerance"])]
        for number, line in enumerate(code.splitlines(), 1):
            if line.lstrip().startswith("print(") and (comment := COMMENT.search(line)):
                own = "".join(x for at, x in printed if at == number)
                claims.append((comment[1], own, comment[2]))
        for shown, found, tolerance in claims:
            if shown is not None and not agree(shown, found, float(tolerance or 0)):
                wrong.append(f"The page shows\n{shown}\nbut its code prints\n{found}")
    return namespace, wrong
