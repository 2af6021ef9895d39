"""Compression of real architectures: small ones built from configs, and a trained one."""

import copy
import io
import pickle

import pytest
import safetensors.torch
import torch
import transformers as tf
from sklearn.datasets import load_digits
from torch import nn
from torch.testing import assert_close
from torch.utils.flop_counter import FlopCounterMode

import rla
from rla.nn import LowRankLinear, compress, load_compressed, low_rank_linear

SIZES = {"hidden_size": 32, "intermediate_size": 64, "num_hidden_layers": 2}
SIZES |= {"num_attention_heads": 4}
TEXT = SIZES | {"vocab_size": 50, "max_position_embeddings": 32}
DECODER = TEXT | {"num_key_value_heads": 2}
T5 = {"d_model": 32, "d_ff": 64, "d_kv": 8, "num_layers": 2, "num_heads": 4, "vocab_size": 50}
GPT2 = {"n_embd": 32, "n_layer": 2, "n_head": 4, "vocab_size": 50, "n_positions": 32}
#: How to build each, and its output layer.
MODELS = {
    "bert": (lambda: tf.BertForSequenceClassification(tf.BertConfig(**TEXT)), "classifier"),
    "vit": (
        lambda: tf.ViTForImageClassification(tf.ViTConfig(**SIZES, image_size=8, patch_size=4)),
        "classifier",
    ),
    "gpt2": (lambda: tf.GPT2LMHeadModel(tf.GPT2Config(**GPT2)), "lm_head"),
    "t5": (lambda: tf.T5ForConditionalGeneration(tf.T5Config(**T5)), "lm_head"),
    "llama": (lambda: tf.LlamaForCausalLM(tf.LlamaConfig(**DECODER)), "lm_head"),
    "mixtral": (lambda: tf.MixtralForCausalLM(tf.MixtralConfig(**DECODER)), "lm_head"),
}
every_model = pytest.mark.parametrize("name", MODELS)
pytestmark = pytest.mark.filterwarnings("ignore:.*will shrink little.*mlp.gate")


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        yield


def build(name):
    return MODELS[name][0]().eval()


def batch(name, rows=24, length=8):
    if name == "vit":
        return {"pixel_values": torch.randn(rows, 3, 8, 8)}
    ids = torch.randint(3, 50, (rows, length))
    return {"input_ids": ids} | ({"decoder_input_ids": ids.flip(1)} if name == "t5" else {})


def relative(found, expected):
    return float((found - expected).norm() / expected.norm())


def flops(model, inputs):
    with FlopCounterMode(display=False) as counter:
        model(**inputs) if isinstance(inputs, dict) else model(inputs)
    return counter.get_total_flops()


@every_model
def test_a_model_shrinks_spares_its_head_and_says_so(name):
    model, seen, new = build(name), [batch(name) for _ in range(4)], batch(name)
    plain, fitted = (compress(model, 0.5, batches=b, rng=0) for b in (None, seen))
    with torch.no_grad():
        errors = [relative(m(**new).logits, model(**new).logits) for m in (plain, fitted)]
    assert errors[1] < 0.7 * errors[0]
    for small in (plain, fitted):
        report = small.compression
        pairs = {n: m for n, m in small.named_modules() if isinstance(m, LowRankLinear)}
        assert report.ranks == {n: pair[0].out_features for n, pair in pairs.items()}
        assert report.left_alone[MODELS[name][1]] == "an output layer"
        assert list(report.left_alone.values()).count("an output layer") == 1
        assert (report.parameters_before, report.parameters_after) == tuple(
            m.num_parameters() for m in (model, small)
        )
        assert all(n in str(report) for n in [*report.ranks, *report.left_alone])
        one = batch(name, 1, 2)
        assert flops(small, one) < (0.97 if name == "mixtral" else 0.7) * flops(model, one)
    whole = sum(model.get_submodule(layer).weight.numel() for layer in plain.compression.ranks)
    assert 0.5 <= (model.num_parameters() - fitted.num_parameters()) / whole < 0.51
    assert all(p.grad is None for p in model.parameters())
    assert pickle.loads(pickle.dumps(fitted.compression)) == fitted.compression


