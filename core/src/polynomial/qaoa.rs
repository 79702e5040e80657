//! The QAOA circuit of the paper's appendix, as OpenQASM 3.

use super::{Polynomial, Variable};
use crate::error::{Error, Result};
use crate::host::Host;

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
    let cost_gates: usize =
        spins.terms().map(|(factors, _)| (2 * factors.len()).saturating_sub(1)).sum();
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
        for (factors, coefficient) in spins.polled_terms(host) {
            let Some((target, controls)) = factors.split_last() else { continue };
            let parity: String =
                controls.iter().map(|control| format!("cx q[{control}], q[{target}];\n")).collect();
            let angle = 2.0 * coefficient;
            text += &format!("{parity}rz({angle:e} * gamma_{layer}) q[{target}];\n{parity}");
        }
        text += &format!("// mixer layer {layer}\nrx(2 * beta_{layer}) q;\n");
    }
    Ok(text + "c = measure q;\n")
}
