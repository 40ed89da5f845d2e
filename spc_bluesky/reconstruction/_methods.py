"""The methods that `reconstruct` offers, behind one interface."""

import inspect
from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pylops.optimization.sparsity import spgl1

from spc_bluesky.errors import InputError
from spc_bluesky.sensing._sampling import is_whole

from ._constraint import Constraint
from ._primal_dual import PrimalDual, Prior
from ._variation import TotalVariation
from ._wavelets import WaveletTransform, wavelet_norm


@dataclass
class Method(ABC):
    """One reconstruction in progress. The keyword-only fields of a subclass are its options."""

    shape: tuple[int, int]
    nonnegative: bool

    def __post_init__(self) -> None:
        self.iterations, self.converged = 0, False
        self._x: NDArray | None = None

    @classmethod
    def option_names(cls) -> list[str]:
        parameters = inspect.signature(cls).parameters.values()
        return [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]

    def start_from(self, image: NDArray, dual: NDArray | None) -> None:
        """Begin at a flat float32 image, which may be overwritten."""
        self._x = image

    @property
    def dual(self) -> NDArray | None:
        """What a later warm start needs besides the image."""
        return None

    def rehearse(self, constraint: Constraint) -> NDArray | None:
        """Go most of the way on part of the readings, if `finish` can carry on from there."""
        return None

    @abstractmethod
    def finish(self, constraint: Constraint) -> NDArray:
        """Return the image, and set `iterations` and `converged`."""


@dataclass
class Linear(Method):
    """The image of least norm: the inverse transform, with 0 for what was not measured."""

    def finish(self, constraint: Constraint) -> NDArray:
        x, self.iterations, self.converged = constraint.least_norm()
        return np.maximum(x, 0) if self.nonnegative else x


@dataclass(kw_only=True)
class Iterative(Method):
    """A method with a stopping rule."""

    max_iterations: int = 1000
    tolerance: float = 0.02

    def __post_init__(self) -> None:
        super().__post_init__()
        if not is_whole(self.max_iterations) or self.max_iterations < 1:
            raise InputError(
                f"max_iterations must be a whole number, 1 or more, not {self.max_iterations!r}."
            )
        if not isinstance(self.tolerance, Real) or not 0 <= self.tolerance < np.inf:
            raise InputError(f"tolerance must be a number, 0 or more, not {self.tolerance!r}.")
        self.max_iterations, self.tolerance = int(self.max_iterations), float(self.tolerance)


@dataclass(kw_only=True)
class Convex(Iterative):
    """The least of some norm within the constraint."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self._prior = self._make_prior()
        self._solver: PrimalDual | None = None

    @abstractmethod
    def _make_prior(self) -> Prior: ...

    def start_from(self, image: NDArray, dual: NDArray | None) -> None:
        super().start_from(image, dual)
        if dual is not None and dual.shape == self._prior.dual.shape:
            self._prior.dual[...] = dual

    @property
    def dual(self) -> NDArray:
        return self._prior.dual

    def advance(self, constraint: Constraint, limit: int, tolerance: float) -> NDArray:
        """Carry on under this constraint."""
        if self._solver is None:
            self._solver = PrimalDual(constraint.Op, self._prior, nonnegative=self.nonnegative)
        if self._x is None:
            self._x = constraint.first_guess()
        x, self.converged = self._solver.solve(constraint, self._x, limit, tolerance)
        self.iterations = self._solver.iiter
        return x

    def rehearse(self, constraint: Constraint) -> NDArray | None:
        limit = self.max_iterations // 2
        return self.advance(constraint, limit, 4 * max(self.tolerance, 0.02)) if limit else None

    def finish(self, constraint: Constraint) -> NDArray:
        return self.advance(constraint, self.max_iterations - self.iterations, self.tolerance)


@dataclass(kw_only=True)
class BasisPursuit(Convex):
    """The paper's problem: the least l1 norm of the wavelet coefficients."""

    wavelet: str = "haar"

    def _make_prior(self) -> Prior:
        return wavelet_norm(self.shape, self.wavelet)


@dataclass(kw_only=True)
class LeastVariation(Convex):
    """The least isotropic total variation."""

    def _make_prior(self) -> Prior:
        return TotalVariation(self.shape)


@dataclass(kw_only=True)
class Spgl1(Iterative):
    """The paper's problem by the paper's solver."""

    wavelet: str = "haar"
    tolerance: float = 1e-4

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.nonnegative:
            raise InputError("SPGL1 cannot keep an image non-negative. Use method bpdn for that.")
        self._basis = WaveletTransform(self.shape, self.wavelet)

    def finish(self, constraint: Constraint) -> NDArray:
        from pylops import Diagonal

        # SPGL1's tolerances are absolute, so it needs both y and the operator near 1.
        Op = Diagonal(constraint.known / constraint.gain) @ constraint.Op
        y = np.nan_to_num(constraint.y) / constraint.gain
        start = None if self._x is None else self._basis.matvec(self._x.astype(np.float64))
        settings: dict[str, Any] = {"iter_lim": self.max_iterations, "opt_tol": self.tolerance}
        x, _, info = spgl1(
            Op, y, start, self._basis, sigma=constraint.radius / constraint.gain, **settings
        )
        self.iterations, self.converged = int(info["niters"]), info["stat"] <= 4
        return x.astype(np.float32)
