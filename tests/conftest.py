"""Settings that all tests share."""

import importlib.metadata
import os

# Set before JAX starts. Compilation dominates the run time, and these problems are tiny.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["XLA_FLAGS"] = " ".join(
    [
        "--xla_force_host_platform_device_count=2",
        "--xla_backend_optimization_level=0",
        # The older code generator is three times quicker. The newest JAX is tested without it.
        "--xla_cpu_use_fusion_emitters=false"
        * importlib.metadata.version("jax").startswith("0.10."),
        os.environ.get("XLA_FLAGS", ""),
    ]
)

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402
import pytest  # noqa: E402

import dykstax as dx  # noqa: E402

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(autouse=True)
def _names_in_docstrings(doctest_namespace):
    doctest_namespace.update(dx=dx, jax=jax, jnp=jnp, np=np)
