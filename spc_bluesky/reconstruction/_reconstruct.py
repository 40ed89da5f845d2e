"""From coefficients to an image."""

import time
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from spc_bluesky.errors import InputError
from spc_bluesky.sensing import PatternStack, Sampling

from ._constraint import OrthogonalConstraint, norm
from ._methods import BasisPursuit, LeastVariation, Linear, Method, Spgl1
from ._stack_constraint import StackConstraint

_METHODS: dict[str, type[Method]] = {
    "linear": Linear,
    "bpdn": BasisPursuit,
    "spgl1": Spgl1,
    "tv": LeastVariation,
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
        ||A x - y||, which the constraint holds to ``noise * sqrt(m)``.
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
    """Find the image behind the coefficients `y`."""
    began = time.perf_counter()
    solver = _choose(method, sampling.shape, bool(nonnegative), options)
    y = _check_coefficients(y, len(sampling))
    if noise is not None and not (isinstance(noise, Real) and 0 <= noise < np.inf):
        raise InputError(f"noise must be a number, 0 or more, not {noise!r}. Or leave it out.")
    scale = float(np.nanmax(np.abs(y))) or 1.0
    kind = StackConstraint if isinstance(sampling, PatternStack) else OrthogonalConstraint
    constraint = kind(sampling.operator(), y / scale, float(noise or 0) / scale)
    if start is not None:
        earlier = start.image if isinstance(start, Reconstruction) else np.asarray(start)
        solver.start_from(
            (earlier / scale).astype(np.float32).ravel(), getattr(start, "_dual", None)
        )
    x = solver.finish(constraint)
    return Reconstruction(
        image=(x * np.float32(scale)).reshape(sampling.shape),
        method=method,
        parameters={name: getattr(solver, name) for name in solver.option_names()},
        iterations=solver.iterations,
        residual=norm(constraint.misfit(x)) * scale,
        noise=constraint.noise * scale,
        time=time.perf_counter() - began,
        converged=solver.converged,
        _dual=solver.dual,
    )


def _choose(name: str, shape: tuple[int, int], nonnegative: bool, options: dict) -> Method:
    if name not in METHODS:
        raise InputError(f"There is no method {name!r}. Use {', '.join(METHODS)}.")
    allowed = _METHODS[name].option_names()
    if unknown := options.keys() - allowed:
        raise InputError(
            f"Method {name} has no option {', '.join(sorted(unknown))}. "
            f"It takes {', '.join(allowed) or 'none'}."
        )
    return _METHODS[name](shape, nonnegative, **options)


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
