"""Randomized principal component analysis."""

import dataclasses
import functools
from collections.abc import Hashable, Iterable
from typing import Any, Literal

from rla._decompositions.covariance.axes import Axes, principal_axes
from rla._decompositions.covariance.rounding import warn_of_nearly_constant_columns
from rla._decompositions.missing.imputation import components_at_rank, imputed_with_noise
from rla._decompositions.missing.iterative_pca import shrinkage
from rla._decompositions.missing.table import Components, IncompleteTable
from rla._decompositions.pca.arguments import (
    Preprocessing,
    checked_components,
    flattened,
    refuse_on_a_batch,
    with_labels,
)
from rla._decompositions.pca.batches import pca_of_batches
from rla._decompositions.pca.gradient import with_gradient
from rla._decompositions.pca.result import PCAResult, summarize
from rla._decompositions.rank.rank import components_to_keep
from rla._decompositions.results import in_c_order
from rla._decompositions.svd.svd import Method
from rla._engine.settings import Settings, fastest_sdist
from rla._engine.svd import Left
from rla._inputs.batches import Batches
from rla._inputs.cubes import Grid, is_cube
from rla._inputs.missing import has_missing
from rla._inputs.opening import Input, opened
from rla._linalg.basics import canonical_signs
from rla._operators.base import Operator
from rla._operators.dense import Dense
from rla._support import checks
from rla._support.common import Array
from rla.backends import backend_of


