from tests.conftest import usual_promotion, x64  # noqa: F401  (and the same settings of JAX)
