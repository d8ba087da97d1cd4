"""Products of independent birth-death chains: large chains whose distributions are known."""

from decimal import Decimal, localcontext

import numpy as np
from scipy import sparse

import markovflow as mf

KINDS = ("flat", "random", "time-scales", "bottleneck", "wells", "drift-down", "drift-up")


def rates_of(kind, axis, shape, rng):
    """Return the rates up and down along one axis."""
    length = shape[axis]
    up, down = np.ones((2, length - 1))
    if kind == "random":
        up, down = rng.uniform(0.5, 1.5, (2, length - 1))
    elif kind == "time-scales":
        scale = 1e-6 ** (axis / max(len(shape) - 1, 1))
        up, down = up * scale * (1 - 1 / length), down * scale
    elif kind == "bottleneck" and axis == 0:
        up[length // 2], down[length // 2] = 1e-6, 2e-6
    elif kind == "wells" and axis == 0:  # the middle is a million times less likely than the ends
        up[: length // 2] = down[length // 2 :] = 1e-6 ** (2 / length)
    elif kind.startswith("drift"):  # the far corner has a probability near 1e-270
        (up if kind == "drift-down" else down)[:] = 10 ** (-270 / (sum(shape) - len(shape)))
    return up, down


def birth_death(up, down):
    """Return the distribution, each entry correctly rounded."""
    with localcontext(prec=40, Emin=-(10**9), Emax=10**9):
        weights = [Decimal(1)]
        for rise, fall in zip(up.tolist(), down.tolist(), strict=True):
            weights.append(weights[-1] * Decimal(rise) / Decimal(fall))
        total = sum(weights)
        return np.array([float(weight / total) for weight in weights])


def product_chain(kind, shape, *, shuffled=False, seed=1):
    """Return a chain, its distribution, and a bound on the error of that."""
    rng = np.random.default_rng(seed)
    rates, exact = sparse.csr_array((1, 1)), np.ones(1)
    for axis in range(len(shape)):
        up, down = rates_of(kind, axis, shape, rng)
        rates = sparse.kronsum(sparse.diags_array([up, down], offsets=[1, -1]), rates, format="csr")
        exact = np.kron(exact, birth_death(up, down))
    if shuffled:
        order = rng.permutation(exact.size)
        rates, exact = rates[order][:, order], exact[order]
    chain = mf.Chain.from_generator(rates - sparse.diags_array(rates.sum(axis=1)))
    return chain, exact, 2 * len(shape) * 2.0**-53
