//! Puts qjoin's sections into what EXPLAIN has printed.

use crate::pg::utils::text::find_bytes;
use pgrx::pg_sys::ExplainFormat;

/// The output of one EXPLAIN, in the server's encoding.
#[derive(Default)]
pub struct Printed {
    /// Text has a row for each line, and the other formats have one row.
    pub rows: Vec<Vec<u8>>,
    pub format: ExplainFormat::Type,
    /// One for each plan. Rules can give a statement several.
    pub sections: Vec<Vec<u8>>,
}

/// How the place for a section is recognised in one format. The formats escape their values, so no value can
/// look like either of these.
struct Landmarks {
    /// What follows one plan's output. The last plan may lack it.
    plan_end: &'static [u8],
    /// The start of the execution time, which stays the last thing in a plan's output.
    execution_time: &'static [u8],
}

impl Landmarks {
    fn of(format: ExplainFormat::Type) -> Self {
        match format {
            ExplainFormat::EXPLAIN_FORMAT_JSON => {
                Self { plan_end: b"\n  }", execution_time: b",\n    \"Execution Time\": " }
            }
            ExplainFormat::EXPLAIN_FORMAT_XML => {
                Self { plan_end: b"  </Query>", execution_time: b"    <Execution-Time>" }
            }
            ExplainFormat::EXPLAIN_FORMAT_YAML => {
                Self { plan_end: b"\n- ", execution_time: b"\n  Execution Time: " }
            }
            _ => Self { plan_end: b"\n\n", execution_time: b"\nExecution Time: " },
        }
    }
}

impl Printed {
    /// The rows, with each section where a hook would have written it: after its plan, and before the
    /// execution time.
    pub fn with_sections(&self) -> Vec<Vec<u8>> {
        if self.sections.iter().all(Vec::is_empty) {
            return self.rows.clone();
        }
        let landmarks = Landmarks::of(self.format);
        let is_text = self.format == ExplainFormat::EXPLAIN_FORMAT_TEXT;
        let whole = self.rows.join(&b'\n');

        let mut result = Vec::new();
        let mut rest = whole.as_slice();
        for section in &self.sections {
            let plan_end = find_bytes(rest, landmarks.plan_end).unwrap_or(rest.len());
            let place = find_bytes(&rest[..plan_end], landmarks.execution_time).unwrap_or(plan_end);
            let next_plan = rest.len().min(plan_end + landmarks.plan_end.len());

            result.extend_from_slice(&rest[..place]);
            if is_text && let Some(lines) = section.strip_suffix(b"\n") {
                // The place is at the end of a line, so the section's last line break goes in front of it.
                result.push(b'\n');
                result.extend_from_slice(lines);
            } else {
                result.extend_from_slice(section);
            }
            result.extend_from_slice(&rest[place..next_plan]);
            rest = &rest[next_plan..];
        }
        result.extend_from_slice(rest);

        if !is_text {
            return vec![result];
        }
        result.split(|&byte| byte == b'\n').map(<[u8]>::to_vec).collect()
    }
}
