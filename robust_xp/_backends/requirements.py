"""What an array library without a backend of its own must be able to do."""

from robust_xp._backends.array import Array
from robust_xp._backends.base import Backend


def refuse_if_unusable(bk: Backend, like: Array) -> None:
    """Each need is tried on a tiny array, so that a fit does not fail somewhere deep inside."""
    xp = bk.xp

    def matrix() -> Array:
        return xp.eye(2, dtype=xp.float32, device=bk.device(like))

    needs = {
        "create arrays as the array API standard does": matrix,
        "give the values of an array at once": lambda: bool(xp.any(matrix() > 0)),
        "assign to the elements of an array": lambda: matrix().__setitem__((0, 0), 2.0),
        "solve linear systems": lambda: xp.linalg.solve(xp.linalg.cholesky(matrix()), matrix()),
        "sort": lambda: xp.argsort(matrix()),
    }
    for need, attempt in needs.items():
        try:
            attempt()
        except Exception as error:  # Each library has errors of its own.
            raise TypeError(
                f"arrays of {bk.name} cannot be fitted, since that library cannot {need} "
                f"({type(error).__name__}: {error}); convert them to NumPy, JAX, CuPy or PyTorch"
            ) from error
