//! Puts qjoin's sections into what EXPLAIN has printed.

use crate::pg::utils::text::find_bytes;
use pgrx::pg_sys::ExplainFormat;
use pgrx::pg_sys::ExplainFormat::*;

#[derive(Default)]
pub struct Printed {
    /// Text has a row for each line, and the other formats have one row.
    pub rows: Vec<Vec<u8>>,
    pub format: ExplainFormat::Type,
    /// One for each plan. Rules can give a statement several.
    pub sections: Vec<Vec<u8>>,
}

impl Printed {
    /// The formats escape their values, so no value can look like a plan's end.
    pub fn with_sections(&self) -> Vec<Vec<u8>> {
        if self.sections.iter().all(Vec::is_empty) {
            return self.rows.clone();
        }
        let (plan_end, last_key): (&[u8], &[u8]) = match self.format {
            EXPLAIN_FORMAT_JSON => (b"\n  }", b",\n    \"Execution Time\": "),
            EXPLAIN_FORMAT_XML => (b"  </Query>", b"    <Execution-Time>"),
            EXPLAIN_FORMAT_YAML => (b"\n- ", b"\n  Execution Time: "),
            _ => (b"\n\n", b"\nExecution Time: "),
        };
        let (whole, is_text) = (self.rows.join(&b'\n'), self.format == EXPLAIN_FORMAT_TEXT);
        let (mut result, mut rest) = (Vec::new(), &whole[..]);
        for section in &self.sections {
            let end = find_bytes(rest, plan_end).unwrap_or(rest.len());
            let place = find_bytes(&rest[..end], last_key).unwrap_or(end);
            let lines = section.strip_suffix(b"\n").filter(|_| is_text);
            let section = lines.map_or_else(|| section.clone(), |lines| [b"\n", lines].concat());
            let next = rest.len().min(end + plan_end.len());
            result.extend([&rest[..place], &section, &rest[place..next]].concat());
            rest = &rest[next..];
        }
        result.extend(rest);
        result.split(|&byte| is_text && byte == b'\n').map(<[u8]>::to_vec).collect()
    }
}
