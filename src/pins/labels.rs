//! What a plan says beside its orders, as in `custom: serial: a, hash b`.

const CUSTOM: &[u8] = b"custom:";
const REWRITTEN: &[u8] = b"rewritten:";
const SERIAL: &[u8] = b"serial:";
const NO_JIT: &[u8] = b"no_jit:";
const NO_SEQSCAN: &[u8] = b"no_seqscan:";

#[derive(Clone, Copy, Default, PartialEq)]
pub struct Labels {
    /// A prepared statement is planned for each run's values, and its generic plan is not run.
    pub is_custom: bool,
    /// Its orders are those of a rewritten form of the statement.
    pub is_rewritten: bool,
    /// It starts no parallel workers.
    pub is_serial: bool,
    /// None of its expressions is compiled.
    pub has_no_jit: bool,
    /// It reads no table in sequence that an index can read.
    pub has_no_seqscan: bool,
}

impl Labels {
    /// Splits a plan into its labels, which may come in any order and case, and the rest of it.
    pub fn split(plan: &[u8]) -> (Self, &[u8]) {
        let mut labels = Self::default();
        let mut rest = plan.trim_ascii();
        loop {
            if let Some(after) = strip_label(rest, CUSTOM) {
                labels.is_custom = true;
                rest = after;
            } else if let Some(after) = strip_label(rest, REWRITTEN) {
                labels.is_rewritten = true;
                rest = after;
            } else if let Some(after) = strip_label(rest, SERIAL) {
                labels.is_serial = true;
                rest = after;
            } else if let Some(after) = strip_label(rest, NO_JIT) {
                labels.has_no_jit = true;
                rest = after;
            } else if let Some(after) = strip_label(rest, NO_SEQSCAN) {
                labels.has_no_seqscan = true;
                rest = after;
            } else {
                return (labels, rest);
            }
        }
    }

    /// The labels that either has.
    pub fn or(self, other: Self) -> Self {
        Self {
            is_custom: self.is_custom || other.is_custom,
            is_rewritten: self.is_rewritten || other.is_rewritten,
            is_serial: self.is_serial || other.is_serial,
            has_no_jit: self.has_no_jit || other.has_no_jit,
            has_no_seqscan: self.has_no_seqscan || other.has_no_seqscan,
        }
    }

    /// The plan with these labels, and with those that it has. They are always written in the same order, so
    /// that two such plans can be compared as text.
    pub fn added_to(self, plan: &[u8]) -> Vec<u8> {
        let (present, rest) = Self::split(plan);
        let labels = self.or(present);

        let mut words = Vec::new();
        if labels.is_custom {
            words.push(CUSTOM);
        }
        if labels.is_rewritten {
            words.push(REWRITTEN);
        }
        if labels.is_serial {
            words.push(SERIAL);
        }
        if labels.has_no_jit {
            words.push(NO_JIT);
        }
        if labels.has_no_seqscan {
            words.push(NO_SEQSCAN);
        }
        words.push(rest);
        words.join(&b' ')
    }
}

/// What follows the label and its white space, if the text begins with that label.
fn strip_label<'a>(text: &'a [u8], label: &[u8]) -> Option<&'a [u8]> {
    let (start, rest) = text.split_at_checked(label.len())?;
    if !start.eq_ignore_ascii_case(label) {
        return None;
    }
    Some(rest.trim_ascii_start())
}
