"""Kernels. Each knows its name, its options and whether it can be negative."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from kbalstats._typing import Array
from kbalstats.exceptions import OptionError
from kbalstats.kernels.bandwidth import choose_bandwidth
from kbalstats.options import Options, choice
from kbalstats.runtime.threads import blocks

Index = slice | Array


class Kernel(ABC):
    """The matrix K over a set of points, a block at a time.

    Attributes
    ----------
    name
        What the option `kernel` and the summary call it.
    takes
        The options that belong to it, which other kernels refuse.
    b
        Its bandwidth, if it has one.
    is_linear
        Whether its components span the covariates and nothing else.
    """

    name: str
    takes: tuple[str, ...] = ()
    b: float | None = None
    is_linear = False

    def __init__(self, points: Array) -> None:
        self.points = points

    def __len__(self) -> int:
        return len(self.points)

    def __getstate__(self) -> dict[str, Any]:
        """Keep the points and the options, and nothing that follows from them."""
        return {name: getattr(self, name) for name in ("points", *self.takes)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        arguments = (state[name] for name in ("points", *self.takes))
        vars(self).update(vars(type(self)(*arguments)))

    @classmethod
    def of(
        cls, points: Array, counts: Array, dimension: int, options: Options
    ) -> Kernel:
        """Return the kernel on cells of `counts` rows, with its options settled."""
        return cls(points, *(getattr(options, name) for name in cls.takes))

    def on(self, points: Array) -> Kernel:
        """Return the same kernel on other points."""
        return type(self)(points, *(getattr(self, name) for name in self.takes))

    @property
    def label(self) -> str:
        """How a summary describes it."""
        return self.name.capitalize()

    def describe(self) -> str:
        """Return its sentence in a Methods section."""
        return f"The kernel was the {self.label} kernel."

    @abstractmethod
    def block(self, rows: Index, columns: Index) -> Array:
        """Return `K[rows][:, columns]` as a new array."""

    @property
    @abstractmethod
    def nonnegative(self) -> bool:
        """Whether a weighted sum of the kernel is a density."""

    def diagonal(self) -> Array:
        """Return the diagonal of K."""
        parts = [self.block(part, part).diagonal() for part in blocks(len(self), 64)]
        return np.concatenate(parts)

    def require_densities(self, feature: str) -> None:
        """Refuse `feature` if the kernel's weighted sums are not densities."""
        if not self.nonnegative:
            raise OptionError(
                f"{feature} needs kernel densities, and this kernel can be negative. "
                "Use the Gaussian kernel."
            )


class Gaussian(Kernel):
    """exp(-|x - x'|² / (2b))."""

    name, takes = "gaussian", ("b",)
    # Past this, rounding in the expanded square is visible in the kernel.
    _MAX_SQUARED_NORM = 1e8

    def describe(self) -> str:
        return (
            "The kernel was Gaussian, exp(\N{MINUS SIGN}d²/(2b)), where d is the "
            "Euclidean distance between two observations."
        )

    def __init__(self, points: Array, b: float) -> None:
        super().__init__(points)
        self.b = b
        scaled = (points - points.mean(axis=0)) / np.sqrt(b)
        half = -0.5 * np.einsum("ij,ij->i", scaled, scaled)
        self._scaled = scaled if -half.min() > self._MAX_SQUARED_NORM else None
        # One product then gives the whole exponent, x·x' - |x|²/2 - |x'|²/2.
        self._extended = np.column_stack([scaled, half, np.ones(len(points))])
        self._swap = [*range(points.shape[1]), -1, -2]
        self._underflows = half.min() < -75

    @classmethod
    def of(
        cls, points: Array, counts: Array, dimension: int, options: Options
    ) -> Kernel:
        b = choose_bandwidth(options.b, points, counts, dimension, options.seed)
        return cls(points, b)

    def block(self, rows: Index, columns: Index) -> Array:
        if self._scaled is None:
            exponent = self._extended[rows][:, self._swap] @ self._extended[columns].T
        else:
            from scipy.spatial.distance import cdist

            pair = self._scaled[rows], self._scaled[columns]
            exponent = -0.5 * cdist(*pair, "sqeuclidean")
        if self._underflows:  # subnormal numbers make every later product crawl
            np.clip(exponent, -60, 0, out=exponent)
        return np.exp(exponent, out=exponent)

    @property
    def nonnegative(self) -> bool:
        return True

    def diagonal(self) -> Array:
        return np.ones(len(self))


