"""What the kernel estimators share."""

import functools
from typing import Any

from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.metrics import pairwise_kernels

from rla._decompositions.kernel.arguments import checked_kernel
from rla._operators.kernel.functions import Kernel
from rla.estimators._base import Estimator


class KernelTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator):
    """A transformer with scikit-learn's parameters for a kernel."""

    kernel: Any
    kernel_params: dict[str, Any] | None
    n_jobs: int | None

    def _kernel_of(self, columns: int, gamma: Any, degree: Any, coef0: Any) -> Kernel:
        kernel = self.kernel
        if callable(kernel):  # In scikit-learn it takes two single rows.
            options = {"metric": kernel, "n_jobs": self.n_jobs, **(self.kernel_params or {})}
            kernel = functools.partial(pairwise_kernels, **options)
        return checked_kernel(kernel, gamma, degree, coef0, columns)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        tags.input_tags.pairwise = self.kernel == "precomputed"
        return tags
