"""What is particular to each container: masks, locks, memory, and advice that works."""

import re
import subprocess
import sys
from decimal import Decimal

import anndata
import h5py
import netCDF4
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import sparse
import xarray as xr
from numpy.testing import assert_allclose

import rla
from rla._inputs.earlier import start_vectors
from rla._inputs.opening import as_input
from tests import containers
from tests.containers import CONTAINERS, csr
from tests.matrices import relative, with_spectrum
from tests.operators.test_memory import peak_bytes

pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning")
A = with_spectrum(120, 40, [30, 20, 10])


def test_hdf5_while_the_caller_holds_its_lock(tmp_path):
    with h5py.File(containers.h5ad(csr(A), tmp_path), "a") as file:
        file["dense"] = A
    script = (
        "import sys, h5py, rla\n"
        "for name, d in h5py.File(sys.argv[1]).items():\n"
        "    if name in ('X', 'dense'): print(round(rla.rsvd(d, 3).S[0]))"
    )
    command = [sys.executable, "-c", script, tmp_path / "a.h5ad"]
    assert subprocess.run(command, capture_output=True, timeout=60).stdout.split() == [b"30"] * 2


class MaskedInside:
    def __init__(self, array):
        self._array = array

    def __array__(self, dtype=None, copy=None):
        return self._array


@pytest.mark.parametrize("kind", ["filled", "packed", "converted"])
def test_masks_and_packing_are_honoured(kind, tmp_path):
    incomplete = np.where(np.random.default_rng(0).random(A.shape) < 0.02, np.nan, A)
    packing = {"dtype": "i2", "scale_factor": 2e-4, "add_offset": 1.0} if kind == "packed" else {}
    given = netCDF4.Dataset(containers.netcdf(incomplete, tmp_path, _FillValue=-32000, **packing))[
        "a"
    ]
    if kind == "converted":
        given = MaskedInside(given[:])
    with pytest.raises(ValueError, match="masked"):
        rla.rsvd(given, 3)
    assert relative(rla.complete(given, 3, rng=0).reconstruct(), A) < 1e-3


def test_an_unknown_object_is_refused_before_it_is_read():
    class Endless:
        def __len__(self):
            return 10**9

        def __getitem__(self, index):
            pytest.fail("It was walked.")

    with pytest.raises(
        TypeError, match=r"tests\.inputs\.test_containers\.Endless.*shape, dtype and slicing"
    ):
        rla.rsvd(Endless(), 1)


@pytest.mark.parametrize("container", ["xarray-lazy", "netcdf", "hdf5-astype", "backed"])
def test_a_lazy_array_is_not_loaded(container, tmp_path):
    data = with_spectrum(20_000, 200, [3, 2, 1])
    given = CONTAINERS[container](data, tmp_path)
    peak, result = peak_bytes(lambda: rla.rsvd(given, 3, rng=0))
    assert_allclose(result.S, [3, 2, 1])
    assert peak < 0.6 * data.nbytes


@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_a_sparse_file_stays_sparse_and_on_disk(layout, tmp_path, capsys):
    S = scipy.sparse.random_array(
        (20_000, 300), density=0.4, format=layout, rng=0
    ) @ scipy.sparse.diags_array(1 / np.arange(1, 301))
    S = S.asformat(layout)
    given = containers.backed(S, tmp_path)
    rla.rpca(S[:100], 2, progress=True)  # Imports are not part of the measure.
    peak, pca = peak_bytes(lambda: rla.rpca(given, 2, scale=False, rng=0, progress=True))
    assert_allclose(pca.eigvals, np.linalg.eigvalsh(np.cov(S.toarray().T))[:-3:-1], rtol=1e-5)
    assert peak < 0.6 * 12 * S.nnz + 8 * 20_300 * 12 * 8 * (1 if layout == "csr" else 4)
    assert layout == "csc" or capsys.readouterr().err.rsplit("rla: ")[-1].startswith("2.00 passes")
    cur = rla.rcur(given, 5, rng=0)
    assert (S[:, cur.col_idx] != cur.C).nnz == (S[cur.row_idx, :] != cur.R).nnz == 0


def test_a_damaged_sparse_file_is_refused(tmp_path):
    with h5py.File(containers.h5ad(csr(A), tmp_path), "a") as file:
        file["X/indices"][5] = 10**8
        with pytest.raises(ValueError, match="indices must be <"):
            rla.rsvd(file["X"], 2)


