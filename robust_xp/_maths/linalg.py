"""Operations on stacks of small matrices, guarded so that a singular one spoils no other.

Shapes: B fits of a batch (its *members*), T candidates or replicates of each, p coefficients.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

from robust_xp._backends import Array, backend_of, fused, namespace_of
from robust_xp._backends.trees import tree_map

Tree = TypeVar("Tree")


def product(left: Array, right: Array) -> Array:
    """(B, T, a) by (B, a, b), as one large product where `right` is shared."""
    xp = namespace_of(left)
    if right.shape[0] > 1 or left.shape[0] == 1:
        return xp.matmul(left, right)
    members, stack, inner = left.shape
    flat = xp.matmul(xp.reshape(left, (members * stack, inner)), right[0, ...])
    return xp.reshape(flat, (members, stack, right.shape[-1]))


def swap_leading(tree: Tree) -> Tree:
    """From (B, T, ...) to (T, B, ...), or back."""
    return tree_map(lambda a: namespace_of(a).permute_dims(a, (1, 0, *range(2, a.ndim))), tree)


def in_chunks(function: Callable[..., Array], arrays: tuple[Array, ...], elements: int) -> Array:
    """`function(*arrays)` of (B, T, ...) arrays, a part of the T at a time if memory requires.

    Each of the B·T needs `elements` of temporary space.
    """
    bk = backend_of(arrays[0])
    members, stack = arrays[0].shape[:2]
    size = max(16 * bk.chunk_elements(arrays[0]) // (members * elements), 1)
    if stack <= size:
        return function(*arrays)
    parts = bk.map_chunks(
        lambda part: swap_leading(function(*swap_leading(part))), swap_leading(arrays), size
    )
    return swap_leading(parts)


@fused
def apply(matrix: Array, vector: Array) -> Array:
    """matrix · vector, for stacks of each."""
    return (matrix @ vector[..., None])[..., 0]


@fused
def congruence(outer: Array, inner: Array) -> Array:
    """outer · inner · outer′."""
    return outer @ inner @ namespace_of(outer).matrix_transpose(outer)


def diagonal_matrix(diagonal: Array, like: Array) -> Array:
    bk = backend_of(like)
    xp = bk.xp
    if diagonal.dtype != like.dtype:
        diagonal = xp.astype(diagonal, like.dtype)
    return diagonal[..., None] * bk.eye(diagonal.shape[-1], like)


def rounding_ridge(gram: Array) -> float:
    """A ridge, relative to the diagonal, that outweighs the rounding errors of a Gram matrix."""
    return (16 + 2 * gram.shape[-1]) * backend_of(gram).eps(gram)


def ridged(gram: Array, floor: Array | float) -> Array:
    """`gram` made safely definite: its diagonal raised past rounding, plus the matrix `floor`."""
    return gram * (1 + rounding_ridge(gram) * backend_of(gram).eye(gram.shape[-1], gram)) + floor


@fused
def solve_normal_equations(gram: Array, right: Array, *, trusted: bool = False) -> Array:
    """The (B, T, p) solution of gram · x = right; NaN unless `gram` is positive definite.

    The columns must be whitened, since one slight ridge serves them all. It keeps x at zero in any
    direction that no row with weight determines. `trusted` says that no weight is negative, which
    spares some libraries the test of definiteness.
    """
    bk = backend_of(gram)
    ridge = bk.eps(gram) ** 0.8 + rounding_ridge(gram)
    return bk.linalg.solve_ridged(gram, right[..., None], ridge, trusted)[..., 0]


class _Conjugate(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    square: Array  # Of the residual


def conjugate_gradients(times_gram: Callable[[Array], Array], right: Array, steps: int) -> Array:
    """Roughly the (B, T, p) solution of gram · x = right, from products with `gram` alone."""
    bk = backend_of(right)
    xp = bk.xp

    def dot(a: Array, b: Array) -> Array:
        return xp.vecdot(a, b)[..., None]

    def ratio(above: Array, below: Array) -> Array:
        return xp.where(below > 0, above / xp.where(below > 0, below, 1.0), 0.0)

    def step(_: Array, now: _Conjugate) -> _Conjugate:
        image = times_gram(now.direction)
        length = ratio(now.square, dot(now.direction, image))
        residual = now.residual - length * image
        square = dot(residual, residual)
        return _Conjugate(
            solution=now.solution + length * now.direction,
            residual=residual,
            direction=residual + ratio(square, now.square) * now.direction,
            square=square,
        )

    first = _Conjugate(
        solution=xp.zeros_like(right), residual=right, direction=right, square=dot(right, right)
    )
    return bk.repeat(steps, step, first).solution


@fused
def inverse(matrix: Array, absent: Array) -> Array:
    """Invert a positive definite matrix without its `absent` rows and columns, which give zero.

    It is scaled to a unit diagonal first, so the columns' units do not matter.
    """
    bk = backend_of(matrix)
    xp = bk.xp
    diagonal = xp.linalg.diagonal(matrix)
    scaling = xp.where(absent, 0.0, 1 / xp.sqrt(xp.where(absent, 1.0, diagonal)))
    present = ~(absent[..., :, None] | absent[..., None, :])
    unit = xp.where(present, matrix, 0.0) * scaling[..., :, None] * scaling[..., None, :]
    root = bk.linalg.inverse_root(unit + diagonal_matrix(absent, unit)) * scaling[..., None, :]
    return xp.matrix_transpose(root) @ root


def invert_lower(matrix: Array, absent: Array) -> Array:
    """Invert a lower-triangular matrix, with one added on the diagonal of its `absent` rows."""
    bk = backend_of(matrix)
    xp = bk.xp
    upper = xp.matrix_transpose(matrix + diagonal_matrix(absent, matrix))
    return xp.matrix_transpose(bk.linalg.invert_upper(upper))


def safe_sqrt(values: Array) -> Array:
    """The square root, with derivative zero at zero."""
    xp = namespace_of(values)
    zero = values == 0
    return xp.where(zero, 0.0, xp.sqrt(xp.where(zero, 1.0, values)))
