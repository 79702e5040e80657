//! An error's code, and what it says about the error's cause.

/// The codes, and the classes of codes, that come from the session, from other sessions, or from the rows that
/// a statement writes. Every plan would have met them, or none could have helped it.
const NOT_BY_A_PLAN: [&str; 8] = [
    "08",    // connection_exception
    "23001", // restrict_violation
    "23503", // foreign_key_violation
    "25",    // invalid_transaction_state
    "40",    // transaction_rollback, such as a deadlock or a serialization failure
    "44",    // with_check_option_violation
    "55P03", // lock_not_available
    "57",    // operator_intervention, such as a cancel
];

/// The violations of a unique and of an exclusion constraint. Those are checked row by row, so an UPDATE may
/// pass in one order and fail in another.
const DUPLICATES: [&[u8; 5]; 2] = [b"23505", b"23P01"];

/// The five characters of a SQLSTATE. Unlike pgrx's enum, it can hold a code that a user has made up.
#[derive(Clone, Copy, PartialEq)]
pub struct SqlState([u8; 5]);

impl SqlState {
    pub const QUERY_CANCELED: Self = Self(*b"57014");

    /// `unpack_sql_state`: PostgreSQL keeps each character in six bits.
    pub fn from_packed(packed: i32) -> Self {
        Self(std::array::from_fn(|place| b'0' + ((packed >> (6 * place)) & 0x3f) as u8))
    }

    pub fn characters(self) -> [u8; 5] {
        let Self(characters) = self;
        characters
    }

    pub fn is_duplicate(self) -> bool {
        DUPLICATES.contains(&&self.characters())
    }

    /// Whether another plan might have run without this error. A plan decides which rows a condition meets,
    /// and a condition can raise nearly any error. It also decides how much memory and disk are needed.
    pub fn may_come_from_a_plan(self) -> bool {
        !NOT_BY_A_PLAN.iter().any(|listed| self.0.starts_with(listed.as_bytes()))
    }
}
