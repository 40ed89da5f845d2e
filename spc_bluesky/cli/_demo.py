"""`spc demo`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..errors import InputError, SpcError
from ._options import BenchOption, DataDirOption, MethodOption, OutOption, SetOption

if TYPE_CHECKING:
    from ..records import Analysis


def demo(
    scene: Annotated[
        str | None, typer.Option(metavar="FILE", help="An image for the simulated bench to see.")
    ] = None,
    size: Annotated[int, typer.Option(help="The image's side: a power of two.")] = 256,
    ratio: Annotated[float, typer.Option(help="Patterns for each pixel, up to 1.")] = 0.3,
    seed: Annotated[int, typer.Option(help="Chooses the patterns.")] = 0,
    method: MethodOption = None,
    out: OutOption = None,
    bench: BenchOption = "simulated",
    data_dir: DataDirOption = None,
    overrides: SetOption = None,
) -> None:
    """Calibrate, take a picture, store it and reconstruct it."""
    from bluesky.utils import RunEngineInterrupted

    from .._lab import open_lab
    from ..declarations import load_bench
    from ..devices import SinglePixelCamera
    from ..exchange import check_image_path, save_image
    from ..plans import calibrate, noiselet_scan
    from ..reconstruction import psnr

    declared = load_bench(bench, overrides or ())
    if scene is not None:
        if declared.simulation is None:
            raise InputError(
                f"The bench {declared.name} is real, and sees what is before it. Leave out --scene."
            )
        declared = load_bench(declared, {"simulation.scene": scene})
    if out is not None:
        check_image_path(out)
    methods: Any = [method] if method else list(declared.analysis.methods) or ["bpdn"]

    # A plan checks its arguments before its first message, so this opens and moves nothing.
    idle = SinglePixelCamera(name="camera", bench=declared, trace_dir=Path())
    next(iter(noiselet_scan(idle, size, ratio, seed, analyses=methods)))

    with open_lab(declared, data_dir, progress=True) as lab:
        try:
            typer.echo(f"Calibrating the bench {declared.name}.")
            lab.RE(calibrate(lab.camera))
            typer.echo(f"Scanning {size} x {size} pixels with {100 * ratio:g} % of the patterns.")
            (uid,) = lab.RE(noiselet_scan(lab.camera, size, ratio, seed, analyses=methods))
        except RunEngineInterrupted:
            raise SpcError("Interrupted. The readings so far are kept: see `spc runs`.") from None
        truth = lab.simulation.truth(size) if lab.simulation else None
        titled = {}
        for name in methods:
            analysis = lab.analysis(uid, name)
            title = name if truth is None else f"{name}: PSNR {psnr(truth, analysis.image):.1f} dB"
            titled[title] = analysis
            typer.echo(f"{title}, in {analysis.iterations} iterations")
        figure = lab.store.data_dir / f"demo-{uid[:8]}.png"
        _draw(truth, titled, figure)
        typer.echo(f"Scan    {uid}\nCatalog {lab.store.data_dir}\nFigure  {figure}")
        if out is not None:
            save_image(next(iter(titled.values())).image, out)
            typer.echo(f"Image   {out}")


def _draw(truth: Any, analyses: dict[str, "Analysis"], path: Path) -> None:
    import numpy as np
    from matplotlib.figure import Figure

    panels = {} if truth is None else {"scene": truth}
    panels |= {title: analysis.image for title, analysis in analyses.items()}
    figure = Figure(figsize=(3.8 * len(panels), 4.1), layout="constrained")
    for axes, (title, image) in zip(
        figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True
    ):
        axes.imshow(image, cmap="gray", vmin=0, vmax=np.percentile(image, 99.5))
        axes.set_title(title)
        axes.set_axis_off()
    figure.savefig(path, dpi=140)
