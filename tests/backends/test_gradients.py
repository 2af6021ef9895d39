"""Gradients of `rsvd` and `rpca`, against those of the truncated `torch.linalg.svd`."""

import dataclasses

import numpy as np
import pytest
import torch

import rla
from tests import matrices
from tests.matrices import relative

K = 4
# What is left out is large enough that a rule which ignored it would be far off.
# No value is zero, where the full SVD's gradient is NaN.
VALUES = np.concat([[8.0, 6, 4.5, 3], 0.8 ** np.arange(76)])
SHAPES = {"tall": (130, 80), "wide": (80, 130)}
DTYPES = ["float32", "float64", "complex64", "complex128"]


def gapped(shape=SHAPES["tall"], dtype="float64", seed=0):
    return torch.from_numpy(matrices.with_spectrum(*shape, VALUES, dtype, seed))


def combination(output):
    """Return a fixed random combination of the entries."""
    kind = complex if output.is_complex() else float
    weights = matrices.gaussian(tuple(output.shape), np.random.default_rng(1), kind)
    return (output * torch.from_numpy(weights)).real.sum()


def gradients(outputs_of, A):
    A = A.clone().requires_grad_()
    found = {}
    for name, output in outputs_of(A).items():
        (gradient,) = torch.autograd.grad(combination(output), A, retain_graph=True)
        assert gradient.dtype == A.dtype
        found[name] = widened(gradient).resolve_conj().numpy()
    return found


def widened(A):
    return A.to(torch.promote_types(A.dtype, torch.float64))


def assert_same_gradients(ours, exact, A, tolerance=1e-3):
    found, expected = gradients(ours, A), gradients(exact, widened(A))
    errors = {name: relative(found[name], expected[name]) for name in found}
    assert all(error < tolerance for error in errors.values()), errors


def truncated_svd(A):
    U, S, Vh = torch.linalg.svd(A, full_matrices=False)
    U, S, Vh = U[..., :K], S[..., :K], Vh[..., :K, :]
    phases = Vh.take_along_dim(Vh.abs().argmax(-1, keepdim=True), -1).sgn()
    return U * phases.mT, S, Vh / phases


def exact_svd(A):
    U, S, Vh = truncated_svd(A)
    return {"U": U, "S": S, "Vh": Vh, "reconstruct": U * S[..., None, :] @ Vh}


def randomized_svd(A, k=K, **options):
    result = rla.rsvd(A, k, rng=0, **options)
    return {**result._asdict(), "reconstruct": result.reconstruct()}


def new_rows(A):
    return 2 * A[:7] + 0.1


def exact_pca(A, center=True, scale=True, whiten=False):
    mean, deviation = A.mean(0) if center else 0, A.std(0) if scale else 1
    X = (A - mean) / deviation
    U, S, Vh = truncated_svd(X)
    sdev = S / (len(A) - 1) ** 0.5
    W = Vh.mH / sdev if whiten else Vh.mH
    return {
        "rotation": Vh.mH,
        "x": X @ W,
        "eigvals": sdev**2,
        "loadings": Vh.mH * sdev,
        "explained_variance_ratio": S**2 / X.abs().square().sum(),
        "transform": (new_rows(A) - mean) / deviation @ W,
        "reconstruct": U * S @ Vh * deviation + mean,
    }


def randomized_pca(A, k=K, **options):
    pca = rla.rpca(A, k, rng=0, **options)
    names = ("rotation", "x", "eigvals", "loadings", "explained_variance_ratio")
    outputs = {name: getattr(pca, name) for name in names}
    return {**outputs, "transform": pca.transform(new_rows(A)), "reconstruct": pca.reconstruct()}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("dtype", DTYPES)
def test_rsvd_matches_the_full_svd(shape, dtype):
    assert_same_gradients(randomized_svd, exact_svd, gapped(SHAPES[shape], dtype))


@pytest.mark.parametrize(
    "options", [{"k": None, "tol": 0.15}, {"q": "auto"}, {"method": "subspace", "q": 3}], ids=str
)
def test_every_route_has_the_same_gradient(options):
    assert_same_gradients(lambda A: randomized_svd(A, **options), exact_svd, gapped())


@pytest.mark.parametrize("shape", [(9, K), (K, 9), (K, K)])
def test_rsvd_at_full_rank(shape):
    A = torch.from_numpy(matrices.with_spectrum(*shape, VALUES[:K], complex))
    assert_same_gradients(randomized_svd, exact_svd, A)


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_a_batch_matches_the_full_svd(dtype):
    A = torch.stack([gapped(dtype=dtype, seed=seed) for seed in range(4)]).unflatten(0, (2, 2))
    assert_same_gradients(randomized_svd, exact_svd, A)


