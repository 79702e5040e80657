//! EXPLAIN's formats, and where each plan's output ends in them.

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Format {
    Text,
    Json,
    Xml,
    Yaml,
}

impl Format {
    /// Adds one section to each plan in EXPLAIN's rows. Text has a row for each line, and the other
    /// formats have one row. These escape their values, so no value can look like a plan's end.
    pub fn insert(self, rows: &[Vec<u8>], sections: &[Vec<u8>]) -> Vec<Vec<u8>> {
        if sections.iter().all(Vec::is_empty) {
            return rows.to_vec();
        }
        let (plan_end, last_key): (&[u8], &[u8]) = match self {
            Self::Text => (b"\n\n", b"\nExecution Time: "),
            Self::Json => (b"\n  }", b",\n    \"Execution Time\": "),
            Self::Xml => (b"  </Query>", b"    <Execution-Time>"),
            Self::Yaml => (b"\n- ", b"\n  Execution Time: "),
        };
        let whole = rows.join(&b'\n');
        let mut rest = &whole[..];
        let mut result = Vec::new();
        for section in sections {
            let end = find(rest, plan_end).unwrap_or(rest.len());
            let place = find(&rest[..end], last_key).unwrap_or(end);
            result.extend(&rest[..place]);
            match section.strip_suffix(b"\n") {
                Some(lines) if self == Self::Text => result.extend([b"\n", lines].concat()),
                _ => result.extend(section),
            }
            let next = rest.len().min(end + plan_end.len());
            result.extend(&rest[place..next]);
            rest = &rest[next..];
        }
        result.extend(rest);
        match self {
            Self::Text => result.split(|&byte| byte == b'\n').map(<[u8]>::to_vec).collect(),
            _ => vec![result],
        }
    }
}

fn find(text: &[u8], sought: &[u8]) -> Option<usize> {
    text.windows(sought.len()).position(|window| window == sought)
}
