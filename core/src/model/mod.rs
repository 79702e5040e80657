//! The cost model that the solvers search: a quick imitation of PostgreSQL's costing of joins.
//!
//! The paper writes join ordering as a polynomial over binary variables (a HUBO), with one term for
//! each *prefix*, that is, for each way to begin a left-deep order. The value of the polynomial is
//! called its *energy*, and for a valid order that is the order's cost. There are far too many terms
//! to list, so this model keeps only the rule that gives any term's coefficient: a [`Part`] sums up
//! a prefix, [`Model::extend`] joins one more relation to it, and the rise in [`Model::energy`] is
//! the coefficient.
//!
//! There are two cost models. *C_out* is the paper's: the sum of the sizes of all joins. The
//! *physical* one follows `costsize.c`.
//!
//! | Files | What they decide |
//! |---|---|
//! | `scans`, `joins` | The `Part` for one relation, and for the join of two parts |
//! | `rules`, `neighbours`, `successors` | Which joins are legal, and which are worth trying |
//! | `conditions`, `rows` | Which conditions a join checks, and how many rows it gives |
//! | `methods`, `loops`, `hashing`, `merging`, `path_kinds` | What a join costs |
//! | `energy` | The numbers by which solvers compare parts |
//! | `orders` | Questions about an order that is already chosen |

mod conditions;
mod disabled;
pub(crate) mod emptiness;
mod energy;
mod hashing;
mod joins;
mod loops;
mod merging;
mod methods;
mod neighbours;
mod no_rescan;
mod orders;
mod part;
mod path_kinds;
mod rows;
mod rules;
mod scans;
mod successors;
mod topology;

pub use disabled::PENALTY;
pub use emptiness::{Emptiness, LIKELY_EMPTY};
pub use no_rescan::is_risky_rescan;
pub use part::{Change, Input, Part};
pub use path_kinds::{FirstRows, Sorted};

use crate::graph::{Graph, Relation};
use crate::options::CostModel;
use conditions::Conditions;
use methods::Physical;
use neighbours::Neighbours;
use scans::Observation;

/// A query graph, prepared for pricing many joins quickly.
pub struct Model {
    graph: Graph,
    conditions: Conditions,
    neighbours: Neighbours,
    /// What the physical cost model needs. `None` under C_out.
    physical: Option<Physical>,
    /// For each relation, the part that holds it alone.
    starts: Vec<Part>,
    /// What reading some relations during planning has shown.
    observations: Vec<Observation>,
    has_rules: bool,
    /// Whether a join that is estimated at very few rows counts as possibly empty. It does not if
    /// the graph has a cycle, where conditions that seem to leave nothing are mostly correlated.
    guesses_empty_joins: bool,
    /// The penalties for disabled scans that every order pays. Only `total` counts them.
    unavoidable_penalties: f64,
    /// Whether some orders may pay a penalty for a disabled node.
    may_pay_penalties: bool,
}

impl Model {
    /// Prepares a valid graph. One without physical costs gets C_out, whatever is asked.
    pub fn new(mut graph: Graph, cost_model: CostModel) -> Self {
        let is_physical = cost_model == CostModel::Postgres && graph.has_physical_costs();

        let mut physical = None;
        let mut unavoidable_penalties = 0.0;
        let mut may_pay_penalties = false;
        let mut guesses_empty_joins = false;
        if is_physical {
            // This changes the graph's costs, so it comes before anything that reads them.
            unavoidable_penalties = disabled::remove_unavoidable(&mut graph);
            may_pay_penalties = disabled::can_arise(&graph);
            let costing = Physical::new(&graph);
            guesses_empty_joins = costing.settings.prefers_empty_first() && !graph.is_cyclic();
            physical = Some(costing);
        }

        let mut model = Self {
            conditions: Conditions::new(&graph, is_physical),
            neighbours: Neighbours::new(&graph),
            physical,
            starts: Vec::new(),
            observations: Vec::new(),
            has_rules: graph.relations.iter().any(has_ordering_rule),
            guesses_empty_joins,
            unavoidable_penalties,
            may_pay_penalties,
            graph,
        };
        model.price_scans();
        model
    }

    /// Allows a cross product between relations that supply the keys of one index together. The
    /// paper's models have no such joins, so this is not the default.
    pub fn allow_shared_lookups(&mut self) {
        if self.physical.is_some() {
            self.neighbours.connect_lookups(&self.graph);
        }
    }

    /// Runs `search` on a model in which energy means the cost of the first rows only, and then
    /// puts the model back as it was. Returns `None` under C_out, which has no such cost.
    pub fn for_first_rows<T>(
        &mut self,
        goal: FirstRows,
        search: impl FnOnce(&Self) -> T,
    ) -> Option<T> {
        let physical = self.physical.as_mut()?;
        let for_whole_result = std::mem::replace(&mut physical.path_kinds, goal.path_kinds());
        self.price_scans();

        let found = search(self);

        let physical = self.physical.as_mut()?;
        physical.path_kinds = for_whole_result;
        self.price_scans();
        Some(found)
    }

    pub fn graph(&self) -> &Graph {
        &self.graph
    }

    /// The number of relations.
    pub fn size(&self) -> usize {
        self.starts.len()
    }

    /// The cost model in use, which may not be the one that was asked for.
    pub fn cost_model(&self) -> CostModel {
        if self.physical.is_some() { CostModel::Postgres } else { CostModel::Cout }
    }

    /// Whether any relation is tied down by an outer, semi or anti join, or by LATERAL.
    pub fn has_ordering_rules(&self) -> bool {
        self.has_rules
    }

    /// The bitset of the relations that `relation` can be joined to without a cross product.
    #[inline]
    pub fn neighbours(&self, relation: usize) -> &[u64] {
        self.neighbours.of(relation)
    }

    /// The part that holds one relation alone, with which an order can start.
    #[inline]
    pub fn start(&self, relation: usize) -> &Part {
        &self.starts[relation]
    }
}

fn has_ordering_rule(relation: &Relation) -> bool {
    relation.special.is_some() || !relation.lateral.is_empty()
}
