"""A backend: all that the kernels need of an array library.

- `bk.xp` is the array API (`namespace.py`). Most of a kernel is written in it.
- `bk` itself has loops and branches (`control_flow.py`), and makes arrays (`core.py`).
- Its parts, such as `bk.linalg`, have what the standard lacks (`parts/`).

All of that is portable. A library's folder overrides a primitive only for speed, or for a device.
"""

from robust_xp._backends.core import Core
from robust_xp._backends.namespace import Namespace
from robust_xp._backends.parts.autodiff import Autodiff
from robust_xp._backends.parts.linalg import Linalg
from robust_xp._backends.parts.memory import Memory
from robust_xp._backends.parts.order import Order
from robust_xp._backends.parts.products import Products
from robust_xp._backends.parts.programs import Programs
from robust_xp._backends.parts.segments import Segments
from robust_xp._backends.parts.sparse import Sparse
from robust_xp._backends.parts.special import Special


class Backend(Core):
    def __init__(self, name: str, xp: Namespace) -> None:
        super().__init__(name, xp)
        self.linalg = Linalg(self)
        self.order = Order(self)
        self.segments = Segments(self)
        self.sparse = Sparse(self)
        self.special = Special(self)
        self.products = Products(self)
        self.autodiff = Autodiff(self)
        self.programs = Programs(self)
        self.memory = Memory(self)
