"""Redraw the last figure of the paper on the simulated bench: python benchmarks/paper_figure.py.

Each set of patterns is one differential scan at 100 %, through frames, trace and decoder. Any
prefix of it is a random sampling, so its first readings give every lower ratio.
"""

import argparse
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
from bluesky import RunEngine
from matplotlib.figure import Figure
from scenes import measure

from spc_bluesky.plans import calibrate, noiselet_scan
from spc_bluesky.reconstruction import haar_spectrum, psnr, reconstruct
from spc_bluesky.records import ScanCollector, analyse
from spc_bluesky.sim import SimulatedBench

RATIOS = (0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 1.0)
PICTURED = (1.0, 0.5, 0.3, 0.1)
METHODS = {"bpdn": "bpdn (the paper's)", "tv": "tv", "nonlocal": "nonlocal", "linear": "linear"}


def experiment(bench, size, sets):
    """Return PSNRs by (model, method), as [set][ratio], and the first set's bpdn images."""
    RE, truth = RunEngine(), bench.truth(size).astype(float)
    RE(calibrate(bench.camera))
    results, images = defaultdict(lambda: np.zeros((sets, len(RATIOS)))), {}
    for seed in range(sets):
        print(f"pattern set {seed + 1} of {sets}", flush=True)
        RE(noiselet_scan(bench.camera, size, 1.0, seed), collector := ScanCollector())
        scan = collector.scan()
        ideal, noise = measure(scan.sampling, truth, seed=seed)
        for k, ratio in enumerate(RATIOS):
            count = 2 * round(ratio * size**2 / 2)
            readings = scan.readings[scan.readings.exposure < 2 * count]
            y = np.where(np.arange(size**2) < count, ideal, np.nan)
            for method in METHODS:
                image = analyse(replace(scan, parts=(readings,)), method, validate=False).image
                images.setdefault((method, ratio), image)
                results["chain", method][seed, k] = psnr(truth, image)
                image = reconstruct(scan.sampling, y, method, noise=noise, validate=False).image
                results["ideal", method][seed, k] = psnr(truth, image)
    return results, images


def draw(truth, results, images):
    """Lay the panels out as the paper does."""
    figure = Figure(figsize=(13, 5.4), layout="constrained")
    axes = figure.subplot_mosaic("abcpp;defpp")
    spectrum = np.log10(np.abs(haar_spectrum(truth)) + 1e-3)
    axes["a"].imshow(truth, cmap="gray")
    axes["a"].set_title("scene")
    axes["d"].imshow(spectrum, cmap="magma", vmax=0.5)
    axes["d"].set_title("Haar spectrum (log)")
    for panel, ratio in zip("bcef", PICTURED, strict=True):
        image = images["bpdn", ratio]
        axes[panel].imshow(image, cmap="gray", vmin=0, vmax=np.percentile(image, 99.5))
        axes[panel].set_title(f"bpdn, {ratio:.0%}: {psnr(truth, image):.1f} dB")
    for panel in "abcdef":
        axes[panel].set_axis_off()

    plot, percent = axes["p"], 100 * np.array(RATIOS)
    for k, (method, label) in enumerate(METHODS.items()):
        for model, style in (("ideal", "--"), ("chain", "o")):
            values = results[model, method]
            name = label if model == "chain" else None
            plot.errorbar(
                percent,
                values.mean(0),
                values.std(0),
                fmt=style,
                c=f"C{k}",
                ms=4,
                capsize=3,
                label=name,
            )
    plot.set(xlabel="patterns, % of pixels", ylabel="PSNR (dB)", xlim=(0, 103))
    plot.set_title(f"points: full chain; dashes: ideal model; {len(values)} pattern sets")
    plot.grid(alpha=0.3)
    plot.legend(loc="center", bbox_to_anchor=(0.52, 0.3))
    return figure


def main():
    """Run the experiment, and save the figure."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scene", default="chart", help="an image file or a built-in scene")
    parser.add_argument("--size", type=int, default=256)
    parser.add_argument("--sets", type=int, default=8, help="random sets of patterns")
    parser.add_argument("--out", type=Path, default=Path("paper-figure.png"))
    arguments = parser.parse_args()
    bench = SimulatedBench()
    bench.look_at(arguments.scene)
    results, images = experiment(bench, arguments.size, arguments.sets)
    for (model, method), values in results.items():
        print(f"{model:6}{method:9}", *(f"{v:5.1f}" for v in values.mean(0)))
    draw(bench.truth(arguments.size), results, images).savefig(arguments.out, dpi=110)
    print(f"Saved {arguments.out}")


if __name__ == "__main__":
    main()
