"""Dask arrays whose blocks are on a GPU: have their tasks run on that GPU.

CuPy computes on the current device, which belongs to a thread, so Dask's threads do not inherit
it. An array is therefore given a *home*, a small array on the right device. What is computed from
it has the same home, and `at_home` has each of those tasks enter that device. The tasks that made
the blocks are the user's, and stay as they are.

A home travels with its tasks, so a worker in another process unpickles both to its own device.
"""

import functools
import graphlib
import uuid
from collections.abc import Callable
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.array.utils import meta_from_array
from dask.core import flatten, keys_in_tasks
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer

from robust_xp._backends.array import LibraryArray
from robust_xp._backends.on_device import DeviceBackend
from robust_xp._backends.registry import backend_of, is_array
from robust_xp._backends.trees import tree_map


class _LayerAtHome(MaterializedLayer):
    def __init__(self, tasks: dict[Any, Any], home: LibraryArray) -> None:
        super().__init__(tasks)
        self.home = home


class _ArrayAtHome(da.Array):
    """Its `compute` also joins the blocks on their device."""

    def __dask_postcompute__(self) -> tuple[Any, tuple[Any, ...]]:
        join, arguments = super().__dask_postcompute__()
        return functools.partial(_called_at, block_prototype(self), join), arguments


def is_on_gpu(block: Any) -> bool:
    return is_array(block) and isinstance(backend_of(block), DeviceBackend)


def block_prototype(array: LibraryArray) -> LibraryArray:
    """An empty array of the kind that the blocks are, on the device of their home if any."""
    meta = meta_from_array(array)
    if not is_on_gpu(meta):
        return np.asarray(meta) if isinstance(meta, np.ndarray) else meta
    home = _homes(array.dask).get(array.name)
    return meta if home is None else _moved(home, meta)


def _empty_like(block: LibraryArray) -> LibraryArray:
    return backend_of(block).memory.prototype(block, single=False)


def found_home(array: LibraryArray) -> LibraryArray:
    """From the first block, since Dask's own idea of the blocks is made on the current device."""
    first = at_home(array).to_delayed().ravel()[0]
    return dask.delayed(_empty_like)(first).compute()


def _called_at(home: LibraryArray, function: Callable[..., Any], *arguments: Any) -> Any:
    with backend_of(home).memory.working_on(home):
        return function(*arguments)


def _moved(home: LibraryArray, block: LibraryArray) -> LibraryArray:
    if is_on_gpu(block) and block.device != home.device:
        block = backend_of(block).memory.copy(
            block
        )  # Only an array without gaps can change devices.
    return _called_at(home, backend_of(home).asarray, block, home)


def brought_home(home: LibraryArray, tree: Any) -> Any:
    """With the arrays that are on another GPU copied over. Those on the host stay there."""
    if not is_on_gpu(home):
        return tree
    return tree_map(lambda leaf: _moved(home, leaf) if is_on_gpu(leaf) else leaf, tree)


def with_home(array: LibraryArray, home: LibraryArray) -> LibraryArray:
    """The same values, with any block that is elsewhere copied to the GPU of `home`."""
    if not is_on_gpu(home):
        return array
    name, move = f"to-device-{uuid.uuid4().hex}", functools.partial(_moved, home)
    tasks = {(name, *key[1:]): (move, key) for key in flatten(array.__dask_keys__())}
    graph = HighLevelGraph.from_collections(name, _LayerAtHome(tasks, home), [array])
    with backend_of(home).memory.working_on(home):
        meta = backend_of(home).full((0,) * array.ndim, 0, home, array.dtype)
        return da.Array(graph, name, array.chunks, meta=meta)


def _homes(graph: HighLevelGraph) -> dict[str, LibraryArray]:
    """Of each layer that has one, or is computed from one that has."""
    homes: dict[str, LibraryArray] = {}
    for name in graphlib.TopologicalSorter(graph.dependencies).static_order():
        if isinstance(layer := graph.layers.get(name), _LayerAtHome):
            homes[name] = layer.home
        elif before := sorted(homes.keys() & graph.dependencies.get(name, ())):
            homes[name] = homes[before[0]]
    return homes


def _run_at(home: LibraryArray, key: Any, task: Any, needs: list[Any], *values: Any) -> Any:
    # Blocks that come from no other, as those of `ones_like`, are made on the current device.
    given = dict(zip(needs, brought_home(home, values), strict=True))
    return _called_at(home, dask.core.get, {key: task}, [key], given)[0]


def _layer_at(home: LibraryArray, graph: HighLevelGraph, name: str) -> _LayerAtHome:
    layer, tasks = graph.layers[name], {}
    keys = set(layer).union(*(graph.layers[other] for other in graph.dependencies[name]))
    for key, task in layer.items():
        needs = list(keys_in_tasks(keys, [task]))
        tasks[key] = (functools.partial(_run_at, home, key, task, needs), *needs)
    return _LayerAtHome(tasks, home)


def at_home(array: LibraryArray) -> LibraryArray:
    """The same array, which can now be computed in any thread."""
    graph = array.dask
    if not any(isinstance(layer, _LayerAtHome) for layer in graph.layers.values()):
        return array
    layers = dict(graph.layers)
    for name, home in _homes(graph).items():
        if not isinstance(layers[name], _LayerAtHome):
            layers[name] = _layer_at(home, graph, name)
    kind = _ArrayAtHome if is_on_gpu(array._meta) else da.Array
    graph = HighLevelGraph(layers, graph.dependencies)
    return kind(graph, array.name, array.chunks, meta=array._meta)
