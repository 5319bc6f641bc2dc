"""Dependence between places that are near one another on the globe.

The scores are summed at each place, and then over each place's neighbours. The pairs of neighbours
are too many to keep, so the places are split into compact tiles, and only the pairs of tiles that
come within reach are listed. Their weights are computed anew for each sum, by matrix products.
"""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from jaxgmm.core.backend import Array, Indices, backend_of, is_traced, namespace
from jaxgmm.core.backend.arrays import pytree, spread_over, static
from jaxgmm.core.checks import as_number, choice
from jaxgmm.core.covariance.cluster import Groups
from jaxgmm.core.covariance.interface import Covariance, LongRun, Pilot, centring
from jaxgmm.core.covariance.rows import Preparation, Rows
from jaxgmm.core.errors import InputError

_EARTH_KM = 6371.0  # its mean radius
_TILE = 64  # places, at most
_ON_THE_EDGE = 1e-9  # of the reach: a pair that is so little beyond it is there but for rounding
_OWN_ROUNDING = 4e-15  # taken off, so that a place is at no distance from itself
_SAMPLED_TILES = 256
_FEW_REGIONS = 20


@dataclass(frozen=True, eq=False, repr=False)
class Conley(Covariance):
    """Any dependence between rows within some distance: Ω = n⁻¹ Σ_i Σ_j k(d_ij / km) g_i g_j'.

    The distance is along a sphere with a radius of 6,371 km. Rows at one place are pooled, whatever
    their period. If Ω is not positive definite, each pair is instead weighted by the share of
    neighbours that the two have in common, with a warning.

    Parameters
    ----------
    latitude, longitude : str or array
        Columns, or a value for each row, in degrees.
    km : float
        The distance beyond which rows are independent.
    kernel : {"uniform", "bartlett"}, default "uniform"
        Whether pairs within that distance count fully, or by 1 - d / km.
    center : bool, default False
        Subtract the moments' mean first.
    small : bool, default False
        Allow for a small sample: the factor n / (n - k) and t intervals for estimates, and an F
        distribution for the AR and J tests.

    References
    ----------
    Conley (1999), Journal of Econometrics 92, 1-45.

    Examples
    --------
    >>> lat, lon = np.random.RandomState(0).uniform(30, 45, (2, 2000))
    >>> frame = {"y": np.sin(5 * lat) + lon % 1, "x": np.cos(4 * lon), "lat": lat, "lon": lon}
    >>> fit = jg.iv("y ~ x", frame, cov=jg.Conley("lat", "lon", km=50)).fit()
    >>> print(f"{fit.std_errors['x']:.3f}")
    0.035
    """

    latitude: Any
    longitude: Any
    _: KW_ONLY
    km: float
    kernel: str = "uniform"
    center: bool = False
    small: bool = False

    def __post_init__(self) -> None:
        self._check_flags("center", "small")
        choice("kernel", self.kernel, ("uniform", "bartlett"))
        km = as_number(self.km)
        if km is None or not 0 < km < np.pi * _EARTH_KM:
            raise InputError(
                "km must be a positive distance of less than half the way round the Earth, such "
                f"as 100, not {self.km!r}."
            )

    @property
    def numbers(self) -> list[Any]:
        return [self.latitude, self.longitude]

    def bind(self, rows: Rows, pilot: Pilot | None = None) -> LongRun:
        codes, points = _places(*rows.numbers)
        tiles, slots = Tiles.of(points, float(self.km) / _EARTH_KM)
        places = Groups(codes=slots[codes], size=tiles.size)
        counts = places.sums(np.ones(rows.n) * rows.copies)
        tapers = self.kernel == "bartlett"
        regions = counts.sum() / tiles.mean_sum(counts, tapers)
        if regions < 1 + _ON_THE_EDGE:
            raise InputError(
                f"All rows are within {self.km:g} km of one another. Use a smaller km, and check "
                "that the coordinates are in degrees."
            )
        return Spatial(
            preparation=Preparation.of(rows, bool(self.center)),
            is_small=bool(self.small),
            places=places,
            tiles=tiles,
            tapers=tapers,
            is_place=1.0 * (counts > 0),
            regions=float(regions),
        )

    def pools(self, rows: Rows) -> tuple[Array, ...]:
        return (_places(*rows.numbers)[0],)

    def describe(self, long_run: LongRun) -> str:
        reach = f"{self.kernel} within {self.km:g} km (about {long_run.pieces:,.0f} regions)"
        return f"Conley, {reach}, {centring(long_run)}"


