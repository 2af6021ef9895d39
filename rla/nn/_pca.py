"""PCA as a PyTorch module."""

import math
import operator
from collections.abc import Iterable
from typing import Any, ClassVar, Literal, Self

import numpy as np
import torch
from torch import Tensor, nn

from rla._decompositions.pca.result import PCAResult
from rla._decompositions.svd.streaming import StreamingSVD
from rla._inputs.batches import Batches
from rla._support import checks
from rla.nn._features import Rows, as_tuple, checked_dim, checked_sizes
from rla.nn._folding import Folded, Snapshot, can_fold, folded
from rla.nn._layout import as_rows, from_rows
from rla.nn._linear import linear_of
from rla.nn._maps import Buffers, Whitening, project, restore
from rla.nn._sources import fit_of, require_square
from rla.nn._state import FitInBuffers, migrate, shapes

# torch.fx records each as one call, so their tests of shapes run with the real input.
torch.fx.wrap("project")
torch.fx.wrap("restore")

_DEFAULTS = {"eps": 0.0, "in_features": None, "dim": None, "center": True}
_FIT: Any = operator.itemgetter("mean", "scale", "components", "sdev")


class PCA(FitInBuffers):
    """Project features on their k principal components, and optionally whiten them.

    The fit is held in buffers, so it is saved and moved with a model, and no optimiser changes it.

    Parameters
    ----------
    k : int or float, optional
        The number of components. A float between 0 and 1 keeps the fewest components that explain
        that fraction of the variance, so the fit decides the output's width. None keeps all.
    whiten : bool or "zca", default False
        True scales the k scores to unit variance (PCA whitening). "zca" also rotates them back to
        the original features (ZCA whitening), so that the output has the input's shape.
    p, q : optional
        As in `rla.rpca`. They apply to a fit on one tensor, or on `rla.Batches`.
    eps : float, default 0
        Added to each variance before whitening. Without it, a direction in which the fitted
        data hardly varies can give very large outputs on new data. It has the units of a variance.
    rng : optional
        As in `rla.rsvd`.
    in_features : int or tuple of int, optional
        The number n of features, or the lengths of their axes. The buffers then have their final
        shapes and dtype before any fit. `DistributedDataParallel`, ``from_pretrained`` and other
        loaders that copy into existing buffers need that.
    dim : int or tuple of int, optional
        The axis of the features, or several consecutive ones: 1 for the channels of NCHW, and
        ``(1, 2, 3)`` for whole images. The k scores take their place. The default is the last axis.
    center : bool, default True
        Subtract the mean of each feature. Unlike `rla.rpca`, the layer does not divide the features
        by their standard deviations. If False, variances are second moments about zero.

    Attributes
    ----------
    mean, scale : tensors of shape (n,)
        What is subtracted from each feature, and what it is then divided by. The scale is 1 unless
        the layer was fitted from a `rla.PCAResult` that scaled its columns.
    components : tensor of shape (k, n)
        The principal directions, as orthonormal rows.
    sdev : tensor of shape (k,)
        The standard deviation along each component. Without `eps`, it is zero for a component
        whose variance is only rounding error, and so are that component's whitened scores.
    explained_variance_ratio : tensor of shape (k,)
        Each component's variance as a fraction of the total. It is NaN in a fit that was saved by
        release 0.3 or earlier.

    Notes
    -----
    With Λ the variances and V the directions as columns, whitening is ``(Λ + eps)^(−1/2) Vᴴ``, and
    ZCA is V times that (Bell and Sejnowski 1997).

    Examples
    --------
    >>> import torch, rla
    >>> data = torch.tensor([[0.0, 1], [2, 1], [4, 1]])
    >>> pca = rla.nn.PCA(1, whiten=True).fit(data)
    >>> pca(torch.tensor([8.0, 1]))
    tensor([3.])
    >>> pca.inverse(torch.tensor([3.0]))
    tensor([8., 1.])
    >>> maps = torch.randn(10, 64, 7, 7)
    >>> rla.nn.PCA(3, dim=1).fit(maps)(maps).shape
    torch.Size([10, 3, 7, 7])
    """

    __jit_ignored_attributes__: ClassVar[list[str]] = ["rng", "_snapshot"]

    def __init__(
        self,
        k: int | float | None = None,
        *,
        whiten: bool | Literal["zca"] = False,
        p: int = 10,
        q: int | Literal["auto"] = "auto",
        eps: float = 0.0,
        rng: Any = None,
        in_features: int | tuple[int, ...] | None = None,
        dim: int | tuple[int, ...] | None = None,
        center: bool = True,
    ) -> None:
        dim = checked_dim(dim)
        axes = list(as_tuple(-1 if dim is None else dim))
        in_features = checked_sizes(in_features, len(axes))
        super().__init__(_checked_k(k, math.prod(as_tuple(in_features or 0))), in_features, axes)
        checks.choice("whiten", whiten, (False, True, "zca"))
        checks.flags(center=center)
        self.whiten: bool | str = whiten if whiten == "zca" else bool(whiten)
        self.dim, self.center = dim, bool(center)
        self.p = checks.integer("p", p, 0)
        self.q = q if q == "auto" else checks.integer("q", q, 0, why=", or 'auto'")
        self.eps, self.rng = checks.non_negative("eps", eps), rng
        self._snapshot: Snapshot | None = None

    def fit(self, data: Tensor | Iterable[Any] | Batches | StreamingSVD | PCAResult) -> Self:
        """Compute the components, replacing any earlier fit, and return the module.

        The fit is computed on the device of the data. The buffers take that device, unless the
        module was moved off the CPU. They are float32 for single- or half-precision data, and
        float64 for double-precision or integer data. A module that was cast, or that has
        `in_features`, keeps its dtype.

        Parameters
        ----------
        data : tensor, iterable of tensors, `rla.Batches`, `rla.StreamingSVD` or `rla.PCAResult`
            An iterable, such as a DataLoader, is read once. If a batch is a tuple such as
            ``(x, y)``, its first item is used. `rla.Batches` may be read several times, and may be
            split across processes. From a stream or a result, of any array library, the layer
            copies the first k components and applies its own `whiten`. The fit is not
            differentiable.

        Warns
        -----
        UserWarning
            If the data looks like images, and `dim` is not set.

        Examples
        --------
        >>> import numpy as np, torch, rla
        >>> result = rla.rpca(np.array([[0.0, 1], [2, 1], [4, 1]]), 1)
        >>> rla.nn.PCA().fit(result)(torch.tensor([8.0, 1]))
        tensor([3.])
        """
        rows = Rows(self.dim, self.in_features)
        fit = fit_of(data, rows, self.k, self.center, p=self.p, q=self.q, rng=self.rng)
        buffers = {name: getattr(fit, name) for name in shapes(0, 0)}
        if problem := self._misfit(buffers):
            raise ValueError(f"The fit does not suit this layer: {problem}")
        if not self.eps:
            buffers["sdev"] = torch.where(fit.is_signal, fit.sdev, 0.0)
        if len(self._axes) > 1:
            sizes = rows.sizes or self._given_sizes
            buffers["feature_shape"] = torch.tensor(sizes, device="cpu")
        moved = self.mean.device.type not in ("cpu", "meta")
        self._hold(buffers, self.mean.device if moved else fit.mean.device)
        self._read_buffers()
        return self

    def forward(self, x: Tensor) -> Tensor:
        """Replace the features by their k scores, or with ZCA by the whitened features.

        Single- and double-precision input keeps its precision. For half-precision and integer
        input, the output has the module's dtype.
        """
        if not torch.jit.is_scripting():
            form = self._folded_for(x)
            if form is not None:
                rows = as_rows(x, "x", self._axes, form.weight.shape[1], self._sizes)
                return from_rows(form.of(rows), x, self._axes, self.whiten == "zca")
        self._require_fit()
        return project(x, self._fit(), self._axes, self._sizes, self._whitening())

    @torch.jit.export
    def inverse(self, z: Tensor) -> Tensor:
        """Map what `forward` returns back to the shape and the units of its input.

        Examples
        --------
        >>> import torch, rla
        >>> images = torch.rand(20, 3, 8, 8)
        >>> pca = rla.nn.PCA(5, dim=(1, 2, 3)).fit(images)
        >>> pca(images).shape, pca.inverse(pca(images)).shape
        (torch.Size([20, 5]), torch.Size([20, 3, 8, 8]))
        """
        self._require_fit()
        if len(self._axes) > 1 and self._sizes[0] == 0 and not isinstance(self.whiten, str):
            raise RuntimeError(
                "The layer was fitted on flat rows, so the lengths of the axes in dim are not "
                "known. Pass them as in_features, for example in_features=(3, 32, 32)."
            )
        return restore(z, self._fit(), self._axes, self._sizes, self._whitening())

    def to_linear(self) -> nn.Linear:
        """Return a new `torch.nn.Linear` that does what `forward` does.

        Like any linear layer it takes the features in the last axis, flattened. It has the layer's
        dtype, device and mode, and its parameters are frozen until ``requires_grad_()``.

        Examples
        --------
        >>> import torch, rla
        >>> pca = rla.nn.PCA(1, whiten=True).fit(torch.tensor([[0.0, 1], [2, 1], [4, 1]]))
        >>> pca.to_linear()(torch.tensor([8.0, 1]))
        tensor([3.])
        """
        self._require_fit()
        if self.whiten == "zca":
            require_square(len(self.mean), self.mean, "Keep the PCA layer, which is smaller.")
        form = folded(self._fit(), self.whiten, self.eps, one_layer=True)
        return linear_of(form.weight, form.bias).train(self.training)

    def extra_repr(self) -> str:
        changed = [name for name, value in _DEFAULTS.items() if getattr(self, name) != value]
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in ("k", "whiten", *changed))

    def _fit(self) -> Buffers:
        return self.mean, self.scale, self.components, self.sdev

    def _whitening(self) -> Whitening:
        """Return `whiten` as two flags, since TorchScript saves no union of types."""
        if isinstance(self.whiten, str):
            return True, True, self.eps
        else:
            return self.whiten, False, self.eps

    def _folded_for(self, x: Tensor) -> Folded | None:
        """Return the folded map for an eager call on the CPU, where it can be kept up to date."""
        if torch.compiler.is_compiling() or torch.jit.is_tracing() or type(x) is not Tensor:
            return None
        # Reading the buffers as attributes would take as long as all the rest.
        fit, snapshot = _FIT(self._buffers), self._snapshot
        if snapshot is None or not snapshot.matches(fit, self.whiten, self.eps):
            self._snapshot = None
            if not can_fold(fit):
                return None
            self._is_fitted = False
            self._require_fit()
            snapshot = self._snapshot = Snapshot(fit, self.whiten, self.eps)
        dtype = fit[0].dtype
        is_wider = x.dtype is not dtype and torch.promote_types(x.dtype, dtype) is not dtype
        return None if is_wider else snapshot.form

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_snapshot": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The attributes that are missing from a module pickled by an earlier release.
        added: dict[str, Any] = {**_DEFAULTS, "_axes": [-1]}
        added |= {"_is_fitted": False, "_sizes": [0], "_given_sizes": [0], "_snapshot": None}
        super().__setstate__(added | state)
        migrate(self._buffers)


def _checked_k(k: Any, n: int) -> int | float | None:
    """Return k as a count, a fraction or None. n is 0 if the number of features is unknown."""
    if k is None:
        require_square(n, torch.zeros(0, device="cpu"), "Pass a smaller k.")
        return None
    if not (isinstance(k, float | np.floating) and 0 < k < 1):
        why = ", or a proportion of the variance between 0 and 1, or None"
        return checks.integer("k", k, 1, n or None, why)
    if n:
        raise ValueError(
            f"in_features fixes the shapes before the fit, but with k={k} they depend on the "
            "data. Fit once without in_features, and pass len(layer.components) as k."
        )
    return float(k)
