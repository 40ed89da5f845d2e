"""The same problems, as one would solve them with PyLops, SPGL1, PyProximal and fht-cpu."""

import fht_cpu
import numpy as np
import pylops
import pyproximal
from pylops.optimization.sparsity import spgl1
from pyproximal.optimization.primaldual import PrimalDual


def operator(sampling, dtype):
    """Return the sensing operator, on fht-cpu's transform and NumPy's indexing."""
    ours = sampling.operator()
    rows, signs, n = ours.rows.astype(np.intp), ours.pixel_signs.astype(dtype), ours.shape[1]
    weights = (ours.row_signs / np.sqrt(n)).astype(dtype)

    def forward(x):
        return fht_cpu.fht(x * signs, num_threads=1).take(rows) * weights

    def adjoint(y):
        spectrum = np.zeros(n, dtype)
        spectrum[rows] = y * weights
        return fht_cpu.fht(spectrum, num_threads=1) * signs

    return pylops.FunctionOperator(forward, adjoint, *ours.shape, dtype=dtype)


def haar(shape):
    """Return the Haar transform with every level."""
    return pylops.signalprocessing.DWT2D(shape, wavelet="haar", level=min(shape).bit_length() - 1)


def bpdn(A, y, shape, epsilon):
    """Solve the paper's problem as the paper did."""
    return spgl1(A, y, SOp=haar(shape), sigma=epsilon)[0].reshape(shape)


class _NoiseBall(pyproximal.ProxOperator):
    def __init__(self, A, y, epsilon):
        super().__init__()
        self.A, self.y, self.epsilon = A, y, epsilon

    def __call__(self, x):
        return 0.0

    def prox(self, x, tau):
        misfit = self.A.matvec(x) - self.y
        excess = 1 - self.epsilon / float(np.linalg.norm(misfit))
        return x - excess * self.A.rmatvec(misfit) if excess > 0 else x


def tv(A, y, shape, epsilon, iterations=80, step=0.02):
    """Minimise total variation by PrimalDual, with the exact projection."""
    y = y.astype(A.dtype)
    gradient = pylops.Gradient(shape, kind="forward", dtype=A.dtype)
    ball, norm = _NoiseBall(A, y, epsilon), pyproximal.L21(ndim=2)
    x = PrimalDual(ball, norm, gradient, A.rmatvec(y), step, 1 / (8 * step), niter=iterations)
    return x.reshape(shape)
