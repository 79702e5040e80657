//! The code in operator classes, which no statement names.
//!
//! Indexes, partition keys, ranges, sorts and hash tables all call it, and mostly through caches that
//! `attempt::guard` is not asked about. A statement can reach a class in too many ways to list. But only a
//! superuser can make one, and hardly any is written in another language than C. So a single one that is
//! rules out all statements of its database.

use super::functions::Function;
use super::obstacle::Obstacle;
use super::scan::{CatalogIndex, Key};
use crate::pg::catalog::changes::Moment;
use crate::pg::catalog::lookups::{format_procedure, get_opcode, is_built_in};
use crate::pg::utils::host::lock;
use std::sync::Mutex;

/// `pg_amproc` by its OIDs.
const SUPPORT_FUNCTIONS: CatalogIndex = CatalogIndex { catalog: 2603, index: 2757, column: c"oid" };

/// `pg_amop` by its OIDs.
const OPERATORS: CatalogIndex = CatalogIndex { catalog: 2602, index: 2756, column: c"oid" };

#[derive(Clone)]
struct Answer {
    found_at: Moment,
    obstacle: Option<Obstacle>,
}

static LAST_ANSWER: Mutex<Option<Answer>> = Mutex::new(None);

/// The obstacle, if any operator class of this database has a user's code.
pub fn obstacle() -> Option<Obstacle> {
    let last_answer = lock(&LAST_ANSWER).clone();
    if let Some(answer) = last_answer
        && answer.found_at.holds_for_code_of(&[])
    {
        return answer.obstacle;
    }
    let found_at = Moment::now();
    let obstacle = find_obstacle();
    *lock(&LAST_ANSWER) = Some(Answer { found_at, obstacle: obstacle.clone() });
    obstacle
}

/// It judges by the language alone, since many extensions leave their support functions unlabelled.
fn find_obstacle() -> Option<Obstacle> {
    let mut functions = SUPPORT_FUNCTIONS.rows(Key::IsNotBuiltIn, |row| row.oid(c"amproc"));
    let operators = OPERATORS.rows(Key::IsNotBuiltIn, |row| row.oid(c"amopopr"));
    functions.extend(operators.into_iter().map(get_opcode));

    for oid in functions {
        if !is_built_in(oid) && Function::find(oid).is_ok_and(|function| !function.is_compiled()) {
            let name = format_procedure(oid);
            let problem = b", which is neither built in nor written in C";
            return Some(Obstacle(
                [b"an operator class of the database calls ", &name[..], problem].concat(),
            ));
        }
    }
    None
}
