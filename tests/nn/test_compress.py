"""Low-rank layers fitted to their inputs, and whole models of them."""

import copy
import io

import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.utils import prune
from torch.testing import assert_close

from rla.nn import LowRankLinear, compress, load_compressed, low_rank_linear
from tests.matrices import optimal_error, relative, with_spectrum


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        yield


def weights(model):
    return sum(p.numel() for p in model.parameters() if p.ndim == 2)


def test_a_flat_spectrum_is_converged():
    layer = nn.Linear(700, 600)
    U, S, Vh = np.linalg.svd(layer.weight.detach().double().numpy(), full_matrices=False)
    assert (
        relative(
            low_rank_linear(layer, 9, rng=0).weight.detach().numpy(), U[:, :9] * S[:9] @ Vh[:9]
        )
        < 0.01
    )


@pytest.mark.parametrize("shape", [(40, 90), (90, 40)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64])
def test_the_pair_is_the_best_for_its_inputs(shape, dtype):
    layer = nn.Linear(*shape, bias=False, dtype=dtype)
    X = torch.tensor(
        with_spectrum(600, shape[0], 0.8 ** np.arange(30), complex if dtype.is_complex else float)
    ).to(dtype)
    with torch.no_grad():
        Y = layer(X).numpy()
        pair, within = (
            low_rank_linear(layer, **o, inputs=X.reshape(20, 30, -1), rng=0)
            for o in ({"k": 5}, {"tol": 0.1})
        )
        values = np.linalg.svd(Y, compute_uv=False)
        assert relative(pair(X).numpy(), Y) == pytest.approx(optimal_error(values, 5), rel=1e-4)
        assert (
            relative(within(X).numpy(), Y)
            <= 0.1
            < optimal_error(values, within[0].out_features - 1)
        )


@pytest.mark.parametrize("shape", [(40, 90), (90, 40)])
@pytest.mark.parametrize("size", [0, 1])
def test_the_weight_decides_what_few_inputs_leave_open(shape, size):
    layer, X = nn.Linear(*shape), size * torch.randn(2, shape[0])
    layer.weight.data = torch.tensor(with_spectrum(*shape[::-1], np.ones(6), np.float32))
    assert_close(low_rank_linear(layer, 6, inputs=X, rng=0).weight, layer.weight, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        (torch.ones(3, 5), r"shape \(\.\.\., 30\)"),
        (np.ones((3, 30)), "numpy.ndarray"),
        (torch.ones(0, 30), "no rows"),
        (torch.full((3, 30), torch.nan), "NaN"),
    ],
)
def test_bad_inputs_are_named(inputs, message):
    with pytest.raises(ValueError, match=message):
        low_rank_linear(nn.Linear(30, 20), 2, inputs=inputs)


def test_a_pair_larger_than_its_layer_warns():
    with pytest.warns(UserWarning, match="at most 12"):
        low_rank_linear(nn.Linear(30, 20), 13)
    assert list(low_rank_linear(nn.Linear(30, 20), 12).state_dict()) == [
        "0.weight",
        "1.weight",
        "1.bias",
    ]


@pytest.mark.parametrize("codes", [torch.zeros(20, 30, dtype=torch.int8), torch.zeros(150, 1)])
def test_quantised_layers_are_refused(codes):
    # As bitsandbytes stores them: 8 bits in the weight's shape, or 4 bits packed in any dtype.
    layer = nn.Linear(30, 20)
    layer.weight = nn.Parameter(codes, requires_grad=False)
    layer.weight.quant_state = object()
    for call in (lambda: low_rank_linear(layer, 2), lambda: compress(nn.Sequential(layer), 0.5)):
        with pytest.raises(TypeError, match="Dequantise"):
            call()


def encoder_layer():
    return nn.TransformerEncoderLayer(32, 4, 64, dropout=0.1, batch_first=True)


@pytest.mark.parametrize("training", [False, True])
def test_parents_that_read_the_weight(training):
    block, x = encoder_layer().eval(), torch.randn(3, 7, 32)
    for parent, name in [(block, "linear1"), (block.self_attn, "out_proj")]:
        layer = getattr(parent, name)
        layer.weight.data = torch.tensor(with_spectrum(*layer.weight.shape, [2, 1], np.float32))
        expected = block(x)
        setattr(parent, name, low_rank_linear(layer, 2, rng=0))
        with torch.set_grad_enabled(training):
            assert_close(block(x), expected, atol=1e-5, rtol=1e-5)
    block(x).square().sum().backward()
    assert block.self_attn.out_proj[0].weight.grad.any()


