"""Trained models at half their linear weights: accuracy, size, FLOPs and latency."""

import copy
import io
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
import transformers
from torch.utils.flop_counter import FlopCounterMode

import rla
from benchmarks.harness import ms, once, race, table
from benchmarks.packages import UnavailableError
from benchmarks.real import synsets

KEEP, HELD_OUT, BATCH = 0.5, 512, 32


def _loaded(name: str, kind: Any, seen: int) -> tuple[Any, list[Any], list[Any]]:
    """Return a model, and batches of WordNet's definitions to fit it on and to judge it by."""
    try:
        model = kind.from_pretrained(name).eval()
        tokenizer = transformers.AutoTokenizer.from_pretrained(name)
    except OSError as error:
        raise UnavailableError(f"{name} could not be fetched from Hugging Face.") from error
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    texts = [sense.gloss.strip() for sense in synsets()]
    texts = [texts[i] for i in np.random.default_rng(1).permutation(len(texts))[: seen + HELD_OUT]]
    options = {"padding": True, "truncation": True, "max_length": 64, "return_tensors": "pt"}

    def batches(part: list[str]) -> list[Any]:
        part = sorted(part, key=len)
        return [tokenizer(part[i : i + BATCH], **options) for i in range(0, len(part), BATCH)]

    return model, batches(texts[HELD_OUT:]), batches(texts[:HELD_OUT])


def _cosine(model: Any, original: Any, batches: list[Any]) -> str:
    def embedded(m: Any) -> torch.Tensor:
        return torch.cat([(m(**b)[0] * b.attention_mask[..., None]).sum(1) for b in batches])

    return f"{torch.cosine_similarity(embedded(model), embedded(original)).mean():.3f}"


def _perplexity(model: Any, _: Any, batches: list[Any]) -> str:
    labels = [b.input_ids.masked_fill(b.attention_mask == 0, -100) for b in batches]
    losses = [model(**b, labels=y).loss for b, y in zip(batches, labels, strict=True)]
    return f"{np.exp(np.average(losses, weights=[(y[:, 1:] >= 0).sum() for y in labels])):.0f}"


def _rows(model: Any, others: dict[str, Any], new: list[Any], judge: Callable) -> Iterator[list]:
    models, batch = {"original": model} | others, new[len(new) // 2]
    runs = race({name: lambda m=m: m(**batch) and None for name, m in models.items()})
    for name, m in models.items():
        torch.save(m.state_dict(), file := io.BytesIO())
        with FlopCounterMode(display=False) as counter:
            m(**batch)
        counts = [f"{m.num_parameters() / 1e6:.1f}", f"{counter.get_total_flops() / 1e9:.1f}"]
        counts = ["", ""] if "int8" in name else counts  # Neither count sees packed weights.
        size = f"{file.tell() / 1e6:.0f}"
        yield [name, judge(m, model, new), *counts, size, ms(runs[name].seconds)]


def _compare(name: str, kind: Any, count: int, measure: str, judge: Callable) -> None:
    model, seen, new = _loaded(name, kind, count)
    fitted = once(lambda: rla.nn.compress(model, KEEP, batches=seen, rng=0))
    others = {"no batches": rla.nn.compress(model, KEEP, rng=0), "with batches": fitted.result}
    if judge is _cosine:  # PyTorch does not quantise GPT-2's layers.
        with warnings.catch_warnings(action="ignore"):
            others["int8"] = torch.ao.quantization.quantize_dynamic(
                copy.deepcopy(model), {torch.nn.Linear}
            )
    header = ["model", measure, "million parameters", "GFLOP", "MB", "ms"]
    with torch.no_grad():
        table(name.partition("/")[2], header, _rows(model, others, new, judge))
    print(f"\nCompressing with batches took {fitted.seconds:.0f} s.", flush=True)


def run() -> None:
    transformers.logging.disable_progress_bar()
    encoder, decoder = transformers.AutoModel, transformers.AutoModelForCausalLM
    _compare("sentence-transformers/all-MiniLM-L6-v2", encoder, 2048, "cosine", _cosine)
    _compare("distilbert/distilgpt2", decoder, 256, "perplexity", _perplexity)
