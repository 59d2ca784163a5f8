"""Memory for results on a CPU: NumPy buffers, which get huge pages where XLA's own would not, and which JAX adopts.

The system clears each new page, which takes a fifth of a fast model's time. So when the user drops a result, its
buffer is kept for the next one of the same size.
"""

import collections
import math
import weakref

import jax
import numpy as np

_ALIGNMENT = 64  # JAX adopts a buffer without a copy only if it is aligned so
_MOST_BYTES_KEPT = 2**28

# Only the latest is kept. A deque needs no lock, which the garbage collector could ask for while it is held.
_dropped: collections.deque[np.ndarray] = collections.deque(maxlen=1)


def buffer(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An array whose contents are arbitrary."""
    size = math.prod(shape) * dtype.itemsize
    try:
        kept = _dropped.pop()
    except IndexError:
        kept = np.empty(0, np.uint8)
    raw = kept if kept.size == size + _ALIGNMENT else np.empty(size + _ALIGNMENT, np.uint8)
    skip = -raw.ctypes.data % _ALIGNMENT
    # Through a memoryview, so that every view of the result keeps `owner` alive, and not only `raw`.
    owner = np.frombuffer(raw[skip : skip + size].data, np.uint8)
    if size <= _MOST_BYTES_KEPT:
        weakref.finalize(owner, _dropped.append, raw).atexit = False
    return owner.view(dtype).reshape(shape)


def adopt(array: np.ndarray) -> jax.Array:
    return jax.device_put(array, may_alias=True)


def forget() -> None:
    """Give back the buffer that is kept."""
    _dropped.clear()