def test_stacked_experts_are_named_with_their_share():
    model = build("mixtral")
    stacked = sum(p.numel() for n, p in model.named_parameters() if ".mlp." in n)
    share = stacked / sum(p.numel() for p in model.parameters() if p.ndim > 1)
    with pytest.warns(UserWarning, match=f"{share:.0%} no linear layer"):
        compress(model, 0.5, rng=0)


def test_the_reported_errors_are_those_of_the_layers():
    model, x = nn.Sequential(nn.Linear(20, 40, bias=False)), torch.randn(400, 20) * torch.rand(20)
    for inputs, batches in [(torch.eye(20), None), (x, [x])]:
        small = compress(model, 0.5, batches=batches, rng=0)
        with torch.no_grad():
            error = relative(small(inputs), model(inputs))
        assert small.compression.errors["0"] == pytest.approx(error, rel=0.05)


@every_model
def test_a_saved_model_comes_back(name, tmp_path):
    small, inputs = compress(build(name), 0.5, batches=[batch(name)], rng=0), batch(name)
    small.save_pretrained(tmp_path, save_original_format=False)
    fresh = type(small)(tf.AutoConfig.from_pretrained(tmp_path))
    state = safetensors.torch.load_file(tmp_path / "model.safetensors")
    assert_close(load_compressed(fresh, state).eval()(**inputs).logits, small(**inputs).logits)
    if name == "gpt2":
        assert "lm_head.weight" not in state
        assert fresh.lm_head.weight is fresh.transformer.wte.weight


@pytest.mark.parametrize("name", ["bert", "gpt2", "t5", "llama"])
@pytest.mark.parametrize("masked_output", [False, True])
def test_padding_does_not_count(name, masked_output):
    model, inputs = build(name), batch(name, 60)
    model = model.base_model if masked_output and name != "t5" else model

    def padded(count):
        ids = torch.cat([inputs["input_ids"], torch.randint(50, (60, count))], 1)
        given = inputs | {
            "input_ids": ids,
            "attention_mask": torch.arange(8 + count).expand(60, -1) < 8,
        }
        if name == "t5" and masked_output:
            given["decoder_input_ids"] = torch.cat([inputs["decoder_input_ids"], ids[:, 8:]], 1)
            given["decoder_attention_mask"] = given["attention_mask"]
        return compress(model, 0.5, batches=[given], rng=0)

    short, long = padded(0), padded(9)
    assert short.compression.ranks == long.compression.ranks
    with torch.no_grad():
        assert relative(long(**inputs)[0], short(**inputs)[0]) < 1e-3


@pytest.mark.parametrize("name", ["bert", "gpt2"])
def test_lora_tunes_the_halves_of_the_pairs(name):
    import peft

    small, inputs = compress(build(name), 0.5, rng=0), batch(name)
    labels = inputs["input_ids"] if name == "gpt2" else inputs["input_ids"][:, 0] % 2
    halves = [f"{layer}.{half}" for layer in small.compression.ranks for half in "01"]
    tuned = peft.get_peft_model(small, peft.LoraConfig(r=4, target_modules=halves))
    optimiser, losses = torch.optim.Adam(tuned.parameters(), 0.02), []
    for _ in range(30):
        losses.append(tuned(**inputs, labels=labels).loss)
        optimiser.zero_grad()
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < losses[0] - 0.05
    expected, state = tuned(**inputs).logits, tuned.merge_and_unload().state_dict()
    assert_close(load_compressed(build(name), state)(**inputs).logits, expected, atol=1e-4, rtol=0)


