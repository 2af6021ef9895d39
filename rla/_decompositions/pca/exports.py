"""A fitted PCA's exports to pandas, xarray and AnnData."""

import math
from typing import Any

import numpy as np

from rla._decompositions.pca.labels import library, on_host, require_anndata
from rla._support import checks
from rla._support.common import warn

_PARTS = ("x", "rotation", "loadings", "contributions", "cos2")
# If every scale is this close to 1, the columns were already standardized.
_NEARLY_ONE = 0.01


class Exports:
    """The methods of `PCAResult` that put the data's labels back on its arrays."""

    def to_frame(self: Any, part: str = "x") -> Any:
        """Return the scores or another array as a pandas data frame, with the data's labels.

        Parameters
        ----------
        part : {"x", "rotation", "loadings", "contributions", "cos2"}, default "x"
            The scores have a row for each row of the data, and the others one for each column.
            "contributions" is the percentage that each column contributes to a component. "cos2"
            is the proportion of a column's variance that each component explains.

        Examples
        --------
        >>> import pandas as pd, rla
        >>> table = pd.DataFrame({"height": [0, 2, 4], "weight": [0, 1, 2]})
        >>> rla.rpca(table, 1, scale=False).to_frame("contributions").round(1)
                 PC1
        height  80.0
        weight  20.0
        """
        self._require_one_fit("to_frame")
        pd, values = library("pandas", "to_frame"), self._part(part)
        index = self._row_names if part == "x" else self._labels.column_index()
        columns = [f"{self._prefix}{number + 1}" for number in range(values.shape[1])]
        return pd.DataFrame(values, index, columns)

    def _part(self: Any, part: str) -> np.ndarray:
        checks.choice("part", part, _PARTS)
        if part == "x" and self.x is None:
            raise ValueError(
                "This result has no scores, as it was made with retx=False or from Batches. Fit "
                "it again, or use transform(X)."
            )
        if part == "contributions":
            return 100 * np.abs(on_host(self.rotation)) ** 2
        if part == "cos2":
            loadings, m = on_host(self.loadings), self._n_rows
            deviations = on_host(self._spread) / on_host(self._scale) * math.sqrt(m / (m - 1))
            deviations = np.where(self._active_columns(), deviations, np.inf)
            return (np.abs(loadings / deviations[:, None]) ** 2).astype(loadings.real.dtype)
        return on_host(getattr(self, part))

    def to_xarray(self: Any) -> Any:
        """Return the arrays as an xarray Dataset, with a dimension "component" that counts from 1.

        The patterns lie on the data's own grid, with NaN in cells that were left out. An array
        whose name the grid has already, as `x` may be, gets the prefix ``pca_``.

        Examples
        --------
        >>> import numpy as np, rla, xarray as xr
        >>> cube = xr.DataArray(np.arange(24.0).reshape(4, 2, 3), dims=("time", "lat", "lon"))
        >>> rla.rpca(cube, 1, dim="time").to_xarray().rotation.dims
        ('component', 'lat', 'lon')
        """
        self._require_one_fit("to_xarray")
        by_column = {x: getattr(self, x) for x in ("rotation", "loadings", "center", "scale")}
        by_component = {
            x: getattr(self, x) for x in ("eigvals", "sdev", "explained_variance_ratio")
        }
        return self._labels.dataset(by_column, by_component, self.x, self.center)

    def to_anndata(self: Any, adata: Any) -> None:
        """Write ``obsm["X_pca"]``, ``varm["PCs"]`` and ``uns["pca"]``, where scanpy looks for them.

        Parameters
        ----------
        adata : AnnData
            All its cells must have been in the fit, and it must have every gene of the fit.
            Otherwise nothing is written. Both are matched by name, and other genes get zeros.

        Warns
        -----
        UserWarning
            If the fit scaled, weighted or whitened, since scanpy's ``ingest`` does none of that.

        Examples
        --------
        >>> import anndata, numpy as np, rla
        >>> cells = anndata.AnnData(np.array([[0.0, 7, 0], [2, 1, 0], [4, 3, 0]]))
        >>> rla.rpca(cells[:, ["0", "2"]], 1, scale=False).to_anndata(cells)
        >>> cells.varm["PCs"].T.round(6) + 0
        array([[1., 0., 0.]])
        """
        self._require_one_fit("to_anndata")
        require_anndata(adata)
        aligned = self._labels.aligned_with(adata, self._part("x"), self._part("rotation"))
        self._warn_if_ingest_differs()
        adata.obsm["X_pca"], adata.varm["PCs"] = aligned
        adata.uns["pca"] = {
            "variance": on_host(self.eigvals),
            # scanpy's axis labels would show the rounding of a float32.
            "variance_ratio": on_host(self.explained_variance_ratio).astype(float),
            "params": {
                "zero_center": bool(on_host(self.center).any()),
                "use_highly_variable": False,
            },
        }

    def _warn_if_ingest_differs(self: Any) -> None:
        if self.whiten or np.any(np.abs(on_host(self._scale) - 1) > _NEARLY_ONE):
            warn(
                'scanpy\'s ingest multiplies new cells by varm["PCs"] alone, so it would misplace '
                "them after a fit that scales, weights or whitens. Fit with scale=False, and with "
                "no column_weights or whiten. Or project new cells with transform.",
                UserWarning,
            )