def test_a_sparse_frame_stays_sparse():
    S = scipy.sparse.random_array((20_000, 1000), density=0.002, format="csc", rng=0)
    frame = pd.DataFrame(
        {j: pd.arrays.SparseArray(S[:, [j]].toarray()[:, 0], fill_value=0) for j in range(1000)}
    )
    frame[1000] = np.linspace(0, 1, 20_000)
    whole = scipy.sparse.hstack([S, frame[[1000]].to_numpy()])
    expected = rla.rsvd(whole.tocsc(), 3, rng=0).S
    peak, result = peak_bytes(lambda: rla.rsvd(frame, 3, rng=0))
    assert_allclose(result.S, expected)
    assert peak < 20 * 2**20


def test_pydata_chunks_in_dask():
    assert_allclose(rla.rsvd(containers.pydata_chunks(A), 3, rng=0).S, [30, 20, 10])


def cube():
    coordinates = {"lat": [30.0, 20, 10, 0], "lon": np.arange(10.0)}
    return xr.DataArray(A.reshape(120, 4, 10), coordinates, ("time", "lat", "lon"))


def advice(call, given, pattern):
    """Return what the line of code in the error makes of the input."""
    with pytest.raises((TypeError, ValueError)) as error:
        call(given)
    scope = {"A": given, "np": np, "pandas": pd, "anndata": anndata, "scipy": scipy}
    return eval(re.search(pattern, str(error.value))[1], scope)


def test_a_cube_is_told_how_to_stack_and_is_matched_by_coordinate():
    field = advice(rla.rpca, cube(), r"pass (.*)\.$")
    pca = rla.rpca(field, 3)
    assert pca.feature_names[1] == (30, 1)
    turned = cube().sortby("lat").stack(feature=("lat", "lon"))
    for given in (turned, turned.T):
        assert_allclose(pca.transform(given), pca.x, atol=1e-12)
    assert_allclose(pca.transform(turned[5]), pca.x[5:6], atol=1e-12)


@pytest.mark.parametrize("kind", [np.array, list, pd.Series, pl.Series, xr.DataArray, "hdf5"])
def test_the_advice_for_a_vector_works(kind, tmp_path):
    vector = containers.hdf5(np.array([3.0, 4]), tmp_path) if kind == "hdf5" else kind([3.0, 4])
    for pattern, shape in [
        (r"Use (.*) for one row", (1, 2)),
        (r"row, or (.*) for one column", (2, 1)),
    ]:
        mended = advice(lambda x: rla.rsvd(x, 1), vector, pattern)
        assert rla.rsvd(mended, 1).reconstruct().shape == shape


WRITERS = {
    "a.npy": lambda path: np.save(path, A),
    "a.npz": lambda path: scipy.sparse.save_npz(path, csr(A)),
    "a.h5ad": lambda path: containers.h5ad(csr(A), path.parent),
    "it's.CSV.gz": lambda path: containers.frame(A).to_csv(path, index=False),
    "a.parquet": lambda path: containers.frame(A).to_parquet(path),
}


@pytest.mark.parametrize("file", WRITERS)
def test_the_error_for_a_path_shows_how_to_open_it(file, tmp_path):
    WRITERS[file](tmp_path / file)
    opened = advice(rla.rpca, tmp_path / file, r"Pass (.*)\.$")
    assert_allclose(rla.rsvd(opened, 3, rng=0).S, [30, 20, 10])


def test_a_collection_is_told_to_pick_a_member(tmp_path):
    with pytest.raises(TypeError, match=r"one of its variables.*'a'"):
        rla.rpca(containers.labelled(A).to_dataset())
    with pytest.raises(TypeError, match=r"one of its members.*'X'"):
        rla.rpca(h5py.File(containers.h5ad(A, tmp_path)))


def test_a_series_is_one_row():
    frame = containers.frame(A)
    pca, row = rla.rpca(frame, 3), frame.assign(label="x").iloc[7]
    for given in (row, row[::-1], pd.Series(A[7]), pl.Series(A[7])):
        assert_allclose(pca.transform(given), pca.x[7:8], atol=1e-12)


def test_objects_are_numbers_only_if_all_are():
    frame = pd.DataFrame({"a": [Decimal(3), 0], "b": pd.Series([False, 4], dtype=object)})
    assert rla.rsvd(frame, 2).S.tolist() == [4, 3]
    with pytest.raises(TypeError, match="not numeric: 'c'"):
        rla.rsvd(frame.assign(c=[1, "2"]), 2)
    with pytest.raises(ValueError, match=r"missing values.*'c'"):
        rla.rsvd(frame.assign(c=[1, pd.NA]), 2)


