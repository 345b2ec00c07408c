"""Draw the README's picture from the recorded tables: python -m benchmarks.solve.headline"""

import re

from benchmarks.harness import DOCS

PROBLEMS = {
    "large": "5000×50000, k=400",
    "logistic": "logistic, 2000×10000",
    "autograd": "by autograd, 1000×10000",
    "wide": "1000×10000, k=50",
    "tall": "100000×400, k=30",
    "correlated": "correlated, 500×2000",
    "small": "200×1000, k=10",
}


def speed_up(page: str, name: str) -> tuple[str, float]:
    """The fastest peer with the best peer's loss, and its time over Auto's."""
    table = page.split(f"<!-- benchmark: {name} -->")[1].split("<!-- /benchmark -->")[0]
    rows = re.findall(r"^\| (.+?) \| ([\d.]+) \| [\d.]+ \| ([\d.]+) \|$", table, re.MULTILINE)
    peers = [row for row in rows if row[0] not in ("Auto", "SDAR")]
    peer, _, ratio = min(peers, key=lambda row: (float(row[1]), float(row[2])))
    return peer, float(ratio)


def main() -> None:
    from matplotlib.figure import Figure

    page = (DOCS / "benchmarks" / "solving.md").read_text("utf-8")
    peers, ratios = zip(*(speed_up(page, name) for name in PROBLEMS), strict=True)
    figure = Figure(figsize=(7.5, 3), layout="constrained")
    axes = figure.subplots()
    bars = axes.barh(list(PROBLEMS.values()), [ratio - 1 for ratio in ratios], left=1)
    for bar, peer, ratio in zip(bars, peers, ratios, strict=True):
        middle = bar.get_y() + bar.get_height() / 2
        axes.text(1.08 * max(ratio, 1), middle, f"{ratio:.2g}×  {peer}", va="center")
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(xscale="log", xlim=(0.3, 400), xlabel="speed-up over the best peer, at no higher loss")
    axes.set_xticks([1, 10, 100], ["1×", "10×", "100×"])
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(DOCS / "img" / "headline.png", dpi=110)


if __name__ == "__main__":
    main()
