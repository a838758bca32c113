import numba
import pytest

from nbcal_dask.inference.kernels import compiled, summing


@pytest.mark.parametrize("decorator", [compiled, summing])
def test_a_loop_is_compiled_where_no_cache_can_be_written(decorator):
    """numba refuses a function without a file just as it refuses one whose folders are all read-only."""
    space = {}
    exec("def square(x): return x * x", space)
    with pytest.raises(RuntimeError, match="no locator"):
        numba.njit(space["square"], cache=True)
    assert decorator(space["square"])(3.0) == 9.0
