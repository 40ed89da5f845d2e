"""From coefficients to an image."""

import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from spc_bluesky.errors import InputError
from spc_bluesky.sensing import PatternStack, Sampling

from ._constraint import Constraint, OrthogonalConstraint, norm
from ._convex import BasisPursuit, LeastVariation, Spgl1
from ._diagnosis import blind_spots, diagnose, proves_fit
from ._holdout import FEWEST_READINGS, Holdout
from ._method import Linear, Method, check_amount
from ._noise import estimate_noise
from ._nonlocal import Nonlocal
from ._stack_constraint import StackConstraint

_METHODS: dict[str, type[Method]] = {
    "linear": Linear,
    "bpdn": BasisPursuit,
    "spgl1": Spgl1,
    "tv": LeastVariation,
    "nonlocal": Nonlocal,
}
METHODS = tuple(_METHODS)


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """An image, and how it came about.

    Attributes
    ----------
    image
        Of the sampling's shape, float32, in the units of y = A x.
    method, parameters
        The method's name, and its settings with the defaults filled in, fit for JSON.
    iterations
        How many the method took.
    residual
        ||A x - y||, which the constraint holds to ``parameters["epsilon"]``.
    noise
        The deviation of one y, as given or as estimated.
    time
        Seconds spent in `reconstruct`.
    converged
        Whether the stopping rule was met before the limit of iterations.
    holdout_error
        How far a fit to the other readings missed those kept out of it, as a fraction of the
        image's root mean square. It includes their noise. None if none were kept out.
    warnings
        Reasons to doubt the image, in sentences.
    """

    image: NDArray[np.float32] = field(repr=False)
    method: str
    parameters: dict[str, Any]
    iterations: int
    residual: float
    noise: float
    time: float
    converged: bool
    holdout_error: float | None = None
    warnings: tuple[str, ...] = ()
    _dual: NDArray | None = field(default=None, repr=False)


def reconstruct(
    sampling: Sampling,
    y: ArrayLike,
    method: str = "bpdn",
    *,
    noise: float | None = None,
    nonnegative: bool = False,
    start: Reconstruction | ArrayLike | None = None,
    validate: bool = True,
    **options: Any,
) -> Reconstruction:
    """Find the image behind the coefficients `y`. The same input always gives the same image.

    Parameters
    ----------
    sampling, y
        The patterns, and one coefficient for each, with NaN where it is missing.
    method
        ``"linear"``: the image of least norm. ``"bpdn"``: the paper's least l1 norm of wavelet
        coefficients with ||A x - y|| <= noise sqrt(m). ``"spgl1"``: the same, by the paper's
        solver. ``"tv"``: the least total variation. ``"nonlocal"``: a prior of similar patches.
    noise
        The deviation of one y. Estimated if left out.
    nonnegative
        Allow no negative pixel.
    start
        An earlier result or an image to start from, such as the last frame of a video.
    validate
        Check that the readings belong to the patterns, and find `holdout_error`. Without it, an
        earlier result also supplies the noise. The image uses every reading either way.
    **options
        `max_iterations` and `tolerance` for all but ``linear``; `wavelet` for ``bpdn`` and
        ``spgl1``; ``tighten=False`` to hold ``tv`` to the same epsilon as those;
        ``denoiser(image, sigma)`` to replace that of ``nonlocal``.

    Raises
    ------
    MismatchError
        If the readings fit other patterns: those of another seed, say, or those one step on.
    """
    began = time.perf_counter()
    y = _check_coefficients(y, len(sampling))
    unit = float(np.nanmax(np.abs(y))) or 1.0
    solver = _choose(method, options)(sampling.shape, bool(nonnegative), unit, **options)
    earlier = start if isinstance(start, Reconstruction) else None
    if start is not None:
        image = _check_start(earlier.image if earlier else start, sampling.shape)
        dual = earlier._dual if earlier and earlier.method == method else None
        solver.start_from((image / unit).astype(np.float32).ravel(), dual)
    if noise is not None:
        noise = check_amount("noise", noise)
    elif not validate and (earlier or method == "linear"):
        noise = earlier.noise if earlier else 0.0

    kind = StackConstraint if isinstance(sampling, PatternStack) else OrthogonalConstraint
    constraint = kind(sampling.operator(), y / unit, (noise or 0) / unit)
    miss, doubts = None, []
    if constraint.count < FEWEST_READINGS:
        doubts = ["There are too few readings to check that they fit the patterns."] * validate
    elif validate or noise is None:
        holdout = Holdout(constraint, 4096 if noise is None else 512)
        if noise is None:
            constraint.noise = holdout.training.noise = estimate_noise(sampling, holdout)
        if validate:
            miss, doubts = _validate(sampling, constraint, holdout, solver, (noise or 0) / unit)

    x = solver.finish(constraint)
    if not solver.converged and "max_iterations" not in options:
        doubts.append(f"{method} had not converged when it stopped at {solver.iterations} steps.")
    if validate:
        doubts += blind_spots(sampling, constraint, x)
    brightness = constraint.gain * norm(x) / x.size**0.5
    return Reconstruction(
        image=(x * np.float32(unit)).reshape(sampling.shape),
        method=method,
        parameters=solver.parameters() | {"epsilon": constraint.radius * unit},
        iterations=solver.iterations,
        residual=norm(constraint.misfit(x)) * unit,
        noise=constraint.noise * unit if noise is None else noise,
        time=time.perf_counter() - began,
        converged=bool(solver.converged),
        holdout_error=None if miss is None or not brightness else miss / brightness,
        warnings=tuple(doubts),
        _dual=solver.dual,
    )


