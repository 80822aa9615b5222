"""Draw the tutorials' pictures from the code on their pages.

Run as ``python -m examples.manual_figures`` in a clone.
"""

import re
from pathlib import Path

import matplotlib.pyplot as plt

ROOT = Path(__file__).parents[1]
PAGES = {"policy_model": "README.md", "paths": "docs/estimation.md", "svar": "docs/svar.md"}
PAGES |= dict.fromkeys(["round", "revision"], "docs/forecasting.md")


def main():
    namespaces = {}
    for name, page in PAGES.items():
        above, _ = (ROOT / page).read_text("utf-8").split(f"images/{name}.png")
        blocks = re.findall(r"^```python\n(.*?)^```", above, re.MULTILINE | re.DOTALL)
        exec(blocks[-1], namespaces.setdefault(page, {}))
        plt.gcf().savefig(ROOT / "docs" / "images" / f"{name}.png", dpi=110)
        plt.close("all")


if __name__ == "__main__":
    main()
