"""An array with CuPy's rules and NumPy's arithmetic, which records each wait for its device.

The rules were read in the source of CuPy 13.6 and 14.2. Nothing here runs on a GPU.
"""

import os
import traceback
from dataclasses import dataclass, field

import numpy as np


class Banned(AssertionError):
    """A call that CuPy would allow, but only by waiting, looping or uploading in disguise."""


@dataclass
class Machine:
    """The state of the pretended GPUs, and the record of what was asked of them."""

    version: int = 14
    current: int = 0
    free: dict = field(default_factory=lambda: {0: 2**34, 1: 2**34})
    pool_free: int = 0
    pool_used: int = 0
    pool_limit: int = 0
    linalg: str = "ignore"

    downloads: list = field(default_factory=list)
    """The size of each array that went to the host."""
    uploads: list = field(default_factory=list)
    waits: int = 0
    launches: int = 0
    memory_queries: int = 0
    largest: int = 0
    widened: set = field(default_factory=set)
    """The lines at which a Python number made an array's dtype wider."""

    def forget(self):
        self.downloads, self.uploads, self.widened = [], [], set()
        self.waits = self.launches = self.memory_queries = self.largest = 0


machine = Machine()
_entered = []


class Device:
    def __init__(self, device=None):
        self.id = machine.current if device is None else int(device)

    def __int__(self):
        return self.id

    def __eq__(self, other):  # Which leaves it unhashable, as CuPy's is.
        return isinstance(other, Device) and self.id == other.id

    def __enter__(self):
        _entered.append(machine.current)
        machine.current = self.id
        return self

    def __exit__(self, *_):
        machine.current = _entered.pop()

    def __repr__(self):
        return f"<CUDA Device {self.id}>"

    @property
    def mem_info(self):
        machine.memory_queries += 1
        return machine.free[self.id], 2**35


def made(values):
    """The result of a kernel, which lands on the current device."""
    machine.launches += 1
    machine.largest = max(machine.largest, np.size(values))
    return ndarray(np.asarray(values), machine.current)


def operand(array):
    if not isinstance(array, ndarray):
        raise TypeError(f"Unsupported type {type(array)}")
    if array.device.id != machine.current:
        raise ValueError(
            f"The device where the array resides ({array.device.id}) is different from the "
            f"current device ({machine.current})."
        )
    return array._values


_KINDS = {"b": 0, "i": 1, "u": 1, "f": 2}


def type_by_value(operands):
    """CuPy 13's choice: the first type to hold every array's dtype and every number's value."""
    arrays = [a.dtype for a in operands if isinstance(a, np.ndarray)]
    numbers = [np.asarray(a) for a in operands if not isinstance(a, np.ndarray)]
    if max(_KINDS[a.kind] for a in arrays) < max(_KINDS[n.dtype.kind] for n in numbers):
        choices = [[number.dtype] for number in numbers]
    else:
        choices = [[np.min_scalar_type(number)] for number in numbers]
        for number, choice in zip(numbers, choices, strict=True):
            if choice[0].kind == "u" and number <= np.iinfo(choice[0].char.lower()).max:
                choice.append(np.dtype(choice[0].char.lower()))
    choices += [[dtype] for dtype in arrays]
    return next(
        np.dtype(code)
        for code in "?bBhHiIqQefd"
        if all(any(np.can_cast(dtype, code) for dtype in choice) for choice in choices)
    )


def _calling_line():
    frames = reversed(traceback.extract_stack())
    frame = next(f for f in frames if os.path.dirname(f.filename) != os.path.dirname(__file__))
    return f"{os.path.basename(frame.filename)}: {frame.line}"


def elementwise(function, *arguments):
    values = [a if np.isscalar(a) else operand(a) for a in arguments]
    arrays = [a for a in values if isinstance(a, np.ndarray)]
    if 0 < len(arrays) < len(values):
        dtype = type_by_value(values) if machine.version == 13 else np.result_type(*values)
        with np.errstate(all="ignore"):
            result = function(*(np.asarray(a).astype(dtype, copy=False) for a in values))
        own = np.result_type(*arrays)
        if own.kind == dtype.kind == result.dtype.kind and dtype.itemsize > own.itemsize:
            machine.widened.add(_calling_line())
        return made(result)
    with np.errstate(all="ignore"):
        return made(function(*values))