def test_a_trained_classifier_keeps_its_head_and_its_accuracy():
    X, y = map(torch.tensor, load_digits(return_X_y=True))
    model = nn.Sequential(nn.Linear(64, 128), nn.ReLU(inplace=True), nn.Linear(128, 10))
    optimiser, X = torch.optim.Adam(model.parameters(), 1e-2), X.float() / 16
    for _ in range(150):
        optimiser.zero_grad()
        nn.functional.cross_entropy(model(X[:1400]), y[:1400]).backward()
        optimiser.step()

    def accuracy(m):
        return (m(X[1400:]).argmax(1) == y[1400:]).float().mean()

    model.requires_grad_(False)
    for batches in (None, X[:1400].split(200)):
        assert accuracy(compress(model, 0.5, batches=batches, rng=0)) > accuracy(model) - 0.015
    assert accuracy(compress(model, 0.5, include="*", rng=0)) < accuracy(model) - 0.1
    assert set(compress(model, 0.5, include="*", exclude="0", rng=0).compression.ranks) == {"2"}


def test_every_head_is_spared_wherever_it_is_defined():
    heads = {"first": nn.Linear(32, 5), "body": nn.Sequential(nn.Linear(32, 32), nn.Linear(32, 32))}
    heads |= {
        "second": nn.Sequential(nn.Linear(32, 16), nn.Linear(16, 3)),
        "last": nn.Linear(32, 32),
    }
    report = compress(nn.ModuleDict(heads), 0.5, exclude="body.1", rng=0).compression
    assert list(report.ranks) == ["body.0", "second.0"]
    assert report.left_alone["body.1"] == "excluded"


class Sum(nn.Module):
    def __init__(self, finish=lambda y: y):
        super().__init__()
        self.loud, self.quiet, self.finish = nn.Linear(40, 40), nn.Linear(40, 40), finish

    def forward(self, x):
        return self.finish(self.loud(x) + 1e-3 * self.quiet(x))


def test_the_budget_goes_to_the_layer_that_matters():
    x = [torch.randn(400, 40)]
    assert compress(Sum(), 0.3, batches=x, include="*").compression.ranks == {
        "loud": 11,
        "quiet": 1,
    }
    report = compress(Sum(), 0.6, batches=x, include="*").compression
    assert (report.ranks, report.left_alone) == ({"quiet": 4}, {"loud": "worth its weights"})


@pytest.mark.parametrize("finish", [lambda y: y.argmax(1), lambda y: y.numpy(), torch.sqrt])
def test_without_a_gradient_the_ranks_are_even(finish):
    with pytest.warns(UserWarning, match="No gradient"):
        small = compress(Sum(finish), 0.3, batches=[torch.randn(400, 40)], include="*")
    assert small.compression.ranks == {"loud": 6, "quiet": 6}


@pytest.mark.parametrize("dtype", [torch.complex64, torch.bfloat16, torch.float64])
@pytest.mark.parametrize("shape", [(20, 40), (40, 20)])
def test_with_one_layer_the_pair_is_the_best_for_its_outputs(dtype, shape):
    layer, x = nn.Linear(*shape, dtype=dtype), torch.randn(4000, shape[0]).to(dtype)
    x = x * (0.8 ** torch.arange(shape[0])).to(dtype)
    small = compress(layer, 0.5, batches=[x], rng=0)
    best = low_rank_linear(layer, small[0].out_features, inputs=x, rng=0)
    with torch.no_grad():
        assert (small(x) - layer(x)).norm() < 1.02 * (best(x) - layer(x)).norm()


class Product(torch.autograd.Function):
    @staticmethod
    def forward(context, x, weight):
        context.x = x
        return x @ weight.T

    @staticmethod
    def backward(context, gradient):
        return None, gradient.T @ context.x


class Reader(nn.Module):
    def __init__(self, use):
        super().__init__()
        self.wo, self.use = nn.Linear(30, 20, bias=False), use

    def forward(self, x):
        weight = self.wo.weight
        return self.use(x.to(weight.device, weight.dtype), weight)


class HookedReader(Reader, tf.modeling_layers.GradientCheckpointingLayer):
    pass


@pytest.mark.parametrize("kind", [Reader, HookedReader])
@pytest.mark.parametrize("use", [nn.functional.linear, lambda x, w: x @ w.T, Product.apply])
def test_a_parent_that_uses_the_weight_gets_its_values_and_gradient(kind, use):
    parent, x = compress(kind(use), 0.25, rng=0), torch.randn(5, 30)
    twin = copy.deepcopy(parent.wo)
    for module in (parent, twin):
        module(x).square().sum().backward()
    assert_close(parent(x), twin(x))
    assert_close(parent.wo[0].weight.grad, twin[0].weight.grad)
    assert type(nn.Parameter(parent.wo.weight)) is nn.Parameter


