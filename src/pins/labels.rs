//! What a plan says beside its orders, as in `custom: serial: a, hash b`.

/// The plan that means PostgreSQL's own.
pub const STOCK: &[u8] = b"stock";

#[derive(Clone, Copy, Default, PartialEq)]
pub struct Labels {
    /// A prepared statement is planned for each run's values, and its generic plan is not run.
    pub is_custom: bool,
    /// It starts no parallel workers.
    pub is_serial: bool,
    pub has_no_jit: bool,
}

impl Labels {
    fn by_name(&mut self) -> [(&'static [u8], &mut bool); 3] {
        let Self { is_custom, is_serial, has_no_jit } = self;
        [(b"custom:", is_custom), (b"serial:", is_serial), (b"no_jit:", has_no_jit)]
    }

    /// A plan's labels, in any order, and the rest of it.
    pub fn split(plan: &[u8]) -> (Self, &[u8]) {
        let (mut labels, mut rest) = (Self::default(), plan.trim_ascii());
        let begins = |text: &[u8], name: &[u8]| {
            text.get(..name.len()).is_some_and(|start| start.eq_ignore_ascii_case(name))
        };
        while let Some((name, is_set)) =
            labels.by_name().into_iter().find(|(name, _)| begins(rest, name))
        {
            *is_set = true;
            rest = rest[name.len()..].trim_ascii_start();
        }
        (labels, rest)
    }

    pub fn or(self, other: Self) -> Self {
        Self {
            is_custom: self.is_custom || other.is_custom,
            is_serial: self.is_serial || other.is_serial,
            has_no_jit: self.has_no_jit || other.has_no_jit,
        }
    }

    /// The plan with these labels, and with those that it has.
    pub fn added_to(self, plan: &[u8]) -> Vec<u8> {
        let (own, rest) = Self::split(plan);
        let mut all = self.or(own);
        let names = all.by_name().into_iter().filter(|(_, is_set)| **is_set).map(|(name, _)| name);
        names.chain([rest]).collect::<Vec<_>>().join(&b' ')
    }
}