class Polynomial(Kernel):
    """(1 + x·x')^degree."""

    name = "polynomial"
    takes: tuple[str, ...] = ("degree",)
    _offset = 1.0

    def __init__(self, points: Array, degree: int = 1) -> None:
        super().__init__(points)
        self.degree = degree
        with np.errstate(over="ignore"):
            largest = self.diagonal().max()
        if not largest < 1e100:
            raise OptionError(
                f"A kernel of degree {degree} overflows on these covariates. "
                "Lower the degree, or use scale='std'."
            )

    def block(self, rows: Index, columns: Index) -> Array:
        products = self.points[rows] @ self.points[columns].T
        return (products + self._offset) ** self.degree

    @property
    def label(self) -> str:
        return f"{super().label}, degree {self.degree}" if self.takes else super().label

    def describe(self) -> str:
        if self.is_linear:
            return "The kernel was linear."
        return f"The kernel was a polynomial of degree {self.degree}."

    @property
    def nonnegative(self) -> bool:
        return self.degree % 2 == 0

    def diagonal(self) -> Array:
        squares = np.einsum("ij,ij->i", self.points, self.points)
        return (squares + self._offset) ** self.degree


class Linear(Polynomial):
    """x·x', which gives ordinary mean balance."""

    name, takes, is_linear = "linear", (), True
    _offset = 0.0


class Custom(Kernel):
    """A user's `f(A, B) -> matrix`, checked for being a kernel."""

    name, takes = "custom", ("kernel",)

    def describe(self) -> str:
        name = getattr(self.kernel, "__name__", "")
        called = f" ({name})" if name.isidentifier() else ""
        return f"The kernel was a function that the user supplied{called}."

    def __init__(self, points: Array, function: Callable[[Array, Array], Array]):
        super().__init__(points.view())
        self.points.flags.writeable = False
        self.kernel = function
        probe = self._spread(300)
        matrix = self.block(probe, probe)
        size = np.abs(matrix).max()
        if np.abs(matrix - matrix.T).max() > 1e-6 * size:
            raise OptionError("kernel is not symmetric: f(A, A) must equal f(A, A).T.")
        if not size or np.linalg.eigvalsh(matrix)[0] < -1e-6 * size * len(probe):
            raise OptionError(
                "kernel is not positive definite on these data. It must measure "
                "similarity, as exp(-distance) does, and not distance."
            )

    def block(self, rows: Index, columns: Index) -> Array:
        left, right = self.points[rows], self.points[columns]
        try:
            matrix = np.array(self.kernel(left, right), dtype=float, order="C")
        except Exception as error:
            raise OptionError(
                f"kernel failed on two arrays of rows, A and B: {error!r}. It must "
                "return the matrix of k(a, b) for every pair."
            ) from error
        if matrix.shape != (len(left), len(right)):
            raise OptionError(
                f"kernel returned shape {matrix.shape} for {len(left)} and "
                f"{len(right)} rows. It must return the matrix of every pair."
            )
        if not np.isfinite(matrix).all():
            raise OptionError("kernel returned NaN or an infinity.")
        return matrix

    @cached_property
    def nonnegative(self) -> bool:
        probe = self._spread(3000)
        parts = blocks(len(probe), 256)
        return all(self.block(probe[part], probe).min() >= 0 for part in parts)

    def _spread(self, count: int) -> Array:
        return np.linspace(0, len(self) - 1, min(count, len(self))).astype(int)


KERNELS = {kind.name: kind for kind in (Gaussian, Linear, Polynomial)}


def kernel_class(options: Options) -> type[Kernel]:
    """Return the kernel that the options name, refusing the options of any other."""
    chosen: type[Kernel] = Custom
    if not callable(options.kernel):
        chosen = KERNELS[choice("kernel", options.kernel, KERNELS)]
    for kind in KERNELS.values():
        for name in set(kind.takes) - set(chosen.takes):
            if getattr(options, name) != getattr(Options, name):
                raise OptionError(
                    f"{name} belongs to the {kind.name.capitalize()} kernel, and the "
                    f"{chosen.name} kernel has no such option. Leave {name} out, or "
                    f"use kernel={kind.name!r}."
                )
    return chosen
