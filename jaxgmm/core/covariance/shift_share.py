"""Regions that share their exposure to sectors' shocks.

An instrument is z_i = Σ_k S_ik g_k, and only the shocks g are taken to be independent. They are
recovered by regressing the instrument, net of the controls, on the shares. A sector's score is then
its shock times the residuals that are exposed to it. That needs the instrument and the residual
apart, so this covariance exists only through `product_variance`.
"""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar

import numpy as np

from jaxgmm.core.backend import Array
from jaxgmm.core.backend.arrays import pytree, static
from jaxgmm.core.checks import listing
from jaxgmm.core.covariance.cluster import Groups
from jaxgmm.core.covariance.interface import Covariance, Exogenous, LongRun, Pilot
from jaxgmm.core.covariance.rows import Preparation, Rows
from jaxgmm.core.errors import InputError

_COLLINEAR = 1e-13  # of the largest eigenvalue of the shares' correlations
_INVOLVED_SECTOR = 1e-3  # of the largest weight in a combination of sectors that is zero
_MOST_UNEXPLAINED = 0.05  # of an instrument's variance, as when each region's own part is left out
_CONSTANT_SQUARES = 1e-12  # of a sum of squares
_FEW_SECTORS = 20

_ONLY_ERRORS = (
    "ShiftShare gives the plain error, test and set of a coefficient, and nothing else. Use "
    "another covariance for this."
)


@dataclass(frozen=True, eq=False, repr=False)
class ShiftShare(Covariance):
    """For `iv` with one shift-share instrument, z_i = Σ_k shares_ik × shock_k.

    The shocks are independent, and the regions' errors may be dependent in any way. The AR set is
    the authors' AKM0. The controls' coefficients get no error. In OLS, each regressor that is a
    combination of the shares gets one.

    Parameters
    ----------
    shares : array, DataFrame or SciPy sparse matrix
        A row for each row of the data, and a column for each sector.
    clusters : array, optional
        A label for each sector, if shocks may be dependent within those groups.

    References
    ----------
    Adão, Kolesár and Morales (2019), Quarterly Journal of Economics 134, 1949-2010.

    Examples
    --------
    >>> rng = np.random.RandomState(0)
    >>> shares = rng.dirichlet(np.full(50, 0.1), 400)
    >>> z, error = rng.randn(2, 50) @ shares.T
    >>> frame = {"y": z + error, "x": z + rng.randn(400) / 9, "z": z}
    >>> fit = jg.iv("y ~ [x ~ z]", frame, cov=jg.ShiftShare(shares)).fit()
    >>> print(f"{fit.std_errors['x']:.3f}")
    0.214
    """

    shares: Any
    _: KW_ONLY
    clusters: Any = None

    needs_linear_model: ClassVar[bool] = True

    @property
    def numbers(self) -> list[Any]:
        return [self.shares]

    def bind(self, rows: Rows, pilot: Pilot | None = None) -> LongRun:
        from scipy import sparse

        (shares,) = rows.numbers
        if shares.ndim != 2:
            raise InputError("shares must be a matrix, with a column for each sector.")
        codes = self._groups(shares.shape[1])
        roots = np.ones(rows.n) if rows.weights is None else rows.weights**0.5
        exposure = sparse.csr_array(sparse.diags(roots) @ shares)
        present = np.flatnonzero(abs(exposure).sum(0))  # a sector with no share has no score
        exposure = exposure[:, present]
        names = np.asarray(getattr(self.shares, "columns", range(shares.shape[1])))[present]
        whitener = _whitener(exposure, names.tolist())
        groups = Groups.of(codes[present])
        if groups.size < 2:
            raise InputError("All the sectors are in one cluster. Use more or finer ones.")
        return SectorSums(
            preparation=Preparation.of(rows),
            exposure=exposure,
            whitener=whitener,
            groups=groups,
            roots=roots,
        )

    def _groups(self, sectors: int) -> Array:
        if self.clusters is None:
            return np.arange(sectors)
        labels = np.asarray(self._in_order(sectors))
        if labels.shape != (sectors,):
            raise InputError(
                f"clusters has shape {labels.shape}. Give a label for each of the {sectors:,} "
                "sectors, which are the columns of shares."
            )
        texts = labels.astype(str)
        if np.isin(texts, ["nan", "None", "<NA>", "NaT"]).any():
            raise InputError("A sector's label in clusters is missing. Fill it in.")
        return np.unique(texts, return_inverse=True)[1]

    def _in_order(self, sectors: int) -> Any:
        """A Series is matched by its index, unless the shares have no names and it has its own."""
        given = self.clusters
        if not hasattr(given, "reindex") or len(given) != sectors:
            return given
        columns = list(getattr(self.shares, "columns", range(sectors)))
        if set(given.index) == set(columns):
            return given.reindex(columns)
        if hasattr(self.shares, "columns") and list(given.index) != list(range(sectors)):
            absent = listing(name for name in columns if name not in given.index)
            raise InputError(
                f"clusters has no label for the sectors {absent}. "
                "Index it by the columns of shares, or pass an array in their order."
            )
        return given

    def describe(self, long_run: LongRun) -> str:
        assert isinstance(long_run, SectorSums)
        within = "" if self.clusters is None else f" in {long_run.groups.size:,} clusters"
        return f"shift-share, {len(long_run.whitener):,} sectors{within}"

    def centered(self) -> Covariance:
        raise InputError(_ONLY_ERRORS)

    def detached(self, rows: Rows) -> Covariance:
        codes = None if self.clusters is None else self._groups(rows.numbers[0].shape[1])
        return replace(self, shares="given values", clusters=codes)


