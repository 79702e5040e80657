//! The query graph: everything the solvers know about a query.
//!
//! `R` is how one part refers to a relation: by position in memory, by name in JSON.
//! `docs/graph-format.md` describes the JSON.

mod dot;
pub(crate) mod json;
mod physical;
mod rename;
mod validate;

pub use physical::{
    Access, Column, CostSettings, Deduplicated, DisabledHedges, Lookup, ParallelScan, Scan,
};
use serde::{Deserialize, Serialize};

/// The most relations in one graph. Adjacency and search state grow with its square.
pub const MAX_RELATIONS: usize = 2000;

/// The relations of one join problem, and the conditions between them.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(expecting = "a graph object", bound(deserialize = "R: Deserialize<'de>"))]
pub struct Graph<R = usize> {
    pub relations: Vec<Relation<R>>,
    #[serde(default = "Vec::new")]
    pub joins: Vec<Join<R>>,
    #[serde(default = "Vec::new", skip_serializing_if = "Vec::is_empty")]
    pub classes: Vec<Class<R>>,
    #[serde(default = "Vec::new", skip_serializing_if = "Vec::is_empty")]
    pub filters: Vec<Filter<R>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub costs: Option<CostSettings>,
}

/// A table, or anything else that is joined as a whole, such as a subquery or a sub-join.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(expecting = "a relation object", bound(deserialize = "R: Deserialize<'de>"))]
pub struct Relation<R = usize> {
    pub name: String,
    /// After its own filters.
    pub rows: f64,
    /// Relations whose columns this one reads, and which must therefore come first.
    #[serde(default = "Vec::new", skip_serializing_if = "Vec::is_empty")]
    pub lateral: Vec<R>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub special: Option<SpecialJoin<R>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub access: Option<Access<R>>,
}

/// Marks a relation as the whole right-hand side of an outer, semi or anti join.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(expecting = "a special join object")]
pub struct SpecialJoin<R = usize> {
    pub kind: JoinKind,
    /// The least left-hand side.
    pub after: Vec<R>,
    /// The condition fails on a NULL left-hand side, so the join may move inside another left join.
    #[serde(default, skip_serializing_if = "is_default")]
    pub strict: bool,
    /// Semi and anti joins: times the selectivity, the share of left rows that find a match.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub keys: Option<f64>,
    /// Semi joins: the relation without duplicates, which can join like any other.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub deduplicated: Option<Deduplicated>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum JoinKind {
    Inner,
    Left,
    Full,
    Semi,
    Anti,
}

/// A condition between two relations.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(expecting = "a join object")]
pub struct Join<R = usize> {
    pub left: R,
    pub right: R,
    pub selectivity: f64,
    /// Position in `Graph::classes`. One join step applies only one of a class's conditions.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub class: Option<usize>,
    /// Within a class, a foreign key's selectivity wins over the others.
    #[serde(default, skip_serializing_if = "is_default")]
    pub foreign_key: bool,
    /// The left and right column of an equality that can be hashed or merged.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub columns: Option<[Column; 2]>,
    /// Cost of checking the condition on one pair of rows, if it is not a plain equality.
    #[serde(default, skip_serializing_if = "is_default")]
    pub cost: f64,
}

/// An equivalence class: columns that are all equal. Pairs that `Graph::joins` leaves out get
/// `Column::selectivity`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(expecting = "a class object")]
pub struct Class<R = usize> {
    pub members: Vec<ClassMember<R>>,
    /// The columns also equal a constant: the scans filter on it, and joins check nothing.
    #[serde(default, skip_serializing_if = "is_default")]
    pub constant: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(expecting = "a class member object")]
pub struct ClassMember<R = usize> {
    pub relation: R,
    #[serde(default)]
    pub column: Column,
}

/// A condition that applies once all its relations are joined.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(expecting = "a filter object", bound(deserialize = "R: Deserialize<'de>"))]
pub struct Filter<R = usize> {
    pub relations: Vec<R>,
    pub selectivity: f64,
    /// Part of an outer join's ON clause, so it removes no preserved row.
    #[serde(default, skip_serializing_if = "is_default")]
    pub on: bool,
    /// The two sides of an equality that can be hashed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub operands: Option<[Operand<R>; 2]>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub cost: f64,
}

/// One side of a filter that is an equality, with the relations that it reads.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(expecting = "an operand object")]
pub struct Operand<R = usize> {
    pub relations: Vec<R>,
    #[serde(default)]
    pub column: Column,
}

/// Two relations with the lower first, so that a pair is the same either way round.
fn ordered_pair(a: usize, b: usize) -> (usize, usize) {
    (a.min(b), a.max(b))
}

/// JSON leaves out the fields for which this holds.
fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

impl Graph {
    /// The paper's kind of graph, with relations named `r0`, `r1` and so on. An edge is two
    /// relations and their selectivity.
    pub fn from_edges(rows: &[f64], edges: &[(usize, usize, f64)]) -> Self {
        let mut graph = Self::default();
        for (index, &rows) in rows.iter().enumerate() {
            let name = format!("r{index}");
            graph.relations.push(Relation { name, rows, ..Relation::default() });
        }
        for &(left, right, selectivity) in edges {
            graph.joins.push(Join { left, right, selectivity, ..Join::default() });
        }
        graph
    }

    /// Visits each side of every equality, with the relations that it reads.
    pub fn for_each_column(&mut self, mut visit: impl FnMut(&mut Column, &[usize])) {
        for join in &mut self.joins {
            if let Some([left, right]) = &mut join.columns {
                visit(left, &[join.left]);
                visit(right, &[join.right]);
            }
        }
        for class in &mut self.classes {
            for member in &mut class.members {
                visit(&mut member.column, &[member.relation]);
            }
        }
        for filter in &mut self.filters {
            for operand in filter.operands.iter_mut().flatten() {
                visit(&mut operand.column, &operand.relations);
            }
        }
    }

    /// Whether it has more pairs of joined relations than a tree. A class counts as a chain.
    pub fn is_cyclic(&self) -> bool {
        let mut pairs = Vec::new();
        for join in &self.joins {
            if join.class.is_none() {
                pairs.push(ordered_pair(join.left, join.right));
            }
        }
        for class in &self.classes {
            if class.constant {
                continue;
            }
            for adjacent in class.members.windows(2) {
                pairs.push(ordered_pair(adjacent[0].relation, adjacent[1].relation));
            }
        }
        pairs.sort_unstable();
        pairs.dedup();
        pairs.len() >= self.relations.len()
    }

    /// Whether it has all that the `postgres` cost model needs.
    pub fn has_physical_costs(&self) -> bool {
        self.costs.is_some() && self.relations.iter().all(|relation| relation.access.is_some())
    }
}
