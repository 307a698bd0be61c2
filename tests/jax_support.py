"""What the tests of JAX share."""

import contextlib

import jax

_listening = []


def _listen(event, _, fun_name="", **__):
    for names in _listening:
        names.extend([fun_name] * event.endswith("backend_compile_duration"))


jax.monitoring.register_event_duration_secs_listener(_listen)


@contextlib.contextmanager
def compiling():
    """The names of what XLA compiles meanwhile."""
    _listening.append(names := [])
    try:
        yield names
    finally:
        _listening.pop()


def on_jax(*arrays):
    return [jax.device_put(array) for array in arrays]