@in_c_order
def rpca(
    A: Any,
    k: int | float | Literal["auto"] | None = None,
    *,
    dim: Hashable | None = None,
    center: bool | Array = True,
    scale: bool | Array = True,
    whiten: bool = False,
    retx: bool = True,
    p: int = 10,
    q: int | Literal["auto"] = "auto",
    method: Method = "auto",
    rand: bool = True,
    weights: Any = None,
    column_weights: Any = None,
    missing: Literal["raise", "impute", "project"] = "raise",
    feature_names: Iterable[Hashable] | None = None,
    init: Any = None,
    rng: Any = None,
    progress: bool = False,
) -> PCAResult:
    """Find the leading principal components, without making a centred copy of the data.

    Unlike scikit-learn's `PCA` and ``torch.pca_lowrank``, this scales each column to unit variance
    by default. Pass ``scale=False`` to match them, as you usually should for pixels or embeddings.

    Parameters
    ----------
    A : matrix of shape (..., m, n)
        One observation in each row: anything that `rsvd` takes. Sparse data stays sparse, and the
        column names of a frame, an AnnData or a DataArray are kept. Each matrix of a dense batch
        is fitted separately. A batch needs an integer k or None, and no missing values.
    k : int, float, "auto" or None, optional
        The number of components. A float between 0 and 1 keeps the minimum number that explain
        that proportion of the variance. "auto" keeps as many as `estimate_rank` finds, and at
        least one. None keeps all of them.
    dim : name, optional
        The dimension of the samples, in a DataArray of any number of dimensions. Each cell of the
        other dimensions is a column, unless it is missing in every sample. `center`, `scale` and
        `column_weights` may then be DataArrays.
    center : bool or vector of length n, default True
        Subtract the column means, or this vector. A batch may have one for each matrix.
    scale : bool or vector of length n, default True
        Divide by the columns' sample standard deviations, or by this positive vector.
        A column that is constant, up to rounding error, is not scaled up.
    whiten : bool, default False
        Give the scores unit variance. They are zero if their variance is only rounding error.
    retx : bool, default True
        Keep the scores of A as ``x``. No scores are kept for `Batches`.
    q : int or "auto", default "auto"
        "auto" iterates until every variance has a relative error of at most 1e-3 and the directions
        have converged. An integer limits the power iterations, for a faster approximation.
    p, method, init, rng, progress
        As in `rsvd`.
    rand : bool, default True
        If False, use a deterministic SVD, which needs sparse data in dense form.
    weights : vector of length m, optional
        A weight of at least 0 for each row. The mean and covariance are those of
        ``numpy.cov(aweights=weights)``, so only their ratios matter.
    column_weights : vector of length n, optional
        A factor of at least 0 for each column's variance after any scaling, such as a cell's area.
    missing : {"raise", "impute", "project"}, default "raise"
        "impute" treats NaN and masked entries as missing values, and works on a dense copy.
        `transform` then takes incomplete rows, and `reconstruct` imputes them. Rows and columns
        with nothing observed are left out, with a warning. No gradient flows back through such a
        fit. "project" is the same fit with scores by least squares, which are noisier but unbiased:
        under "impute", a row that is mostly missing is shrunk towards the origin. "project" needs
        many more than k observed entries in each row, and warns of scores that are far too large.
    feature_names : sequence of length n, optional
        Names for the columns of input that has none.

    Returns
    -------
    PCAResult
        In the library, device and precision of A. Gradients flow back to a dense tensor.

    Notes
    -----
    With ``Z = (A − center) / scale`` and its randomized SVD ``Z ≈ U S Vᴴ``, the directions are V,
    the scores ``U S`` and the variances ``S² / (m − 1)``.

    If there are more columns than rows, the scores of new rows are systematically smaller than
    those of the fitted rows (Lee, Zou and Wright 2010). To compare the two, fit all the rows
    together, or compare the new rows with reference rows that were also left out of the fit.

    With missing values, the covariance is estimated by EM for a Gaussian. Where that would be
    expensive or overfit, as on a wide table, the method is regularised iterative PCA. Either
    imputes from components that are shrunk by ``1 − σ² / eigvals``, with σ² the noise variance.

    References
    ----------
    Erichson, Voronin, Brunton and Kutz (2019). Randomized matrix decompositions using R. Journal of
    Statistical Software 89(11).

    Dempster, Laird and Rubin (1977). Maximum likelihood from incomplete data via the EM algorithm.
    Journal of the Royal Statistical Society B 39.

    Josse and Husson (2012). Handling missing values in exploratory multivariate data analysis
    methods. Journal de la SFdS 153(2).

    Lee, Zou and Wright (2010). Convergence and prediction of principal component scores in
    high-dimensional settings. Annals of Statistics 38.

    Examples
    --------
    >>> import rla
    >>> data = [[6, 4, 2], [6, 0, 0], [0, 4, 0], [0, 0, 2]]
    >>> pca = rla.rpca(data, 2, scale=False)
    >>> pca.eigvals.round(3)
    array([12.   ,  5.333])
    >>> pca.transform([[5, 1, 1]]).round(3)
    array([[ 2., -1.]])
    >>> rla.rpca(data, 0.6, scale=False).x.shape
    (4, 1)
    >>> rla.rpca([data, data, data], 2).x.shape
    (3, 4, 2)
    """
    checks.flags(whiten=whiten, retx=retx, rand=rand)
    checks.choice("missing", missing, ("raise", "impute", "project"))
    grid = Grid.of(A, dim)
    if isinstance(A, Batches):
        columns = center, scale, column_weights, weights
        options = {"p": p, "q": q, "method": method, "init": init, "rng": rng, "rand": rand}
        return pca_of_batches(A, k, columns, whiten, missing, feature_names, progress, **options)
    labels_of_cells = grid and functools.partial(grid.labels_of, A)
    A, center, scale, column_weights = flattened(
        grid, A, center=center, scale=scale, column_weights=column_weights
    )
    kinds: dict[str, Any] = {"batches": not is_cube(A), "allow_missing": missing != "raise"}
    with opened(A, progress=progress, labels=labels_of_cells, **kinds) as given:
        refuse_on_a_batch(given.matrix, k, missing)
        M, is_auto = given.matrix, isinstance(k, str) and k == "auto"
        k = checked_components(None if is_auto else k, M.shape)
        given = with_labels(given, grid, feature_names)
        settings = Settings.checked(M, p, q, rng, method, fastest_sdist(q)).for_input(given, init)
        preprocessing = Preprocessing.checked(given, center, scale, column_weights, weights)
        centered = preprocessing.center is not False

        if missing != "raise" and has_missing(M):
            # Standardize by the observed entries, and fit them by EM or iterative PCA.
            table = IncompleteTable(given, *preprocessing)
            if is_auto:
                imputed = functools.partial(imputed_with_noise, table, settings)
                k = components_to_keep(Input(Dense(table.Z)), centered, settings, imputed)
            found = components_at_rank(table, k, settings, exact=not rand or k == min(M.shape))
            pca = summarize_incomplete(given, table, found, whiten)
        else:
            # Standardize the columns without a copy, and take the SVD U S Vᴴ.
            k = components_to_keep(given, centered, settings) if is_auto else k
            axes = _standardized_svd(given, k, preprocessing, settings if rand else None, retx)
            # The directions are V, the scores U S, and the variances S² / (m − 1).
            pca = _summarize_complete(given, axes, preprocessing, whiten, retx)
            if missing == "impute":  # New rows may still have missing values.
                pca = dataclasses.replace(pca, _shrinkage=shrinkage(axes, 1.0))

        if missing == "project":
            pca = _without_shrinkage(pca, M)
        if preprocessing.scales_to_unit_variance:
            warn_of_nearly_constant_columns(given, pca._center, pca._spread)
        x = pca._scores_of(given) if retx and pca.x is None else pca.x
        labels = {"_row_names": given.row_names, "_grid": grid and tuple(grid)}
        return dataclasses.replace(pca, x=x, _roots=preprocessing.roots, **labels)


