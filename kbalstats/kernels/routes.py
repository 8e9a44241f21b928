"""Decide how K is held: exactly, or as a low-rank factor, and how accurately."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from kbalstats._typing import Array
from kbalstats.exceptions import SizeError
from kbalstats.kernels.exact import ExactGram, Triangle
from kbalstats.kernels.functions import Kernel
from kbalstats.kernels.gram import Gram
from kbalstats.kernels.lowrank import TRUE_PRODUCT_UP_TO, LowRankGram
from kbalstats.options import Options
from kbalstats.runtime.memory import gigabytes, require_memory

# All in distinct rows. K is used as it is up to the first size. Up to the second it
# is still the fallback where no factor will do, and up to the third it can be asked
# for.
EXACT_UP_TO = 6_000
FALLBACK_UP_TO = 20_000
EXACT_LIMIT = 50_000

# Where time matters more than the last digits, a factor is tried from this size on.
ROUGH_FROM = 700

# The norm of K - F'F may be this share of the last singular value used. The first
# applies where K itself is the alternative, and moves an estimate by about 0.001
# standard errors; the second by about 0.01.
STRICT_TOLERANCE = 0.1
TOLERANCE = 1.0
# Past this share the move can reach 0.05 standard errors, and the user is warned.
DISTORTION_LIMIT = 2.0

_FACTOR_ENTRIES = 900_000_000


def routes(
    kernel: Kernel, counts: Array, options: Options, rough: bool = False
) -> Iterator[Gram]:
    """Yield ways to hold K, cheapest first. The last never raises `RankExhausted`."""
    size, approx = len(kernel), options.approx
    _check_exact(size, options)
    if isinstance(approx, int):
        yield _of_rank(kernel, counts, options, approx)
    elif approx == "auto" and size > FALLBACK_UP_TO:
        gram = _low_rank(kernel, counts, options, TOLERANCE, _max_rank(size))
        # A small r needs little rank, but the imbalance is measured on the factor too.
        gram.factor.grow_to(min(512, gram.max_rank), error=1e-3)
        yield gram
    else:
        if approx == "auto" and size > (ROUGH_FROM if rough else EXACT_UP_TO):
            tolerance = STRICT_TOLERANCE * (3 if rough else 1)
            yield _low_rank(
                kernel, counts, options, tolerance, min(2048, size // 3), True
            )
        yield ExactGram(kernel, counts, options.center, options.seed)


def factorized(
    kernel: Kernel, counts: Array, options: Options, rough: bool = False
) -> LowRankGram:
    """Return K as a factor for a ridge penalty, which uses every component."""
    size, approx = len(kernel), options.approx
    _check_exact(size, options)
    if isinstance(approx, int):
        return _of_rank(kernel, counts, options, approx)
    small = size <= EXACT_UP_TO and not rough
    tolerance = (
        0.01 if small else STRICT_TOLERANCE if size <= FALLBACK_UP_TO else TOLERANCE
    )
    gram = _low_rank(kernel, counts, options, tolerance, _max_rank(size))
    if approx == "exact" or (size <= ROUGH_FROM and not rough):
        gram.factor.grow_to(size)
    return gram


def product(kernel: Kernel, counts: Array, options: Options, vectors: Array) -> Array:
    """Return `vectors @ K` once, for densities: exactly, or to about four digits."""
    size = len(kernel)
    _check_exact(size, options)
    if size <= TRUE_PRODUCT_UP_TO or options.approx == "exact":
        return Triangle(kernel, stored_bytes=0).dot(vectors)
    gram = _low_rank(kernel, counts, options, TOLERANCE, min(1024, _max_rank(size)))
    gram.factor.grow_to(gram.max_rank, error=1e-4)
    return np.maximum(gram.true_dot(vectors), 0.0)


def working_memory(size: int) -> float:
    """Return a generous guess at the bytes that one fit on `size` cells takes."""
    return 3e8 + 8.0 * size * min(size, _max_rank(size))


def _max_rank(size: int) -> int:
    """A rank that depends on the data alone, so that results match across machines."""
    return max(256, min(4096, _FACTOR_ENTRIES // size))


def _low_rank(
    kernel: Kernel,
    counts: Array,
    options: Options,
    tolerance: float,
    max_rank: int,
    strict: bool = False,
) -> LowRankGram:
    return LowRankGram(
        kernel,
        counts,
        options.center,
        options.seed,
        tolerance=tolerance,
        max_rank=max_rank,
        strict=strict,
    )


def _of_rank(kernel: Kernel, counts: Array, options: Options, rank: int) -> LowRankGram:
    size = len(kernel)
    rank = min(rank, size)
    require_memory(
        (4.0 if size > FALLBACK_UP_TO else 8.0) * size * rank + 40.0 * rank**2,
        f"approx={rank} on {size:,} distinct rows",
        "Use a lower rank, or approx='auto'.",
    )
    gram = _low_rank(kernel, counts, options, TOLERANCE, rank)
    gram.factor.grow_to(rank)
    return gram


def _check_exact(size: int, options: Options) -> None:
    if options.approx == "exact" and size > EXACT_LIMIT:
        raise SizeError(
            f"approx='exact' on {size:,} distinct rows means a kernel matrix of "
            f"{gigabytes(8.0 * size**2)}, too much to hold in memory or to recompute "
            f"at every step; the limit is {EXACT_LIMIT:,} rows. Use approx='auto', "
            "which reports its error."
        )
