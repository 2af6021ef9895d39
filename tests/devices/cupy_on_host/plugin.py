"""The pytest plugin with which ``make test-cupy`` runs the real CuPy without a GPU."""

from tests.devices import cupy_on_host

# On import, since a conftest may import CuPy before any hook runs.
cupy_on_host.install()