@pytest.mark.filterwarnings("ignore:The PyTorch API of nested tensors")
@pytest.mark.parametrize("form", ["tensor", "tuple", "dict"])
def test_a_transformer_gains_from_calibration_and_is_left_as_it_was(form):
    model = nn.TransformerEncoder(encoder_layer(), 2)
    model.layers[0].eval()
    *seen, new = torch.randn(6, 16, 9, 3) @ torch.randn(3, 32)
    padding = torch.arange(9).expand(16, 9) > 6
    wrap = {
        "tensor": lambda x: x,
        "tuple": lambda x: (x, None, padding),
        "dict": lambda x: {"src": x, "src_key_padding_mask": padding},
    }[form]
    before, modes = copy.deepcopy(model.state_dict()), [m.training for m in model.modules()]
    plain, fitted = (compress(model, 0.4, batches=b, rng=0) for b in (None, map(wrap, seen)))
    assert_close(model.state_dict(), before, atol=0, rtol=0)
    assert [m.training for m in model.modules()] == modes
    assert not any(
        m._forward_hooks or m._forward_pre_hooks for m in [*model.modules(), *fitted.modules()]
    )
    assert not {p.data_ptr() for p in model.parameters()} & {
        p.data_ptr() for p in fitted.parameters()
    }
    assert sum(isinstance(m, LowRankLinear) for m in fitted.modules()) == 6
    with torch.no_grad():
        errors = [
            relative(m.eval()(new).numpy(), model.eval()(new).numpy()) for m in (plain, fitted)
        ]
    assert errors[1] < 0.6 * errors[0]


def test_calibration_keeps_a_trained_classifier_accurate():
    X, y = map(torch.tensor, load_digits(return_X_y=True))
    X = X.float() / 16
    model = nn.Sequential(
        nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU(), nn.Linear(128, 10)
    )
    optimiser = torch.optim.Adam(model.parameters(), 1e-3)
    for _ in range(200):
        optimiser.zero_grad()
        nn.functional.cross_entropy(model(X[:1400]), y[:1400]).backward()
        optimiser.step()
    plain, fitted = (
        compress(model, 0.2, batches=b, include=["0", "2"], rng=0)
        for b in (None, X[:1400].split(100))
    )
    assert 0.18 < weights(fitted[:4]) / weights(model[:4]) <= 0.2
    with torch.no_grad():
        full, *small = (m(X[1400:]) for m in (model, plain, fitted))
    errors = [relative(logits.numpy(), full.numpy()) for logits in small]
    assert errors[1] < 0.8 * errors[0]
    assert (small[1].argmax(1) == y[1400:]).float().mean() > 0.8


class Doubling(nn.Linear):
    def forward(self, x):
        return 2 * super().forward(x)


def test_tied_tiny_and_custom_layers_are_left_alone():
    twice = nn.Linear(20, 20)
    model = nn.Sequential(
        nn.Embedding(20, 20),
        nn.Linear(20, 20),
        twice,
        twice,
        Doubling(20, 20),
        nn.Linear(20, 20),
        nn.Linear(20, 1),
    )
    model[1].weight = model[0].weight
    small = compress(model, 0.5, rng=0)
    assert [i for i, m in enumerate(small) if isinstance(m, LowRankLinear)] == [5]
    assert small[1].weight is small[0].weight
    with pytest.warns(UserWarning, match="none is compressed"):
        assert weights(compress(small, 0.5)) == weights(small)


def test_what_cannot_be_done_is_said():
    model = nn.Sequential(nn.Linear(20, 20))
    with pytest.raises(ValueError, match=r"like 'fc\*'.*'0'"):
        compress(model, 0.5, include="fc*")
    with pytest.raises(ValueError, match="keep must be"):
        compress(model, 50)
    with pytest.warns(UserWarning, match="No batch reached '0'"):
        compress(model, 0.5, batches=[])
    with pytest.raises(TypeError, match="Drop labels"):
        compress(model, 0.5, batches=[(torch.ones(2, 20), torch.ones(2))])
    assert model.training
    assert not model[0]._forward_pre_hooks


@pytest.mark.parametrize("build", [encoder_layer, lambda: nn.Linear(32, 32).bfloat16()])
def test_a_saved_model_loads_into_a_fresh_one(build):
    small, file = compress(build(), 0.3, rng=0).eval(), io.BytesIO()
    torch.save(small.state_dict(), file)
    file.seek(0)
    restored = load_compressed(build(), torch.load(file, weights_only=True)).eval()
    x = torch.randn(2, 5, 32, dtype=next(small.parameters()).dtype)
    assert torch.equal(restored(x), small(x))


