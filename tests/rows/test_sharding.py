"""JAX arrays over a mesh of four CPU devices, and over two processes."""

import re
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from support import assert_close, assert_same_fit, contaminated

import robust_xp as rxp

X, Y = contaminated(12_000, leverage=10, share=0.2)


def placed(kind, spec, *arrays):
    mesh = jax.make_mesh((4,), ("d",), (kind,), devices=jax.devices("cpu"))
    return [jax.device_put(array, NamedSharding(mesh, spec)) for array in arrays]


def test_rows_over_explicit_axes():
    fit, expected = (
        rxp.fit_mm(*placed(AxisType.Explicit, P("d"), X, Y), cov="hac"),
        rxp.fit_mm(X, Y, cov="hac"),
    )
    assert_same_fit(fit, expected)
    assert_close(fit.robust_weights, expected.robust_weights, 0, atol=1e-7)
    assert_close(fit.predict_interval(X[:3]), expected.predict_interval(X[:3]))
    assert fit.residuals.sharding.spec == P("d")
    options = {"method": "fast", "replicates": 20}
    assert_close(rxp.bootstrap(fit, **options).coef, rxp.bootstrap(expected, **options).coef)


def test_exact_medians_and_statistics_over_sharded_rows():
    fit, expected = rxp.fit_m(*placed(AxisType.Explicit, P("d"), X, Y)), rxp.fit_m(X, Y)
    assert_same_fit(fit, expected)
    assert fit.summary() == expected.summary()


def test_under_jit_and_grad_x_is_never_gathered():
    def slope(X, y):
        return rxp.fit_mm(X, y).coef[1]

    data = placed(AxisType.Auto, P("d"), X, Y)
    program = jax.jit(jax.value_and_grad(slope, argnums=1)).lower(*data).compile()
    text = program.as_text()
    assert "all-reduce" in text
    assert not re.search(r"\[[\d,]*12000[\d,]*\]", text)
    value, gradient = program(*data)
    step = 1e-3 * np.cos(np.arange(12_000))
    assert_close(value, slope(X, Y))
    assert_close(np.asarray(gradient) @ step, (slope(X, Y + step) - slope(X, Y - step)) / 2, 1e-4)


def test_members_shard():
    responses = Y[:8000].reshape(8, 1000)
    (sharded,) = placed(AxisType.Explicit, P("d"), responses)
    fit = rxp.fit_m(*placed(AxisType.Explicit, P(), X[:1000]), sharded, loss="huber")
    assert_same_fit(fit, rxp.fit_m(X[:1000], responses, loss="huber"))
    assert fit.coef.sharding.spec[0] == "d"


def test_replicates_shard_where_every_device_has_the_data():
    fit = rxp.fit_m(*placed(AxisType.Auto, P(), X[::100], Y[::100]), loss="huber")
    program = jax.jit(lambda fit: rxp.bootstrap(fit, replicates=30).coef).lower(fit).compile()
    assert re.search(r"\[1,8,120\]", program.as_text())
    assert not re.search(r"\[1,30,120\]", program.as_text())
    expected = rxp.bootstrap(rxp.fit_m(X[::100], Y[::100], loss="huber"), replicates=30)
    assert_close(program(fit), expected.coef, 0, atol=1e-7)


RESPONSES = Y[:800].reshape(8, 100)


def huber(y):
    return rxp.fit_m(X[:100], y, loss="huber")


def test_shard_map_with_its_default_settings():
    def study(y):
        fit = huber(y)
        return fit.stderr, rxp.bootstrap(fit, replicates=5, method="fast").stderr

    def gradient(y):
        return jax.grad(lambda y: huber(y).coef[:, 1].sum())(y)

    (responses,) = placed(AxisType.Explicit, P("d"), RESPONSES)
    mapped = jax.shard_map(
        lambda y: (*study(y), gradient(y)),
        mesh=responses.sharding.mesh,
        in_specs=P("d"),
        out_specs=P("d"),
    )
    *errors, slopes = jax.jit(mapped)(responses)
    for found, expected in zip(errors, study(RESPONSES), strict=True):
        assert_close(found, expected, 1e-6)
    step = 1e-6 * np.cos(np.arange(100))
    change = (huber(RESPONSES + step).coef - huber(RESPONSES - step).coef)[:, 1] / 2
    assert_close(np.asarray(slopes) @ step, change, 1e-3)


def test_vmap_over_an_explicitly_sharded_axis():
    (responses,) = placed(AxisType.Explicit, P("d"), RESPONSES)
    mapped = jax.jit(jax.vmap(lambda y: huber(y).stderr))
    if (0, 8) <= jax.__version_info__[:2] < (0, 10):
        with pytest.raises(NotImplementedError, match=r"needs JAX 0\.10 or later"):
            mapped(responses)
        return
    stderr = mapped(responses)
    assert_close(stderr, huber(RESPONSES).stderr)
    assert stderr.sharding.spec[0] == "d"


def test_gradients_over_such_an_axis_need_automatic_axes_as_any_gather_does():
    (responses,) = placed(AxisType.Explicit, P("d"), RESPONSES)
    gradients = jax.vmap(jax.grad(lambda y: huber(y).coef[1]))
    way_round = jax.sharding.auto_axes(gradients, out_sharding=responses.sharding)
    assert jax.jit(way_round).trace(responses).out_info.shape == RESPONSES.shape
    with pytest.raises(Exception, match=r"out sharding could not be resolved|not found in mesh"):
        jax.jit(jax.vmap(lambda y: jax.numpy.asarray(X)[y.argsort()])).trace(responses)


PROCESS = """
import sys, jax, numpy as np
rank, address, path = int(sys.argv[1]), sys.argv[2], sys.argv[3]
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_platforms", "cpu")
jax.distributed.initialize(
    address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
)
import robust_xp as rxp
rows = jax.NamedSharding(jax.make_mesh((2,), ("rows",)), jax.P("rows"))
table = np.array_split(np.load(path), 2)[rank]
X, y = (jax.make_array_from_process_local_data(rows, part) for part in (table[:, 1:], table[:, 0]))
fit = rxp.fit_mm(X, y)
print("result", *np.asarray(fit.coef), *np.asarray(fit.stderr))
"""


def own_name_is_loopback():
    """JAX's CPU collectives listen on whatever address the host's name has."""
    try:
        return socket.gethostbyname(socket.gethostname()).startswith("127.")
    except OSError:
        return False


@pytest.mark.skipif(
    sys.platform == "win32" or not own_name_is_loopback(), reason="needs collectives on loopback"
)
def test_two_processes(tmp_path):
    np.save(tmp_path / "table.npy", np.column_stack([Y, X]))
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    commands = [
        [sys.executable, "-c", PROCESS, str(rank), address, tmp_path / "table.npy"]
        for rank in (0, 1)
    ]
    processes = [
        subprocess.Popen(c, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
        for c in commands
    ]
    try:
        outputs = [process.communicate(timeout=300)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    expected = rxp.fit_mm(X, Y)
    for output in outputs:
        assert "result" in output, output
        values = re.search("result (.*)", output)[1].split()
        assert_close(np.array(values, float), [*expected.coef, *expected.stderr])
