"""Many array operations in few launches.

A function marked `fused` is run once on `Lazy` arrays, which record how each element follows from
the arguments (`lazy.py`, `tracer.py`). That record becomes one CUDA kernel (`cuda_source.py`), and
a list of its launches and of the products, solves and sorts between them (`program.py`).
`grid.py` shares the work among threads.

`cupy.fuse` would serve for element-wise work on one shape, but not for the indexing, joins, sums
and small products that lie between. No thread here shares memory with another or waits for one,
so a kernel means the same on a GPU as where its threads run in turn.
"""
