"""A PCA's arrays with their labels back on: as a data frame, a Dataset, or in an AnnData."""

import importlib
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from rla._inputs.cubes import Grid
from rla._support import checks
from rla._support.common import Array, listed, type_name
from rla.backends import backend_of

if TYPE_CHECKING:
    from rla._decompositions.pca.result import PCAResult

PARTS = ("x", "rotation", "loadings", "contributions", "cos2")


def library(name: str, user: str) -> Any:
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        raise ImportError(f"{user} needs {name}. Run `pip install {name}`.") from error


def on_host(values: Array) -> np.ndarray:
    backend = backend_of(values)
    return np.array(backend.to_host(backend.detach(values)))


def part_of(pca: "PCAResult", part: str) -> np.ndarray:
    checks.choice("part", part, PARTS)
    if part == "x" and pca.x is None:
        raise ValueError("This result has no scores, as it was made with retx=False. Fit it again.")
    if part == "contributions":
        return 100 * np.abs(on_host(pca.rotation)) ** 2
    if part == "cos2":
        loadings, m = on_host(pca.loadings), pca._n_rows
        deviations = on_host(pca._spread) / on_host(pca._scale) * math.sqrt(m / (m - 1))
        shares = np.abs(loadings / np.where(counting(pca), deviations, np.inf)[:, None]) ** 2
        return shares.astype(loadings.real.dtype)
    return on_host(getattr(pca, part))


def counting(pca: "PCAResult") -> np.ndarray:
    """Tell which columns vary, and have any weight."""
    return on_host(pca._spread * pca._counts) > 0


def as_frame(pca: "PCAResult", part: str) -> Any:
    pd, values = library("pandas", "to_frame"), part_of(pca, part)
    columns = [f"{pca._prefix}{number + 1}" for number in range(values.shape[1])]
    return pd.DataFrame(values, pca._row_names if part == "x" else column_index(pca), columns)


def column_index(pca: "PCAResult") -> Any:
    pd = library("pandas", "A labelled result")
    if pca._grid is None:
        return None if pca.feature_names is None else pd.Index(pca.feature_names)
    grid = Grid(*pca._grid)
    axes = [
        pd.RangeIndex(size, name=dim) if grid.labels(dim) is None else grid.labels(dim)
        for dim, size in grid.sizes.items()
    ]
    whole = axes[0] if len(axes) == 1 else pd.MultiIndex.from_product(axes, names=list(grid.sizes))
    return whole if grid.cells is None else whole[grid.cells]


def as_dataset(pca: "PCAResult", by_column: tuple[str, ...], by_component: tuple[str, ...]) -> Any:
    xr, (n, k) = library("xarray", "to_xarray"), pca.rotation.shape
    grid = _plain_grid(pca) if pca._grid is None else Grid(*pca._grid)
    if "component" in (taken := {grid.dim, *grid.sizes, *grid.coordinates}):
        raise ValueError("The data has a 'component' of its own. Rename that, and fit it again.")
    observed = np.isfinite(on_host(pca.center))
    cells = (np.arange(n) if grid.cells is None else grid.cells)[observed]

    def on_grid(name: str) -> tuple[Any, np.ndarray]:
        values = on_host(getattr(pca, name))[observed].T
        whole = np.full((*values.shape[:-1], math.prod(grid.sizes.values())), np.nan, values.dtype)
        whole[..., cells] = values
        dims = ("component",) * (values.ndim - 1) + tuple(grid.sizes)
        return dims, whole.reshape(*values.shape[:-1], *grid.sizes.values())

    arrays = {name: on_grid(name) for name in by_column}
    arrays |= {name: ("component", on_host(getattr(pca, name))) for name in by_component}
    if pca.x is not None:
        arrays["x"] = (grid.dim, "component"), on_host(pca.x)
    # A grid often has an x of its own.
    arrays = {f"pca_{name}" if name in taken else name: x for name, x in arrays.items()}
    found = xr.Dataset(arrays, {"component": np.arange(1, k + 1)})
    for name, (dims, values, attributes) in grid.coordinates.items():
        is_stacked = getattr(values, "nlevels", 1) > 1
        found = found.assign_coords(
            xr.Coordinates.from_pandas_multiindex(values, name)
            if is_stacked
            else {name: (dims, values, attributes)}
        )
    return found


def _plain_grid(pca: "PCAResult") -> Grid:
    indexes = {"sample": pca._row_names, "feature": column_index(pca)}
    coordinates: Any = {dim: ((dim,), x, {}) for dim, x in indexes.items() if x is not None}
    return Grid("sample", {"feature": pca.rotation.shape[0]}, coordinates, None)


def write_anndata(pca: "PCAResult", adata: Any) -> None:
    if not all(hasattr(type(adata), name) for name in ("obs_names", "var_names", "obsm", "varm")):
        raise TypeError(f"adata must be an AnnData, but got a {type_name(adata)}.")
    scores, rotation = part_of(pca, "x"), part_of(pca, "rotation")
    rows = _places(adata.obs_names, pca._row_names, "The fit lacks adata's cells", len(scores))
    columns = _places(
        pca.feature_names, adata.var_names, "adata lacks the fit's genes", len(rotation)
    )
    directions = np.zeros((adata.n_vars, rotation.shape[1]), rotation.dtype)
    directions[columns] = rotation
    adata.obsm["X_pca"], adata.varm["PCs"] = scores[rows], directions
    adata.uns["pca"] = {
        "variance": on_host(pca.eigvals),
        # scanpy's axis labels would show the rounding of a float32.
        "variance_ratio": on_host(pca.explained_variance_ratio).astype(float),
        "params": {"zero_center": bool(on_host(pca.center).any()), "use_highly_variable": False},
    }


def _places(wanted: Any, among: Any, problem: str, fitted: int) -> Any:
    """Return where names are among others. A fit with no names goes by position."""
    if wanted is None or among is None:
        if (count := len(among if wanted is None else wanted)) != fitted:
            raise ValueError(
                f"The fit has {fitted} unnamed rows or columns where adata has {count}. Fit the "
                "AnnData itself, or a slice of it."
            )
        return slice(None)
    wanted, among = (
        library("pandas", "to_anndata").Index(list(map(str, x))) for x in (wanted, among)
    )
    if wanted.equals(among):
        return slice(None)
    if not (wanted.is_unique and among.is_unique):
        raise ValueError(
            "Some names repeat, so they cannot be matched. Make them unique, and fit again."
        )
    if absent := wanted[~wanted.isin(among)].tolist():
        raise ValueError(f"{problem} {listed(absent)}. Pass the AnnData that was fitted.")
    return among.get_indexer(wanted)