def test_a_zero_member_does_not_spoil_the_gradient_of_a_batch():
    def first_member(A):
        batch = torch.stack([A, 0 * A])
        return {name: output[0] for name, output in randomized_svd(batch).items()}

    assert_same_gradients(first_member, exact_svd, gapped())


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_gradients_at_extreme_scales(scale):
    assert_same_gradients(randomized_svd, exact_svd, gapped(dtype="float32") * scale)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_gradients_on_a_steep_spectrum(dtype):
    ratio = 0.1 if dtype == "float32" else 1e-3
    values = np.concat([ratio ** np.arange(K), ratio**K * 0.9 ** np.arange(40 - K)])
    A = torch.from_numpy(matrices.with_spectrum(60, 40, values, dtype))
    assert_same_gradients(randomized_svd, exact_svd, A)


@pytest.mark.parametrize("half", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize(
    ("ours", "exact"), [(randomized_svd, exact_svd), (randomized_pca, exact_pca)]
)
def test_half_precision_is_right_to_its_own_rounding(half, ours, exact):
    def without_transform(A):  # Its rows would be rounded to half precision on the way in.
        return {name: output for name, output in ours(A).items() if name != "transform"}

    assert_same_gradients(without_transform, exact, gapped().to(half), torch.finfo(half).eps)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    "options", [{}, {"whiten": True}, {"scale": False}, {"center": False, "scale": False}], ids=str
)
def test_rpca_matches_the_full_svd(shape, dtype, options):
    A = gapped(SHAPES[shape], dtype) + options.get("center", True)
    assert_same_gradients(
        lambda A: randomized_pca(A, **options), lambda A: exact_pca(A, **options), A
    )


@pytest.mark.parametrize("options", [{"rand": False}, {"k": 0.96}], ids=str)
def test_every_route_of_rpca_has_the_same_gradient(options):
    assert_same_gradients(
        lambda A: randomized_pca(A, scale=False, **options),
        lambda A: exact_pca(A, scale=False),
        gapped(),
    )


def test_a_fit_without_gradient_passes_one_to_new_rows():
    pca = rla.rpca(gapped(), K, rng=0)
    rows = gapped(seed=1).requires_grad_()
    pca.transform(rows).sum().backward()
    assert relative(rows.grad.numpy(), (pca.rotation.sum(1) / pca.scale).expand(130, -1)) < 1e-12


def with_constant_columns():
    A = gapped().numpy()
    A[:, :2] = 0, 3
    return A


DEGENERATE = {
    "low rank": lambda: matrices.with_spectrum(60, 40, [2, 1]),
    "zero": lambda: np.zeros((60, 40)),
    "constant": lambda: np.ones((60, 40)),
    "constant columns": with_constant_columns,
    "repeated": lambda: matrices.with_spectrum(60, 40, [2, 2, 1, 1, 0.1]),
    "repeated across the cut": lambda: matrices.with_spectrum(60, 40, [2, 1, 1, 1, 1, 1]),
    "identity": lambda: np.eye(40),
}


@pytest.mark.parametrize("case", DEGENERATE)
@pytest.mark.parametrize("dtype", ["float32", "float64", "complex64"])
@pytest.mark.parametrize(
    "outputs_of",
    [randomized_svd, randomized_pca, lambda A: randomized_pca(A, whiten=True)],
    ids=["rsvd", "rpca", "whitened"],
)
def test_gradients_stay_finite(case, dtype, outputs_of):
    found = gradients(outputs_of, torch.from_numpy(DEGENERATE[case]().astype(dtype)))
    assert [name for name in found if not np.isfinite(found[name]).all()] == []


@pytest.mark.parametrize("values", [[2, 2, 1, 1, 0.5], [1, 1, 1, 1]], ids=str)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_what_does_not_depend_on_the_choice_of_vectors_is_right_at_repeated_values(values, dtype):
    def invariants(factors):
        U, S, Vh = factors
        return {"projector": U @ U.mT, "polar factor": U @ Vh, "sum": S.sum()}

    # The full SVD's own gradient is of no use here, so take a central difference.
    A = torch.from_numpy(matrices.with_spectrum(60, 40, values))
    step = 1e-6 * torch.from_numpy(matrices.gaussian((60, 40), np.random.default_rng(2)))
    ahead, behind = (invariants(truncated_svd(A + sign * step)) for sign in (1, -1))
    found = gradients(lambda A: invariants(rla.rsvd(A, K, rng=0)), A.to(getattr(torch, dtype)))
    for name, gradient in found.items():
        expected = float(combination(ahead[name] - behind[name])) / 2
        assert np.sum(gradient * step.numpy()) == pytest.approx(expected, rel=1e-3), name