def _index(key):
    """The key for NumPy, and whether indexing by it takes a kernel."""
    parts = key if isinstance(key, tuple) else (key,)
    if any(isinstance(part, np.ndarray | list) for part in parts):
        raise Banned("an index on the host is uploaded at every use")
    if any(isinstance(part, ndarray) and part.dtype == bool for part in parts):
        raise Banned("a mask waits for the count of its true entries")
    plain = tuple(operand(part) if isinstance(part, ndarray) else part for part in parts)
    if not any(part is ... for part in parts):
        plain += (...,)  # CuPy has no scalars, only arrays without axes.
    return plain, any(isinstance(part, ndarray) for part in parts)


class ndarray:
    __array_ufunc__ = None
    __hash__ = None

    def __init__(self, values, device):
        self._values, self.device = values, Device(device)

    shape = property(lambda self: self._values.shape)
    ndim = property(lambda self: self._values.ndim)
    size = property(lambda self: self._values.size)
    dtype = property(lambda self: self._values.dtype)
    itemsize = property(lambda self: self._values.itemsize)

    def __len__(self):
        return len(self._values)

    def viewed(self, values):
        """Views need no kernel, so any device may be current."""
        return ndarray(values, self.device.id)

    def __getitem__(self, key):
        key, gathers = _index(key)
        return made(operand(self)[key]) if gathers else self.viewed(self._values[key])

    def __setitem__(self, key, value):
        machine.launches += 1
        operand(self)[_index(key)[0]] = value if np.isscalar(value) else operand(value)

    def view(self, dtype):
        return self.viewed(self._values.view(dtype))

    def reshape(self, shape):
        values = self._values.reshape(shape)
        if self.size and not np.may_share_memory(values, self._values):
            operand(self)
            return made(values)
        return self.viewed(values)

    def astype(self, dtype, copy=True):
        if not copy and self.dtype == dtype:
            return self
        with np.errstate(all="ignore"):
            return made(operand(self).astype(dtype))

    def copy(self, order="C"):
        return made(operand(self).copy(order))

    def clip(self, low, high):
        return elementwise(np.clip, self, low, high)

    def __matmul__(self, other):
        # CuPy copies the operands of a stacked product unless they are contiguous.
        with np.errstate(all="ignore"):
            return made(np.ascontiguousarray(operand(self)) @ np.ascontiguousarray(operand(other)))

    def get(self):
        machine.waits += 1
        machine.downloads.append(self.size)
        return self._values.copy()

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")


def _define_operators():
    def forward(function):
        return lambda *operands: elementwise(function, *operands)

    def backward(function):
        return lambda self, other: elementwise(function, other, self)

    def fetching(convert):
        return lambda self, *arguments: convert(self.get(), *arguments)

    binary = {
        "add": np.add,
        "sub": np.subtract,
        "mul": np.multiply,
        "truediv": np.true_divide,
        "floordiv": np.floor_divide,
        "mod": np.remainder,
        "pow": np.power,
        "and": np.bitwise_and,
        "or": np.bitwise_or,
        "xor": np.bitwise_xor,
        "rshift": np.right_shift,
        "lshift": np.left_shift,
    }
    others = {"neg": np.negative, "abs": np.abs, "invert": np.invert, "eq": np.equal}
    others |= {"ne": np.not_equal, "lt": np.less, "le": np.less_equal}
    others |= {"gt": np.greater, "ge": np.greater_equal}
    for name, function in (binary | others).items():
        setattr(ndarray, f"__{name}__", forward(function))
    for name, function in binary.items():
        setattr(ndarray, f"__r{name}__", backward(function))
    for convert in (bool, int, float, repr, format):
        setattr(ndarray, f"__{convert.__name__}__", fetching(convert))


_define_operators()
