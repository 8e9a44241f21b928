"""Decide how K is held: exactly, or as a low-rank factor, and how accurately."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from kbalstats._typing import Array
from kbalstats.exceptions import SizeError
from kbalstats.kernels import thresholds
from kbalstats.kernels.exact import ExactGram, Triangle
from kbalstats.kernels.functions import Kernel
from kbalstats.kernels.gram import Gram
from kbalstats.kernels.lowrank import LowRankGram
from kbalstats.options import Options
from kbalstats.runtime.memory import gigabytes, require_memory

# The norm of K - F'F may be a share of the last singular value used. By experiment, an
# estimate then moves by a few hundredths of that share, in standard errors. So the
# first, for where K itself is the alternative, keeps it within 0.001, and nearly always
# gives the same r.
STRICT_TOLERANCE = 0.01
ROUGH_TOLERANCE = 0.3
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
    elif approx == "auto" and size > thresholds.FALLBACK_UP_TO:
        yield _for_many_rows(kernel, counts, options)
    else:
        affordable = math.ceil(thresholds.FACTOR_SHARE * size)
        if approx == "auto" and rough and size > thresholds.ROUGH_FROM:
            rank = min(2048, affordable * 4 // 3)
            yield _low_rank(kernel, counts, options, ROUGH_TOLERANCE, rank, strict=True)
        elif approx == "auto" and size > thresholds.EXACT_UP_TO:
            rank = min(4096, affordable)
            yield _low_rank(
                kernel, counts, options, STRICT_TOLERANCE, rank, strict=True
            )
        single = _is_single(kernel, options)
        yield ExactGram(kernel, counts, options.center, options.seed, single=single)


def factorized(
    kernel: Kernel, counts: Array, options: Options, rough: bool = False
) -> LowRankGram:
    """Return K as a factor for a ridge penalty, which uses every component."""
    size, approx = len(kernel), options.approx
    _check_exact(size, options)
    if isinstance(approx, int):
        return _of_rank(kernel, counts, options, approx)
    if approx == "auto" and size > thresholds.FALLBACK_UP_TO:
        return _for_many_rows(kernel, counts, options)
    tolerance = 0.1 if rough else STRICT_TOLERANCE
    gram = _low_rank(kernel, counts, options, tolerance, _max_rank(size))
    if approx == "exact" or (size <= thresholds.ROUGH_FROM and not rough):
        gram.factor.grow_to(size)
    return gram


def product(kernel: Kernel, counts: Array, options: Options, vectors: Array) -> Array:
    """Return `vectors @ K` once, for densities: exactly, or to about four digits."""
    size = len(kernel)
    _check_exact(size, options)
    if size <= thresholds.TRUE_PRODUCT_UP_TO or options.approx == "exact":
        return Triangle(kernel, stored_bytes=0).dot(vectors)
    gram = _low_rank(kernel, counts, options, TOLERANCE, min(1024, _max_rank(size)))
    gram.factor.grow_to(gram.max_rank, error=1e-4)
    return np.maximum(gram.true_dot(vectors), 0.0)


def working_memory(size: int) -> float:
    """Return a generous guess at the bytes that one fit on `size` cells takes."""
    return 3e8 + 8.0 * size * min(size, _max_rank(size))


def _is_single(kernel: Kernel, options: Options) -> bool:
    """Tell whether what the first columns leave of K may be single precision."""
    if options.approx != "auto" or len(kernel) < thresholds.SINGLE_TILES_FROM:
        return False
    # The rounding of a polynomial kernel's largest entries would swamp its usual ones.
    diagonal = kernel.diagonal()
    return bool(diagonal.max() < 10 * np.median(diagonal))


def _max_rank(size: int) -> int:
    """A rank that depends on the data alone, so that results match across machines."""
    return max(256, min(4096, _FACTOR_ENTRIES // size))


def _low_rank(
    kernel: Kernel,
    counts: Array,
    options: Options,
    tolerance: float,
    max_rank: int,
    *,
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
        single_from=thresholds.DOUBLE_RANK if _is_single(kernel, options) else math.inf,
    )


def _for_many_rows(kernel: Kernel, counts: Array, options: Options) -> LowRankGram:
    """Return a factor for data too large to fall back on K itself."""
    gram = _low_rank(kernel, counts, options, TOLERANCE, _max_rank(len(kernel)))
    # Weights may need little rank, but their imbalance is measured on the factor too.
    gram.factor.grow_to(min(512, gram.max_rank), error=1e-3)
    return gram


def _of_rank(kernel: Kernel, counts: Array, options: Options, rank: int) -> LowRankGram:
    """Return a factor of the rank that the user asked for."""
    size = len(kernel)
    rank = min(rank, size)
    itemsize = 4.0 if size > thresholds.FALLBACK_UP_TO else 8.0
    require_memory(
        itemsize * size * rank + 40.0 * rank**2,
        f"approx={rank} on {size:,} distinct rows",
        "Use a lower rank, or approx='auto'.",
    )
    gram = _low_rank(kernel, counts, options, TOLERANCE, rank)
    gram.factor.grow_to(rank)
    return gram


def _check_exact(size: int, options: Options) -> None:
    if options.approx == "exact" and size > thresholds.EXACT_LIMIT:
        raise SizeError(
            f"approx='exact' on {size:,} distinct rows means a kernel matrix of "
            f"{gigabytes(8.0 * size**2)}, too much to hold in memory or to recompute "
            f"at every step; the limit is {thresholds.EXACT_LIMIT:,} rows. Use "
            "approx='auto', which reports its error."
        )
