"""Absorbed effects whose levels are weakly linked: the work they take, and the answers."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import splu
from support import assert_close, host

import robust_xp as rxp
from robust_xp._backends import NUMPY, elimination
from robust_xp._backends.parts.sparse import Columns
from robust_xp._panel import solver
from robust_xp._panel.factors import Factor, minus_terms
from robust_xp._panel.structure import find_singletons
from robust_xp._panel.varying import with_slopes

N = 12_000
ROW = np.arange(N)
CHAIN = [ROW // 5, (ROW + 2) // 5]
_rng = np.random.default_rng(0)
_ORDER = _rng.permutation(N)
GRAPHS = {
    "chain": CHAIN,
    "shuffled chain": [_rng.permutation(own.max() + 1)[own[_ORDER]] for own in CHAIN],
    "band": [ROW // 8, ROW // 16 + _rng.integers(0, 6, N)],
    "tree": [ROW // 6, np.where(ROW % 2, ROW // 6, ROW // 12)],
    "grid": [ROW // 4, ROW // 4 + ROW // 200 + ROW % 2 + 51 * (ROW // 2 % 2)],
    "chain and year": [*CHAIN, _rng.integers(0, 12, N)],
    "chain and random": [*CHAIN, _rng.integers(0, 600, N)],
    "minor chain": [_ORDER // 8, ROW // 20, (ROW + 10) // 20],
}
FEW_STEPS = 100
"""The diagonal preconditioner alone takes from hundreds to thousands on these graphs."""


@pytest.fixture
def steps(monkeypatch):
    counter, product = SimpleNamespace(taken=0), solver._schur_product

    def counted(*arguments):
        counter.taken += 1
        return product(*arguments)

    monkeypatch.setattr(solver, "_schur_product", counted)
    return counter


def dummies(codes, values=1.0):
    return sparse.csr_array((values * np.ones(len(codes)), (np.arange(len(codes)), codes)))


def direct_residuals(codes, values, weights):
    """By SuperLU on all the dummies. Refinement takes out the bias of its ridge."""
    design = sparse.hstack([dummies(own) for own in codes])
    gram = design.T @ sparse.diags_array(weights) @ design
    factors = splu((gram + 1e-10 * sparse.eye_array(gram.shape[0])).tocsc(), "MMD_AT_PLUS_A", 0)
    for _ in range(3):
        values = values - design @ factors.solve(design.T @ (weights * values))
    return values


def residuals(codes, values, weights, put=np.asarray):
    factors = [Factor(put(own), int(own.max()) + 1) for own in codes]
    fit = solver.fit_series(factors, put(values), put(weights))
    assert not host(fit.unfinished).any() and not host(fit.indefinite).any()
    return host(minus_terms(factors, put(values), fit.coef))


@pytest.mark.parametrize("graph", GRAPHS)
def test_few_steps_give_the_direct_solution(graph, steps):
    rng = np.random.default_rng(1)
    values, weights = rng.normal(size=N), np.exp(rng.normal(size=N))
    found = residuals(GRAPHS[graph], values[None, None], weights[None, None])
    assert steps.taken < FEW_STEPS
    assert_close(found[0, 0], direct_residuals(GRAPHS[graph], values, weights), 0, 1e-8)


@pytest.mark.parametrize(("dtype", "error"), [("f8", 1e-8), ("f4", 1e-4)])
def test_a_batch_of_chains_that_rejected_rows_cut(eager_xp, steps, dtype, error):
    rng, codes = np.random.default_rng(2), [own[:3000] for own in CHAIN]
    values = rng.normal(size=(3, 2, 3000)).astype(dtype)
    values[1, 0] = 0  # Finished at once, while the member's other series is not
    weights = (rng.random((3, 1, 3000)) > np.reshape([0, 0.05, 0.7], (3, 1, 1))).astype(dtype)
    found = residuals(codes, values, weights, eager_xp.asarray)
    assert steps.taken < FEW_STEPS and found.dtype == dtype
    for member, series in np.ndindex(3, 2):
        own = weights[member, 0].astype(float)
        expected = direct_residuals(codes, values[member, series], own)
        assert_close(own * found[member, series], own * expected, 0, error)


def test_effects_that_no_row_decides_are_as_with_the_diagonal(steps, monkeypatch):
    """They give the residuals of the rejected rows, and so whether those come back."""
    values = np.random.default_rng(3).normal(size=(1, 1, N))
    weights = (ROW % 1000 > 5).astype(float)[None, None]
    found = residuals(CHAIN, values, weights)
    assert steps.taken < FEW_STEPS
    monkeypatch.setattr(NUMPY.sparse, "available", False)
    assert_close(found, residuals(CHAIN, values, weights), 0, 1e-6)


def test_a_negative_link_leaves_no_minimum(steps):
    factors = [Factor(own, int(own.max()) + 1) for own in CHAIN]
    weights = np.where((ROW > 6002) & (ROW < 6005), -1e-5, 1.0)[None, None]
    values = np.random.default_rng(4).normal(size=(1, 1, N))
    fit = solver.fit_series(factors, values, weights, np.ones_like(weights))
    assert fit.indefinite.all() and steps.taken < FEW_STEPS


def test_columns_with_values_are_inverted_with_their_factor():
    rng, row = np.random.default_rng(5), np.arange(2000)
    worker, firm = row // 10, (row + 5) // 10
    variable, weights = rng.normal(size=2000), rng.random(2000)
    terms = [
        Columns(codes=worker, size=200, values=None),
        Columns(codes=firm, size=201, values=None),
        Columns(codes=worker, size=200, values=variable[None, None]),
    ]
    design = sparse.hstack([dummies(worker), dummies(firm), dummies(worker, variable)]).toarray()
    gram = design.T @ (weights[:, None] * design)
    schur = gram[200:, 200:] - gram[200:, :200] / gram.diagonal()[:200] @ gram[:200, 200:]
    right = schur @ rng.normal(size=401)
    inverse = NUMPY.sparse.schur_inverse(terms, weights[None, None], np.ones((1, 1), bool))
    assert_close(schur @ inverse(right[None, None])[0, 0], right, 0, 1e-8)


def test_well_linked_levels_are_never_factorised(monkeypatch):
    monkeypatch.setattr(NUMPY.sparse, "schur_inverse", None)
    rng = np.random.default_rng(6)
    for other in (rng.integers(0, 300, N), rng.integers(0, N // 6, N)):
        residuals([ROW // 5, other], rng.normal(size=(1, 1, N)), np.ones((1, 1, N)))


def test_random_links_beside_a_chain_are_not_factorised(steps, monkeypatch):
    """They would fill the factors."""
    sizes = []

    def noted(matrix, **options):
        sizes.append(matrix.shape[0])
        return splu(matrix, **options)

    monkeypatch.setattr(elimination, "splu", noted)
    rng, row = np.random.default_rng(7), np.arange(60_000)
    other = np.where(row < 50_000, rng.integers(0, 10_001, 60_000), (row + 2) // 5)
    residuals([row // 5, other], rng.normal(size=(1, 1, 60_000)), np.ones((1, 1, 60_000)))
    assert steps.taken < 2 * FEW_STEPS and max(sizes) < 500


@pytest.mark.filterwarnings("ignore::robust_xp.FitWarning")
def test_a_whole_fit_in_the_limit_of_least_squares(steps):
    rng = np.random.default_rng(8)
    x, noise = rng.normal(size=(2, N)) + np.sin(ROW / 1000)
    weights = np.exp(rng.normal(size=N))
    fit = rxp.fit_m(x, x + noise, absorb=CHAIN, weights=weights, loss="huber", tuning=1e9)
    x, y = (direct_residuals(CHAIN, own, weights) for own in (x, x + noise))
    slope = (weights * x) @ y / ((weights * x) @ x)
    assert fit.converged and steps.taken < 10 * FEW_STEPS
    assert_close(fit.coef, [slope], 1e-9)
    assert_close(fit.residuals, y - slope * x, 0, 1e-7)


@pytest.mark.filterwarnings("ignore::robust_xp.FitWarning")
def test_a_member_of_a_batch_is_its_single_fit(steps):
    x, noise = np.random.default_rng(9).normal(size=(2, 2, 2000))
    y, absorb = x + noise + 20 * (ROW[:2000] % 19 == 0), [own[:2000] for own in CHAIN]
    batch = rxp.fit_mm(x[..., None], y, absorb=absorb)
    assert batch.converged.all() and steps.taken < 60 * FEW_STEPS
    assert_close(batch.coef[1], rxp.fit_mm(x[1], y[1], absorb=absorb).coef)


def test_the_loose_end_of_a_chain_is_removed_in_few_passes(eager_xp):
    """Each row of it is left alone by the removal of the next."""
    row = np.arange(400)
    codes = [np.maximum(row // 2, 20), np.maximum((row + 1) // 2, 20), row % 3]
    copies = np.ones((2, 1, 400))
    copies[1, 0, [100, 300]] = 2, 0
    factors = tuple(Factor(eager_xp.asarray(own), int(own.max()) + 1) for own in codes)
    passes, collect = [], factors[0].collect
    factors[0].collect = lambda values: passes.append(1) or collect(values)
    found = find_singletons(with_slopes(factors, (), ()), eager_xp.asarray(copies))

    expected = np.zeros((2, 400), int)
    for member, visit in np.ndindex(2, 1200):
        own, left = codes[visit % 3], copies[member, 0] * (expected[member] == 0)
        expected[member, (left > 0) & (np.bincount(own, left)[own] == 1)] = visit + 1
    assert (host(found.visit)[:, 0] == expected).all()
    assert host(found.rounds) == -(-expected.max() // 3) > 100 and len(passes) < 30


def test_a_link_that_rounding_left_on_one_side_only():
    matrix = sparse.csr_array(np.array([[2.0, 0.0], [1e-300, 4.0]]))
    assert_close(elimination.Elimination(matrix, 0).solve(np.ones((2, 1))), [[0.5], [0.25]])
