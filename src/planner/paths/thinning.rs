//! Keeps the number of a join's parameterized paths within bounds.
//!
//! `add_path` keeps a path for each set of outer relations. In a dense graph those sets multiply with each
//! join, until planning takes minutes.

use crate::pg::nodes::path::Path;
use crate::pg::nodes::planner::Rel;
use crate::planner::paths::dag::Dag;
use qjoin_core::set::Members;

/// A join with at most this many parameterized paths keeps them all. The value is a judgement. With a lower
/// one, ordinary joins would lose paths that a join further up can use. With a higher one, each join of a
/// dense graph has more pairs of paths to cost.
const MAX_PARAMETERIZED_PATHS: usize = 12;

/// If `join` has too many parameterized paths, keeps only those whose parameters can all be supplied by one of
/// the next joins.
///
/// `join` is the relation of `node`, and must not be finished yet. `members` are the search's members.
pub fn thin_parameterized_paths(dag: &Dag, members: &[Rel], node: usize, join: Rel) {
    let parameterized = join.pathlist().filter(|path| path.param_info().is_some());
    if parameterized.count() <= MAX_PARAMETERIZED_PATHS {
        return;
    }

    let partners = partners_of(dag, node);
    join.take_paths(|path| {
        if needed_members(members, join, path).next().is_none() {
            return false;
        }
        let supplies_all = |partner: &&[u64]| {
            needed_members(members, join, path).all(|member| partner.has(member))
        };
        !partners.iter().any(supplies_all)
    });
}

/// The members of each node that `node` is going to be joined to.
fn partners_of(dag: &Dag, node: usize) -> Vec<&[u64]> {
    let mut partners = Vec::new();
    for &[left, right] in dag.nodes.iter().flat_map(|join| &join.inputs) {
        if left == node {
            partners.push(dag.nodes[right].members.as_slice());
        } else if right == node {
            partners.push(dag.nodes[left].members.as_slice());
        }
    }
    partners
}

/// The positions of the members from which a path of `join` takes parameters. Lateral references are left
/// out, since every path of the join needs those.
fn needed_members(members: &[Rel], join: Rel, path: Path) -> impl Iterator<Item = usize> {
    (0..members.len()).filter(move |&member| {
        let relids = members[member].relids();
        relids.overlaps(path.required_outer()) && !relids.overlaps(join.lateral())
    })
}