def test_a_parent_that_reads_only_the_dtype_multiplies_nothing():
    parent = compress(HookedReader(lambda x, w: x.reshape(-1, w.shape[1])), 0.25, rng=0)
    assert flops(parent, torch.randn(5, 30)) == 0


def t5_block():
    return build("t5").encoder.block[0].layer[1].DenseReluDense


@pytest.mark.parametrize(
    "restore",
    [
        lambda small: small,
        copy.deepcopy,
        lambda small: pickle.loads(pickle.dumps(small)),
        lambda small: load_compressed(t5_block(), small.state_dict()),
    ],
)
def test_t5_multiplies_only_by_the_factors(restore):
    small = restore(compress(t5_block(), 0.5, include="*", rng=0))
    assert flops(small, torch.randn(1, 32)) == 2 * sum(p.numel() for p in small.parameters())
    assert b"rla.nn._" not in pickle.dumps(small)


@pytest.mark.filterwarnings("ignore:.*torch.jit.*")
@pytest.mark.parametrize(
    "convert", [torch.jit.script, lambda m: torch.compile(m, backend="eager", fullgraph=True)]
)
def test_a_hooked_block_converts(convert):
    small, x = compress(t5_block(), 0.5, include="*", rng=0), torch.randn(5, 32)
    assert_close(convert(small)(x), small(x))


def test_the_weight_is_plain_outside_the_call_whatever_its_reader_is_named():
    small, dense = compress(t5_block(), 0.5, include="*", rng=0), nn.Linear(64, 32)
    with pytest.raises(RuntimeError):
        small(torch.zeros(1, 7))

    def forward():
        return small.wo.weight

    assert type(forward()) is torch.Tensor
    dense.weight.data = forward()
    torch.save(forward(), file := io.BytesIO())
    assert_close(torch.load(io.BytesIO(file.getvalue()), weights_only=True), dense.weight)


@pytest.mark.filterwarnings("ignore:The PyTorch API of nested tensors")
def test_a_later_layer_alone_may_be_compressed_under_nested_tensors():
    model = nn.TransformerEncoder(nn.TransformerEncoderLayer(32, 4, 64, batch_first=True), 2)
    small = compress(model, 0.5, include="layers.1.*", rng=0).eval()
    x, padding = torch.randn(3, 9, 32), torch.arange(9).expand(3, 9) > 6
    with torch.no_grad():
        found = small(x, src_key_padding_mask=padding)
    assert_close(found[:, :7], small(x[:, :7]), atol=1e-4, rtol=0)


@pytest.mark.parametrize("kind", ["Params4bit", "Int8Params"])
@pytest.mark.filterwarnings("ignore")
def test_quantised_parameters_are_refused(kind):
    options = {"requires_grad": False}
    weight = getattr(pytest.importorskip("bitsandbytes").nn, kind)(torch.randn(64, 64), **options)
    assert rla.rsvd(weight, 2).S.shape == (2,)  # It is quantised when it is first moved.
    with pytest.raises(TypeError, match="Dequantise"):
        rla.rsvd(weight.to("cpu"), 2)


@pytest.mark.parametrize("mark", ["quant_state", "SCB"])
def test_a_tensor_that_is_marked_as_bitsandbytes_marks_it_is_refused(mark):
    codes = torch.ones(8, 8, dtype=torch.int8)
    setattr(codes, mark, object())
    with pytest.raises(TypeError, match="Dequantise"):
        rla.rsvd(codes, 2)


def test_the_only_linear_layer_of_a_convolutional_net_is_its_head():
    model = nn.Sequential(nn.Conv2d(3, 64, 8), nn.Flatten(), nn.Linear(64, 10))
    with pytest.warns(UserWarning, match="none is compressed: 95% no linear layer"):
        assert type(compress(model, 0.5)[2]) is nn.Linear