def test_repeated_names_go_by_position_and_are_never_guessed():
    frame = pd.DataFrame(A[:, :3], columns=list("aab"))
    pca = rla.rpca(frame, 2)
    assert_allclose(pca.transform(frame), pca.x, atol=1e-12)
    with pytest.raises(ValueError, match="'a' more than once"):
        rla.rpca(frame.iloc[:, 1:], 2).transform(frame)


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, csr])
def test_empty_columns_are_named_as_such(form):
    data = np.ones((600, 200))
    data[:, 20:60] = np.nan
    with pytest.raises(ValueError, match=r"columns 20, 21, .* and 30 more are empty"):
        rla.rpca(form(data), 3)


@pytest.mark.parametrize("names", ["abc", ["a"], {"a", "b", "c"}, 3])
def test_bad_feature_names(names):
    with pytest.raises(ValueError, match="feature_names must list the 3 columns"):
        rla.rpca(A[:, :3], feature_names=names)


def test_the_summary_as_a_frame():
    pca = rla.rpca(A[:, :2], feature_names=["a", "b"])
    table = pca.summary().to_frame()
    assert_allclose(table.loc[["PC1", "PC2"], "variance"], pca.eigvals)
    assert set(table["top_features"]["PC1"]) == {"a", "b"}


@pytest.mark.parametrize("as_row", [False, True])
def test_a_centre_and_scale_from_xarray_are_matched_by_coordinate(as_row):
    values = np.random.default_rng(0).standard_normal((30, 3, 4)) + 5
    cube = xr.DataArray(values, {"time": range(30), "lat": [60, 30, 0], "lon": range(4)})
    field = cube.stack(cell=("lat", "lon"))
    center, scale = field.median("time"), np.cos(np.deg2rad(field.lat)) ** -0.5
    given = [x.sortby("lat").expand_dims("row" if as_row else {}) for x in (center, scale)]
    pca = rla.rpca(field, 2, center=given[0], scale=given[1], rng=0)
    expected = np.linalg.svdvals((field.values - center.values) / scale.values)[:2]
    np.testing.assert_allclose(pca.sdev * 29**0.5, expected, rtol=1e-6)


@pytest.mark.parametrize("index", [None, "id"])
def test_an_index_that_pandas_stored_in_arrow_is_no_feature(index):
    values = np.random.default_rng(0).standard_normal((30, 3))
    frame = pd.DataFrame(values, pd.Index(np.arange(30) ** 2, name=index), list("abc"))
    pca = rla.rpca(pa.Table.from_pandas(frame))
    assert pca.feature_names == tuple("abc")
    assert_allclose(pca.eigvals, np.linalg.eigvalsh(np.corrcoef(values.T))[::-1])


def test_a_repeated_name_does_not_stop_the_others_being_matched():
    frame = pd.DataFrame(np.random.default_rng(0).standard_normal((30, 4)), columns=list("aabc"))
    pca = rla.rpca(frame)
    assert_allclose(pca.transform(frame.iloc[:, [3, 0, 2, 1]]), pca.x, atol=1e-12)
    with pytest.raises(ValueError, match="lacks the columns 'a'"):
        pca.transform(frame.set_axis(list("axbc"), axis=1))


def test_a_sparse_array_inside_xarray_stays_sparse():
    A = np.diag([3.0, 1, 2])
    assert_allclose(rla.rsvd(xr.DataArray(sparse.COO(A)), 2, rng=0).S, [3, 2])


def test_what_holds_several_matrices_is_told_how_to_pick_one(tmp_path):
    np.savez(tmp_path / "a.npz", inside=np.eye(3))
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file, np.load(tmp_path / "a.npz") as archive:
        file.createVariable("inside", "f4")
        for holder in (file, archive):
            with pytest.raises(TypeError, match=r"A\[key\]: 'inside'"):
                rla.rpca(holder, 2)
    with pytest.raises(TypeError, match=r"pandas.DataFrame\(A\)"):
        rla.rpca(np.zeros(5, [("a", float), ("b", float)]), 1)
    with pytest.raises(ValueError, match=r"stack\(feature=\('y', 'x'\)\)"):
        rla.rpca(xr.DataArray(np.ones((2, 3, 4)), dims=("y", "x", "time")), 1)


def test_a_start_pairs_columns_that_share_a_name_in_order():
    frame = pd.DataFrame(np.random.default_rng(0).random((9, 3)), columns=list("aab"))
    earlier = rla.rpca(frame, 1, rng=0)
    start = start_vectors(as_input(frame.iloc[:, [2, 0, 1]]), earlier)
    np.testing.assert_allclose(start, earlier.rotation[[2, 0, 1]])