def _validate(
    sampling: Sampling, constraint: Constraint, holdout: Holdout, solver: Method, noise: float
) -> tuple[float | None, list[str]]:
    """Return the error on the held readings, and any doubts that the readings fit."""
    rough = solver.rehearse(holdout.training)
    if rough is None:
        return None, diagnose(sampling, constraint, noise)
    prediction = holdout.predict(rough)
    # The solver has done the work of the check, unless its prediction is poor.
    proven = proves_fit(holdout, prediction)
    return holdout.error(prediction), [] if proven else diagnose(sampling, constraint, noise)


def _choose(name: str, options: dict[str, Any]) -> type[Method]:
    if name not in METHODS:
        raise InputError(f"There is no method {name!r}. Use {', '.join(METHODS)}.")
    allowed = _METHODS[name].option_names()
    if unknown := options.keys() - allowed:
        raise InputError(
            f"Method {name} has no option {', '.join(sorted(unknown))}. "
            f"It takes {', '.join(allowed) or 'none'}."
        )
    return _METHODS[name]


def _check_start(start: Any, shape: tuple[int, int]) -> NDArray:
    image = np.asarray(start)
    if image.shape != shape or image.dtype.kind not in "biuf" or not np.isfinite(image).all():
        raise InputError(
            f"start must be a finite, real image of shape {shape}, but is {image.dtype} of shape "
            f"{image.shape}. Pass an earlier result of this size, or leave it out."
        )
    return image


def _check_coefficients(values: ArrayLike, count: int) -> NDArray[np.float64]:
    y = np.asarray(values)
    if y.dtype.kind not in "iuf":
        raise InputError(
            f"y must be real numbers, not {y.dtype}. Take it from sampling.coefficients()."
        )
    if y.shape != (count,):
        raise InputError(
            f"The sampling has {count} patterns, but y has shape {y.shape}. "
            "Give one value for each pattern, with NaN where one is missing."
        )
    if np.isinf(y).any():
        raise InputError(
            f"y[{np.isinf(y).argmax()}] is infinite. Mark a reading that is not valid with NaN."
        )
    if np.isnan(y).all():
        raise InputError(f"All {count} readings are missing, so there is no image to find.")
    return y.astype(np.float64)