def _places(latitude: Array, longitude: Array) -> tuple[Indices, Array]:
    """Each row's place, and the distinct places as unit vectors (places, 3)."""
    if is_traced((latitude, longitude)):
        raise InputError("Conley needs known coordinates, so it works in the models, not in core.")
    if np.ndim(latitude) != 1 or np.ndim(longitude) != 1:
        raise InputError("Conley takes one latitude and one longitude for each row.")
    for name, degrees, low, high in (
        ("latitude", latitude, -90, 90),
        ("longitude", longitude, -180, 360),
    ):
        if (is_impossible := (degrees < low) | (degrees > high)).any():
            raise InputError(
                f"A {name} lies between {low} and {high} degrees, and {is_impossible.sum():,} of "
                f"the rows used have one such as {degrees[is_impossible][0]:g}. Give the latitude "
                "first, convert projected coordinates to degrees, and drop rows where a code "
                "stands for a missing value."
            )
    distinct, codes = np.unique(np.radians(latitude) + 1j * np.radians(longitude), False, True)
    north, east = distinct.real, distinct.imag
    points = [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    return codes, np.column_stack(points)


@pytree
class Tiles:
    """Places in tiles of one size. A strip is a tile with some of those that it reaches."""

    points: Array  # (3, tiles, size)
    own: Array  # (strips,): the tile
    others: Array  # (strips, width): a strip that is short ends in the number of tiles
    reach: Array | float  # as an angle

    @classmethod
    def of(cls, points: Array, reach: float) -> tuple[Self, Indices]:
        """With each point's slot. The slots that are left over repeat a point."""
        count = 1 << ((len(points) - 1) // _TILE).bit_length()
        order = np.arange(count * -(-len(points) // count))[None]
        filled = points[order[0] % len(points)]
        while len(order) < count:  # as in a k-d tree, each part is halved across its longest side
            parts = filled.T[:, order]
            sides = parts[np.ptp(parts, axis=2).argmax(0), np.arange(len(order))]
            ranks = np.argpartition(sides, order.shape[1] // 2)
            order = np.take_along_axis(order, ranks, 1).reshape(2 * len(order), -1)
        tiled = filled[order]
        first, second = _within_reach(tiled, reach)

        degrees = np.bincount(first)
        width = -(-int(degrees.mean()) // 2)
        strips = -(-degrees // width)
        others = np.full((strips.sum(), width), count)
        gaps = width * strips - degrees
        others.flat[np.arange(len(first)) + (np.cumsum(gaps) - gaps)[first]] = second
        own = np.repeat(np.arange(count), strips)
        slots = np.argsort(order.ravel())[: len(points)]
        return cls(
            points=tiled.transpose(2, 0, 1).copy(), own=own, others=others, reach=reach
        ), slots

    @property
    def size(self) -> int:
        return self.points.shape[1] * self.points.shape[2]

    def sums(self, series: Array, tapers: bool) -> Array:
        """Of series (..., slots), over the neighbours of each slot."""
        backend = backend_of(series, self.points)
        xp = backend.xp
        points, own, others = map(xp.asarray, (self.points, self.own, self.others))
        _, count, size = points.shape
        by_tile = backend.pad(series, 0, size).reshape(-1, count + 1, size)

        def strip(index: Array) -> Array:
            near = others[index[0]]
            there = points.take(xp.minimum(near, count - 1), 1).reshape(3, -1)
            weights = self._weights(points[:, own[index[0]]], there, tapers)
            return (by_tile.take(near, 1).reshape(len(by_tile), -1) @ weights.T)[None]

        by_strip = backend.in_batches(strip, np.arange(len(own)), 1)
        sums = backend.group_sums(by_strip.transpose(1, 2, 0), own, count)
        return sums.swapaxes(1, 2).reshape(series.shape)

    def mean_sum(self, counts: Array, tapers: bool) -> float:
        """The mean over the rows of `sums` of their counts. Of many tiles, a sample gives it."""
        by_tile = counts.reshape(self.points.shape[1:])
        weights = by_tile.sum(1)
        if len(weights) > _SAMPLED_TILES:
            ranks = (np.arange(_SAMPLED_TILES) + 0.5) / _SAMPLED_TILES * weights.sum()
            weights = np.bincount(np.cumsum(weights).searchsorted(ranks), minlength=len(weights))
        chosen = weights[self.own] > 0
        sums = replace(self, own=self.own[chosen], others=self.others[chosen]).sums(counts, tapers)
        means = (by_tile * sums.reshape(by_tile.shape)).sum(1) / by_tile.sum(1).clip(min=1)
        return float(np.average(means, weights=weights))

    def _weights(self, here: Array, there: Array, tapers: bool) -> Array:
        """The points are moved near to zero, so that short distances keep their digits."""
        xp = namespace(here, there)
        here, there = here - here[:, :1], there - here[:, :1]
        lengths = (here * here).sum(0, keepdims=True) * (1 - _OWN_ROUNDING)
        left = xp.concatenate([-2 * here, lengths, xp.ones(lengths.shape)])
        lengths = (there * there).sum(0, keepdims=True)
        squares = left.T @ xp.concatenate([there, xp.ones(lengths.shape), lengths])  # of chords
        longest = (2 * xp.sin(self.reach / 2)) ** 2
        if not tapers:
            return (squares <= longest * (1 + _ON_THE_EDGE)).astype(float)
        return 1 - xp.arcsin(xp.sqrt(squares.clip(0, longest)) / 2) * (2 / self.reach)


def _within_reach(tiled: Array, reach: float) -> tuple[Indices, Indices]:
    """The pairs of tiles that may hold neighbours, both ways round, in the order of the first."""
    from scipy.spatial import KDTree

    low, high = tiled.min(1), tiled.max(1)
    centres = (low + high) / 2
    radii = np.linalg.norm(tiled - centres[:, None], axis=2).max(1)
    reach *= 1 + _ON_THE_EDGE
    found = KDTree(centres).query_ball_point(centres, 2 * radii + reach)  # by the wider of the two
    first = np.repeat(np.arange(len(tiled)), [len(own) for own in found])
    second = np.concatenate(found)
    gaps = np.maximum(low[first] - high[second], low[second] - high[first]).clip(min=0)
    pairs = np.array([first, second])[:, np.linalg.norm(gaps, axis=1) <= reach]
    keys = np.unique(np.append(pairs[0] * len(tiled) + pairs[1], pairs[1] * len(tiled) + pairs[0]))
    return np.divmod(keys, len(tiled))


@pytree
class Spatial(LongRun):
    places: Groups  # by their slots among the tiles
    tiles: Tiles
    tapers: bool = static()
    is_place: Array  # (slots,): one, or zero for a slot that is left over
    regions: Array | float
    by_overlap: bool = static(default=False)  # whether this is the fallback

    pieces_limit_rank: ClassVar[bool] = False
    ceiling_words: ClassVar[tuple[str, str, str] | None] = (
        "the number of independent regions",
        "a shorter distance",
        "too few independent regions",
    )
    why_no_parts: ClassVar[str] = "signs across space. Cluster on large regions instead."

    def factors(self, series: Array) -> tuple[Array, Array]:
        sums = self.places.sums(series)
        if not self.by_overlap:
            return sums, self.tiles.sums(sums, self.tapers)
        around = self.tiles.sums(sums * spread_over(self._shares, sums), tapers=False)
        around *= spread_over(self.is_place, around)
        return around, around

    def unfold(self, factor: Array, span: int) -> Array:
        if self.by_overlap:
            factor = self.tiles.sums(factor * spread_over(self.is_place, factor), tapers=False)
            factor *= spread_over(self._shares, factor)
        return factor[..., self.places.codes]

    @property
    def _shares(self) -> Array:
        """(slots,): they give each place a weight of one with itself in the fallback."""
        return self.tiles.sums(self.is_place, tapers=False) ** -0.5

    @property
    def pieces(self) -> Any:
        return self.regions

    def shortfall(self, moments: int) -> str | None:
        if (count := np.count_nonzero(self.is_place)) > moments:
            return None
        return (
            f"There are {count} places for {moments} moments, so the moments' covariance cannot be "
            "inverted. Use fewer moments."
        )

    @property
    def concerns(self) -> list[str]:
        if self.regions >= _FEW_REGIONS:
            return []
        return [
            f"At this distance the sample holds only about {self.regions:.0f} independent regions, "
            "so the standard errors may be far too small. Use a smaller km if the dependence "
            "allows it, or report confidence_sets()."
        ]

    def fallback(self, when: Array | bool = True) -> LongRun:
        """The squares of the neighbourhoods' sums, as Bartlett's weights are in time."""
        return replace(self, by_overlap=bool(when) or self.by_overlap)

    @property
    def repair(self) -> str | None:
        if not self.by_overlap:
            return None
        return (
            "Conley's matrix is not positive definite {where}. In its place, each pair of rows is "
            "weighted by the share of neighbours that the two have in common. That weight falls "
            "from one to zero over twice the distance."
        )