@pytest.mark.parametrize("decompose", [rla.rsvd, rla.rpca])
def test_the_iteration_is_not_kept_for_the_backward_pass(decompose):
    def saved_shapes(q):
        shapes = []

        def note(tensor):
            shapes.append(tuple(tensor.shape))
            return tensor

        with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
            decompose(gapped().requires_grad_(), K, q=q, rng=0)
        return shapes

    shapes = saved_shapes(q=0)
    assert shapes == saved_shapes(q=6)
    assert {side for shape in shapes for side in shape} - {1} == {130, 80, K}


def test_changing_the_input_before_the_backward_pass_is_an_error():
    A = gapped().requires_grad_() * 1
    U = rla.rsvd(A, K, rng=0).U
    A += 1
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        U.sum().backward()


def flat_gradients(**options):
    A = torch.from_numpy(matrices.gaussian((512, 256), np.random.default_rng(0))).float()

    def exact(A):
        U, S, Vh = torch.linalg.svd(A, full_matrices=False)
        return {"": U[:, :16] * S[:16] @ Vh[:16]}

    found = gradients(lambda A: {"": rla.rsvd(A, 16, **options).reconstruct()}, A)
    return found[""], gradients(exact, A.double())[""]


@pytest.mark.parametrize("seed", range(3))
def test_the_default_converges_for_a_gradient(seed):
    assert relative(*flat_gradients(rng=seed)) < 0.01


@pytest.mark.parametrize("q", [0, 2, 4])
@pytest.mark.parametrize("seed", range(3))
def test_rough_factors_warn_and_their_gradient_stays_bounded(q, seed):
    with pytest.warns(rla.ConvergenceWarning, match="too rough"):
        found, exact = flat_gradients(q=q, method="subspace", rng=seed)
    assert np.linalg.norm(found) < 1.5 * np.linalg.norm(exact)


@pytest.mark.parametrize("derivative", ["jvp", "hessian"])
def test_a_derivative_of_the_gradient_is_never_a_silent_zero(derivative):
    A = gapped()[:6, :5]
    arguments = (A, A) if derivative == "jvp" else (A,)
    with pytest.raises(RuntimeError, match="differentiate twice"):
        getattr(torch.autograd.functional, derivative)(lambda A: rla.rsvd(A, 1).S.sum(), *arguments)


def test_a_second_derivative_is_refused():
    A = gapped().requires_grad_()
    loss = rla.rsvd(A, K, rng=0).S.square().sum()
    (gradient,) = torch.autograd.grad(loss, A, create_graph=True)
    with pytest.raises(RuntimeError, match="differentiate twice"):
        gradient.sum().backward()


WITHOUT_GRADIENT = {
    "rqb": lambda A: rla.rqb(A, K, rng=0),
    "rid": lambda A: rla.rid(A, K, rng=0),
    "rcur": lambda A: rla.rcur(A, K, rng=0),
    "reigh": lambda A: rla.reigh(A.T @ A, K, rng=0),
    "rrpca": lambda A: rla.rrpca(A, tol=0.1, rng=0),
    "complete": lambda A: rla.complete(A, K, tol=0.1, rng=0),
    "stream": lambda A: rla.StreamingSVD(K, center=True, rng=0).update(A).result(),
    "sparse rsvd": lambda A: rla.rsvd(A.to_sparse(), K, rng=0),
}


def tensors_of(result):
    fields = dataclasses.astuple(result) if dataclasses.is_dataclass(result) else result
    return [field for field in fields if isinstance(field, torch.Tensor)]


@pytest.mark.parametrize("name", WITHOUT_GRADIENT)
def test_other_functions_ignore_the_gradient(name):
    found = tensors_of(WITHOUT_GRADIENT[name](gapped().requires_grad_()))
    expected = tensors_of(WITHOUT_GRADIENT[name](gapped()))
    assert found
    assert not any(tensor.requires_grad for tensor in found)
    assert all(map(torch.equal, found, expected))


@pytest.mark.parametrize("decompose", [rla.rsvd, rla.rpca])
def test_the_error_of_a_differentiable_result_can_be_estimated(decompose):
    A = gapped().requires_grad_()
    result = decompose(A, K, rng=0)
    expected = relative(result.reconstruct().detach().numpy(), A.detach().numpy())
    assert rla.estimate_error(A, result, rng=0) == pytest.approx(expected, rel=0.1)
