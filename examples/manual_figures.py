"""Draw the tutorials' pictures from the code on their pages.

Run as ``python -m examples.manual_figures`` in a clone.
"""

import re
from pathlib import Path

import matplotlib.pyplot as plt

ROOT = Path(__file__).parents[1]
PAGES = {"policy_model": "README.md", "paths": "docs/estimation.md", "svar": "docs/svar.md"}


def main():
    for name, page in PAGES.items():
        above, _ = (ROOT / page).read_text("utf-8").split(f"images/{name}.png")
        exec(re.findall(r"^```python\n(.*?)^```", above, re.MULTILINE | re.DOTALL)[-1], {})
        plt.gcf().savefig(ROOT / "docs" / "images" / f"{name}.png", dpi=110)
        plt.close("all")


if __name__ == "__main__":
    main()
