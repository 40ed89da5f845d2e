"""The solver behind ``bpdn`` and ``tv``."""

from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray
from pylops.optimization.basesolver import Solver

from spc_bluesky.sensing._jit import kernel

from ._constraint import Constraint


class Prior(Protocol):
    """A norm ||K x||, with the dual variable p that stands for its gradient."""

    dual: NDArray
    bound: float
    """An upper bound on ||K||^2."""
    pace: float
    """The best primal step, as a multiple of the mean size of K x."""

    def descend(self, x: NDArray, step: float, out: NDArray) -> None:
        """Write x - step K^T p."""

    def ascend(self, x: NDArray, step: float, relaxation: float) -> tuple[float, float]:
        """Move p towards p + step K x, kept in the unit ball.

        Returns ||K x||, and the squared length of the move before relaxation.
        """


@kernel
def _relax(x: NDArray, feasible: NDArray, relaxation: float, reflected: NDArray) -> float:
    square, weight = np.float32(0), np.float32(relaxation)
    for i in range(x.size):
        move = feasible[i] - x[i]
        reflected[i] = feasible[i] + move
        x[i] += weight * move
        square += move * move
    return square


@kernel
def _penalise_negative(dual: NDArray, x: NDArray, step: float, relaxation: float) -> float:
    # The bound makes this an exact penalty, which has a minimum even where noise leaves no
    # image that is both non-negative and within the constraint.
    square, weight, rate = np.float32(0), np.float32(relaxation), np.float32(step)
    for i in range(x.size):
        move = max(min(dual[i] + rate * x[i], np.float32(0)), np.float32(-10)) - dual[i]
        dual[i] += weight * move
        square += move * move
    return square


class PrimalDual(Solver):
    """Minimise ||K x|| subject to ||A x - y|| <= epsilon, by relaxed Chambolle-Pock steps.

    The constraint enters through its projection, so every iterate meets it. For an orthogonal K
    this is the Douglas-Rachford method. The step follows the size of K x, which frees it from
    the data's units. Calling `setup` again changes the constraint and keeps the progress.
    """

    relaxation = 1.6

    def __init__(self, Op: Any, prior: Prior, *, nonnegative: bool = False) -> None:
        super().__init__(Op)
        self.prior, self.nonnegative = prior, nonnegative
        self._feasible, self._reflected = np.zeros((2, Op.shape[1]), np.float32)
        self._negative = np.zeros(Op.shape[1] if nonnegative else 0, np.float32)
        self._detail: float | None = None
        self.change = np.inf

    def memory_usage(self, show: bool = False, unit: str = "B") -> float:
        """Return the size of the solver's own arrays."""
        size = 3 * self._feasible.nbytes + self._negative.nbytes + self.prior.dual.nbytes
        return size / 1024 ** ("B", "KB", "MB", "GB").index(unit)

    def setup(self, y: Constraint, x0: NDArray) -> NDArray:
        """Take the coefficients with their noise, and a start that the steps will overwrite."""
        self.constraint, self.change = y, np.inf
        self._floor = 0.02 * y.noise / y.gain + 1e-5 * float(np.abs(x0).max()) + 1e-12
        if self._detail is None:
            self._detail = self.prior.ascend(x0, 0.0, 0.0)[0] / x0.size
        return x0

    def step(self, x: NDArray) -> NDArray:
        """Do one iteration, and set `change` to its size in units of the step."""
        prior, feasible, reflected = self.prior, self._feasible, self._reflected
        assert self._detail is not None
        primal_step = prior.pace * (self._detail + self._floor)
        dual_step = 1 / (primal_step * prior.bound * (1.5 if self.nonnegative else 1))
        prior.descend(x, primal_step, feasible)
        if self.nonnegative:
            feasible -= np.multiply(self._negative, np.float32(primal_step), out=reflected)
        self.constraint.project(feasible)
        moved = _relax(x, feasible, self.relaxation, reflected)
        size, turned = prior.ascend(reflected, dual_step, self.relaxation)
        if self.nonnegative:
            rate = 1 / (3 * primal_step)
            turned += _penalise_negative(self._negative, reflected, rate, self.relaxation)
        self.change = ((moved / primal_step**2 + turned) / x.size) ** 0.5
        # The step adapts ever more slowly, since convergence is only assured for a fixed one.
        self._detail += (size / x.size - self._detail) / (1 + (self.iiter / 20) ** 2) / 2
        self.iiter += 1
        return x

    def run(self, x: NDArray, niter: int, tol: float) -> NDArray:
        """Iterate until `change` is below `tol`, at most `niter` times, and return the image."""
        for _ in range(niter):
            x = self.step(x)
            if self.change < tol:
                break
        return np.maximum(self._feasible, 0) if self.nonnegative else self._feasible.copy()

    def solve(self, y: Constraint, x0: NDArray, niter: int, tol: float) -> tuple[NDArray, bool]:
        """Set up and run. Returns the image, and whether the tolerance was reached."""
        image = self.run(self.setup(y, x0), niter, tol)
        self.finalize()
        return image, bool(self.change < tol)
