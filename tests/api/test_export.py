"""The polynomials, the circuit, and the way back through qjoin.decode."""

import itertools
import json
import math
import re
import subprocess
import sys

import numpy
import psycopg
import pytest
from checks import ABC
from qiskit import qasm3
from qiskit.quantum_info import Statevector

from harness import shapes
from harness.cluster import REPOSITORY

CHAIN = shapes.graph("chain", 3)


def terms(session, call, graph=CHAIN):
    return session.rows(f"SELECT * FROM qjoin.{call}", graph)


def energy(polynomial, values):
    return sum(
        coefficient * math.prod(values[name] for name in names) for names, coefficient in polynomial
    )


def minimum(polynomial, domain):
    names = sorted({name for names, _ in polynomial for name in names})
    samples = (
        dict(zip(names, values, strict=True))
        for values in itertools.product(domain, repeat=len(names))
    )
    return min(samples, key=lambda sample: energy(polynomial, sample))


def decode(session, sample, formulation="precise1", graph=CHAIN):
    return session.record(
        "SELECT * FROM qjoin.decode(%s, %s, %s, 1)", graph, json.dumps(sample), formulation
    )


@pytest.mark.parametrize("formulation", ["precise1", "precise2", "heuristic"])
@pytest.mark.parametrize("reduction", ["substitution", "minimum_selection"])
def test_all_forms_have_one_minimum_and_it_decodes_to_the_optimum(db, formulation, reduction):
    hubo = terms(db, f"hubo(%s, '{formulation}')")
    least = energy(hubo, minimum(hubo, (0, 1)))
    for function, domain in [("qubo", (0, 1)), ("ising", (1, -1))]:
        reduced = terms(db, f"{function}(%s, '{formulation}', '{reduction}')")
        assert max(len(names) for names, _ in reduced) == 2
        sample = minimum(reduced, domain)
        assert energy(reduced, sample) == pytest.approx(least)
        optimum = db.value("SELECT cost FROM qjoin.solve(%s, 'dp')", CHAIN)
        assert decode(db, sample, formulation)["cost"] == pytest.approx(optimum)


@pytest.mark.parametrize(
    ("formulation", "selected", "violation"),
    [
        ("precise1", ["x0_0_1", "x1_1_2"], "rank 2 must select 1 of the joins, but selects 0"),
        ("precise1", ["x0_0_1", "x1_2_3", "x2_1_2"], "rank 1 must attach"),
        ("precise1", ["x0_0_1", "x1_0_1", "x2_1_2"], "rank 1 must add a relation"),
        ("precise2", ["x0_0_1", "x1_1_2", "x1_2_3"], "rank 1 must keep"),
        ("heuristic", ["x0_2_3", "x1_1_2", "x2_0_1"], "outside its beam"),
    ],
)
def test_decode_names_the_broken_constraint(db, formulation, selected, violation):
    graph = json.loads(shapes.graph("chain", 4))
    graph["joins"][0]["selectivity"] = 1e-6
    found = decode(db, dict.fromkeys(selected, True), formulation, json.dumps(graph))
    assert (found["valid"], found["join_order"]) == (False, None) and violation in found[
        "violation"
    ]


@pytest.mark.parametrize(
    "sample", [{"x9_0_1": 1}, {"é": 1}, {"x0_0_1": 2}, {"x0_0_1": 0, "x1_0_1": -1}, [1]]
)
def test_a_bad_sample_is_refused(db, sample):
    with pytest.raises(psycopg.errors.InvalidParameterValue, match="sample"):
        decode(db, sample)


@pytest.mark.parametrize(
    ("call", "shape", "size"),
    [
        ("hubo(%s)", "clique", 6),
        ("hubo(%s, 'precise2')", "star", 60),
        ("hubo(%s, 'heuristic')", "clique", 100),
        ("qubo(%s, 'heuristic', 'minimum_selection')", "star", 60),
        ("ising(%s, 'heuristic', 'none')", "chain", 60),
        ("qaoa(%s, 'precise2', layers => 100)", "star", 8),
        ("solve(%s, formulation => 'precise1')", "chain", 500),
        ("solve(%s)", "chain", 2001),
    ],
)
def test_too_large_is_refused_with_a_hint(db, call, shape, size):
    with pytest.raises(psycopg.errors.ProgramLimitExceeded) as raised:
        terms(db, call, shapes.graph(shape, size))
    assert raised.value.diag.message_hint


@pytest.mark.parametrize("reduction", ["substitution", "none"])
def test_qiskit_loads_the_circuit_and_its_cost_layer_has_the_ising_energies(db, reduction):
    graph = db.value("SELECT qjoin.graph(%s)::text", ABC)
    text = db.value("SELECT qjoin.qaoa(%s, reduction => %s, layers => 2)", graph, reduction)
    ising = terms(db, f"ising(%s, reduction => '{reduction}')", graph)
    circuit = qasm3.loads(text).remove_final_measurements(inplace=False)
    angles = {"gamma_0": 0.3, "gamma_1": 0.07, "beta_0": 0, "beta_1": 0}
    amplitudes = Statevector(circuit.assign_parameters(angles)).data
    names = re.findall(r"// q\[\d+\] = (\w+)", text)
    spins = [
        {name: 1 - 2 * (state >> qubit & 1) for qubit, name in enumerate(names)}
        for state in range(2 ** len(names))
    ]
    energies = numpy.array([energy(ising, each) for each in spins])
    assert amplitudes / amplitudes[0] == pytest.approx(numpy.exp(-0.37j * (energies - energies[0])))


def test_the_outside_solver_example(cluster, database):
    example = [
        sys.executable,
        REPOSITORY / "examples/outside_solver.py",
        cluster.conninfo(database),
    ]
    output = subprocess.check_output(example, text=True)
    best = "buyer, nation, cart, line"
    assert f"HUBO, exact: {best}" in output and f"QUBO, annealed: {best}" in output
    assert f"QJoin Order: {best}\n  Relations: 4\n  Solver: pinned\n  Pin: 1" in output