def plain_pca(given: Input, k: Any, scale: bool, weights: Array | None, rng: Any) -> PCAResult:
    """Return the converged PCA of an opened matrix, with its scores."""
    M, preprocessing = given.matrix, Preprocessing(True, scale, weights)
    is_auto = isinstance(k, str) and k == "auto"
    settings = Settings.checked(M, 10, "auto", rng, sdist=fastest_sdist("auto"))
    k = checked_components(None if is_auto else k, M.shape)
    k = components_to_keep(given, True, settings) if is_auto else k
    axes = _standardized_svd(given, k, preprocessing, settings, retx=True)
    return _summarize_complete(given, axes, preprocessing, whiten=False, retx=True)


def _standardized_svd(
    given: Input,
    k: int | float,
    preprocessing: Preprocessing,
    settings: Settings | None,
    retx: bool,
) -> Axes:
    """Return the leading triplets. Without settings, or at full rank, the SVD is deterministic."""
    M, (center, scale, weights) = given.matrix, preprocessing
    settings, tracked = None if k == min(M.shape) else settings, given.tracked is not None
    left: Left = "scores" if tracked or (retx and weights is None) else "none"
    axes = principal_axes(M, k, center, scale, settings, left, weights)
    if not tracked:
        return axes
    return with_gradient(given, preprocessing, axes, settings is None or settings.until_converged)


def _summarize_complete(
    given: Input, axes: Axes, preprocessing: Preprocessing, whiten: bool, retx: bool
) -> PCAResult:
    M, (_, columns, (U, S, V), n_rows) = given.matrix, axes
    rotation, phases = canonical_signs(V)
    if not retx:
        scores = None
    elif given.tracked is not None:
        scores = M.backend.cast(columns.apply(given.tracked), M.dtype) @ rotation
    elif preprocessing.weights is not None:  # U is that of the weighted rows.
        scores = columns.applied_to(M) @ rotation
    else:
        scores = backend_of(U).multiply_in_place(U, S[..., None, :] * phases)
    return summarize(S, rotation, scores, columns, n_rows, whiten, given)


def summarize_incomplete(
    given: Input, table: IncompleteTable, found: Components, whiten: bool
) -> PCAResult:
    """Return the PCA of data with missing values, without scores."""
    rotation, columns, center = table.on_all_columns(found)
    pca = summarize(found.S, rotation, None, columns, found.n_rows, whiten, given)
    return dataclasses.replace(pca, _center=center, _shrinkage=found.shrinkage, _had_gaps=True)


def _without_shrinkage(pca: PCAResult, M: Operator) -> PCAResult:
    """Return a PCA that scores a row by least squares on its observed entries."""
    # Just under 1, so that a score which those entries leave undetermined is zero.
    nearly_one = M.backend.xp.full_like(pca.sdev, 1 - M.backend.eps(M.dtype) ** (2 / 3))
    return dataclasses.replace(pca, _shrinkage=nearly_one)