def _whitener(exposure: Any, names: list[Any]) -> Array:
    """W (sectors, sectors), for which the inverse of the shares' Gram matrix is W W'."""
    count, sectors = exposure.shape
    if sectors > count:
        raise InputError(
            f"There are {sectors:,} sectors and {count:,} rows, so the shocks cannot be recovered "
            "from the instrument. Use coarser sectors."
        )
    gram = (exposure.T @ exposure).toarray()
    scale = np.diag(gram) ** -0.5
    eigenvalues, axes = np.linalg.eigh(gram * np.outer(scale, scale))
    if len(null := axes[:, eigenvalues < _COLLINEAR * eigenvalues[-1]].T):
        weights = np.linalg.norm(null, axis=0)
        involved = [names[k] for k in np.flatnonzero(weights > _INVOLVED_SECTOR * weights.max())]
        raise InputError(
            f"The shares of the sectors {listing(involved)} are collinear in the rows used, so "
            f"their shocks cannot be told apart. Merge them, by adding up their columns, until "
            f"there are {len(null)} fewer."
        )
    return scale[:, None] * axes / np.sqrt(eigenvalues)


@pytree
class SectorSums(LongRun):
    exposure: Any = static()  # (n, sectors), sparse: the shares times `roots`
    whitener: Array
    groups: Groups  # of the sectors
    roots: Array  # (n,), of the weights

    ceiling_words: ClassVar[None] = None
    why_no_parts: ClassVar[str] = "signs of a shift-share design. Use method='ar'."

    def factors(self, series: Array) -> tuple[Array, Array]:
        raise InputError(_ONLY_ERRORS)

    def unfold(self, factor: Array, span: int) -> Array:
        raise InputError(_ONLY_ERRORS)

    def product_variance(self, errors: Array, instruments: Array) -> Array:
        """With no factor for the degrees of freedom that the rows lose."""
        scores = (errors @ self.exposure)[:, None] * self._shocks(instruments)
        sums = self.groups.sums(scores.reshape(len(errors) * len(instruments), -1))
        return sums @ sums.T

    def _shocks(self, series: Array) -> Array:
        """The coefficients (k, sectors) on the shares. A second pass restores the lost digits."""
        shocks = np.zeros((len(series), len(self.whitener)))
        for _ in range(2):
            left = series - shocks @ self.exposure.T
            shocks += left @ self.exposure @ self.whitener @ self.whitener.T
        return shocks

    @property
    def pieces(self) -> float:
        """The sectors or their clusters, less what their unequal sizes lose."""
        sizes = self.groups.sums(self.roots @ abs(self.exposure))
        return float(sizes.sum() ** 2 / (sizes @ sizes))

    @property
    def concerns(self) -> list[str]:
        if (count := self.pieces) >= _FEW_SECTORS:
            return []
        return [
            f"Given their sizes, there are in effect only {count:.0f} independent sectors, so the "
            "standard error may be far too small. Report confidence_set(), which suffers less."
        ]

    def covered(self, exogenous: Exogenous) -> Array:
        controls, instruments, column = exogenous
        if len(instruments) > 1:
            raise InputError(
                f"ShiftShare is for one instrument, and there are {len(instruments)}: "
                f"{listing(instruments)}. Keep the one that is made from the shares."
            )
        suspects = range(len(controls), len(controls) + 1) if instruments else range(len(controls))
        unexplained = np.array([self._unexplained(column(k)) for k in suspects])
        is_shift_share = unexplained <= _MOST_UNEXPLAINED
        if not is_shift_share.any():
            names = instruments or controls
            raise InputError(
                f"{listing(names)} is not a combination of the shares, which leave at least "
                f"{min(unexplained.min(), 1):.0%} of the variance unexplained. Check that the rows "
                "of shares are in the order of the data, and that no sector is left out."
            )
        return np.append(np.zeros(len(controls), bool), True) if instruments else is_shift_share

    def _unexplained(self, values: Array) -> float:
        """The share of a variable's variance that the shares and a constant leave."""
        weights = self.roots**2
        centred = (values - np.average(values, weights=weights)) * self.roots
        if centred @ centred <= _CONSTANT_SQUARES * (weights @ values**2):
            return np.inf
        both = np.array([centred, self.roots])
        left, constant = both - self._shocks(both) @ self.exposure.T
        shares_add_up = constant @ constant <= _CONSTANT_SQUARES * weights.sum()
        if not shares_add_up:
            left -= (left @ constant) / (constant @ constant) * constant
        df = max(self.n - len(self.whitener) - 1, 1)
        return float((left @ left / df) / (centred @ centred / (self.n - 1)))
