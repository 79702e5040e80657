//! The QAOA circuit of the paper's appendix, as OpenQASM 3.

use super::{Polynomial, Variable, poll_now_and_then};
use crate::error::{Error, Result};
use crate::host::Host;

/// These two keep the text of a circuit to some tens of megabytes.
pub const MAX_LAYERS: usize = 100;
const MAX_GATES: usize = 1_000_000;

/// The circuit for a polynomial over spins. Layer k applies exp(−i·gamma_k·H), up to the constant
/// term's global phase, and then exp(−i·beta_k·ΣX).
pub fn qaoa_circuit(
    spins: &Polynomial,
    layers: usize,
    name: impl Fn(Variable) -> String,
    host: &dyn Host,
) -> Result<String> {
    let qubits = spins.variables;
    let cost_gates: usize = spins.terms().map(|(factors, _)| gates_of_term(factors)).sum();
    if (cost_gates + qubits) * layers > MAX_GATES {
        return Err(Error::TooLarge {
            problem: format!("the circuit would have more than {MAX_GATES} gates"),
            hint: "Use fewer layers or fewer relations.",
        });
    }
    let mut text = String::from("OPENQASM 3.0;\ninclude \"stdgates.inc\";\n");
    if qubits == 0 {
        return Ok(text);
    }
    for qubit in 0..qubits as Variable {
        host.poll();
        text += &format!("// q[{qubit}] = {}\n", name(qubit));
    }
    for layer in 0..layers {
        text += &format!("input float[64] gamma_{layer};\ninput float[64] beta_{layer};\n");
    }
    text += &format!("qubit[{qubits}] q;\nbit[{qubits}] c;\nh q;\n");
    for layer in 0..layers {
        text += &format!("// cost layer {layer}\n");
        for (count, (factors, coefficient)) in spins.terms().enumerate() {
            poll_now_and_then(count, host);
            write_term(&mut text, factors, coefficient, layer);
        }
        text += &format!("// mixer layer {layer}\nrx(2 * beta_{layer}) q;\n");
    }
    text += "c = measure q;\n";
    Ok(text)
}

/// How many gates `write_term` writes.
fn gates_of_term(factors: &[Variable]) -> usize {
    (2 * factors.len()).saturating_sub(1)
}

/// Writes the gates for one term. They gather the parity of its qubits in the last of them, rotate
/// that one, and undo the gathering. The constant term needs none.
fn write_term(text: &mut String, factors: &[Variable], coefficient: f64, layer: usize) {
    let Some((target, controls)) = factors.split_last() else { return };
    let mut parity = String::new();
    for control in controls {
        parity += &format!("cx q[{control}], q[{target}];\n");
    }
    let angle = 2.0 * coefficient;
    *text += &format!("{parity}rz({angle:e} * gamma_{layer}) q[{target}];\n{parity}");
}