def test_a_state_dict_of_another_model_leaves_the_layers_in_place():
    model = nn.Sequential(nn.Linear(20, 20))
    with pytest.raises(RuntimeError, match="size mismatch"):
        load_compressed(model, compress(nn.Sequential(nn.Linear(30, 20)), 0.5).state_dict())
    assert type(model[0]) is nn.Linear


@pytest.mark.filterwarnings("ignore:.*torch.jit.*")
@pytest.mark.parametrize("bias", [True, False])
@pytest.mark.parametrize("convert", [torch.jit.script, torch.fx.symbolic_trace])
def test_a_pair_converts_as_a_plain_sequential_does(convert, bias):
    pair, x = low_rank_linear(nn.Linear(16, 12, bias=bias), 3, rng=0), torch.randn(5, 16)
    torch.testing.assert_close(convert(nn.Sequential(pair))(x), pair(x))


@pytest.mark.filterwarnings("ignore:.*torch.jit.*")
def test_a_scripted_parent_reads_the_weight_of_a_pair():
    layer = nn.TransformerEncoderLayer(16, 2, 32, batch_first=True).eval()
    small, x = compress(layer, 0.5, rng=0), torch.randn(2, 5, 16)
    torch.testing.assert_close(torch.jit.script(small)(x), small(x))


@pytest.mark.filterwarnings("ignore:.*weight_norm")
@pytest.mark.parametrize("calibrate", [False, True])
@pytest.mark.parametrize(
    "change",
    [
        lambda layer: prune.l1_unstructured(layer, "weight", 0.3),
        nn.utils.weight_norm,
        nn.utils.spectral_norm,
    ],
    ids=["prune", "weight_norm", "spectral_norm"],
)
def test_a_weight_that_a_hook_computes_is_fresh_after_loading(change, calibrate):
    trained, loaded = (nn.Sequential(change(nn.Linear(32, 32))).eval() for _ in range(2))
    loaded.load_state_dict(trained.state_dict())
    x = torch.eye(32)  # On these inputs the best pair is the weight's own truncation.
    small = compress(loaded, 0.5, batches=[x] if calibrate else None, rng=0)
    U, S, Vh = torch.linalg.svd((trained(x) - trained[0].bias).T.detach().double())
    assert_close(small[0].weight.double(), U[:, :8] * S[:8] @ Vh[:8], atol=5e-3, rtol=0)
    assert all(parameter.requires_grad for parameter in small.parameters())


def test_layers_with_a_hook_or_a_forward_of_their_own_are_left_alone():
    model = nn.Sequential(*(nn.Linear(16, 16) for _ in range(3)))
    model[0].register_forward_hook(lambda layer, x, y: 10 * y)
    model[1].forward = torch.relu
    small = compress(model, 0.5, include="*", rng=0)
    assert list(map(type, small)) == [nn.Linear, nn.Linear, LowRankLinear]


def test_a_model_compressed_in_inference_mode_can_be_trained():
    model = nn.Sequential(nn.Linear(16, 16), nn.LayerNorm(16))
    with torch.inference_mode():
        small = compress(model, 0.5, batches=[torch.randn(20, 16)], rng=0)
    small(torch.randn(3, 16)).sum().backward()
    assert all(parameter.grad is not None for parameter in small.parameters())
    with pytest.raises(ValueError, match="compressed already"):
        compress(small, 0.5)


def test_a_shared_pair_loads_as_one():
    layer = nn.Linear(16, 16)
    pair = low_rank_linear(layer, 4, rng=0)
    loaded = load_compressed(nn.Sequential(layer, layer), nn.Sequential(pair, pair).state_dict())
    assert loaded[0] is loaded[1]
    assert_close(loaded[1].weight, pair.weight)


@pytest.mark.filterwarnings("ignore:.*weight_norm")
def test_a_weight_normed_layer_that_is_left_alone_is_copied():
    model = nn.Sequential(nn.Linear(16, 16), nn.utils.weight_norm(nn.Linear(16, 16)))
    small, x = compress(model, 0.5, include="0", rng=0), torch.randn(5, 16)
    assert small[1].weight.data_ptr() != model[1].weight.data_ptr()
    assert_close(small[1](x), model[1](x))


@pytest.mark.parametrize("size", [1e-25, 1e20])
def test_the_size_of_the_inputs_does_not_matter(size):
    layer = nn.Linear(40, 40)
    x = torch.tensor(with_spectrum(200, 40, 0.5 ** np.arange(40), np.float32))
    found, expected = (low_rank_linear(layer, 3, inputs=x * c, rng=0).weight for c in (size, 1))
    assert_close(found, expected, atol=1e-4, rtol=0)
