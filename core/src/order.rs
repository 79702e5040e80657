//! Join trees, in the form that EXPLAIN prints: a left-deep list whose items may be sub-joins.

/// A join tree. `T` says which relation a leaf is, by default as its position in the graph.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Order<T = usize> {
    Relation(T),
    /// The first two items are joined, then the third with their result, and so on.
    Joins(Vec<Order<T>>),
}

impl<T> Order<T> {
    /// Joins the relations one by one. `None` if there are none.
    pub fn left_deep(relations: impl IntoIterator<Item = T>) -> Option<Self> {
        Self::join_all(relations.into_iter().map(Self::Relation))
    }

    /// Joins the items one by one. `None` if there are none.
    pub fn join_all(items: impl IntoIterator<Item = Self>) -> Option<Self> {
        items.into_iter().reduce(Self::join)
    }

    /// Joins `next` to this tree's result. If `next` is a join itself, it becomes a sub-join.
    pub fn join(self, next: Self) -> Self {
        match self {
            Self::Joins(mut items) => {
                items.push(next);
                Self::Joins(items)
            }
            first => Self::Joins(vec![first, next]),
        }
    }

    /// The relations from left to right.
    pub fn relations(&self) -> Vec<&T> {
        let mut found = Vec::new();
        let mut stack = vec![self];
        while let Some(order) = stack.pop() {
            match order {
                Self::Relation(relation) => found.push(relation),
                Self::Joins(items) => stack.extend(items.iter().rev()),
            }
        }
        found
    }

    /// Computes a value bottom-up: `relation` gives a leaf's value, and `join` combines those of a
    /// join's two sides. `None` from either closure ends it.
    pub fn try_fold<V>(
        &self,
        relation: &mut impl FnMut(&T) -> Option<V>,
        join: &mut impl FnMut(V, V) -> Option<V>,
    ) -> Option<V> {
        match self {
            Self::Relation(leaf) => relation(leaf),
            Self::Joins(items) => {
                let mut value = items.first()?.try_fold(relation, join)?;
                for item in &items[1..] {
                    let next = item.try_fold(relation, join)?;
                    value = join(value, next)?;
                }
                Some(value)
            }
        }
    }

    /// Replaces each relation by an order of its own, which stays a sub-join.
    pub fn nest<U>(&self, with: &mut impl FnMut(&T) -> Order<U>) -> Order<U> {
        match self {
            Self::Relation(relation) => with(relation),
            Self::Joins(items) => Order::Joins(items.iter().map(|item| item.nest(with)).collect()),
        }
    }

    /// Replaces each relation by an order of its own, or by nothing. Unlike with `nest`, an order
    /// that comes first in a list merges into that list.
    pub fn substitute<U>(&self, with: &mut impl FnMut(&T) -> Option<Order<U>>) -> Option<Order<U>> {
        match self {
            Self::Relation(relation) => with(relation),
            Self::Joins(items) => {
                Order::join_all(items.iter().filter_map(|item| item.substitute(with)))
            }
        }
    }

    /// Writes `a, b, (c, d)`. Names are bytes because a server's encoding need not be UTF-8.
    pub fn render(&self, name: &impl Fn(&T) -> Vec<u8>) -> Vec<u8> {
        let items = match self {
            Self::Relation(relation) => return name(relation),
            Self::Joins(items) => items,
        };
        let mut text = Vec::new();
        for (position, item) in items.iter().enumerate() {
            if position > 0 {
                text.extend_from_slice(b", ");
            }
            match item {
                Self::Relation(relation) => text.extend(name(relation)),
                Self::Joins(_) => {
                    text.push(b'(');
                    text.extend(item.render(name));
                    text.push(b')');
                }
            }
        }
        text
    }
}

impl Order {
    /// A left-deep order over a sequence that is not empty.
    pub fn of(sequence: &[usize]) -> Self {
        Self::left_deep(sequence.iter().copied()).expect("a graph has a relation")
    }

    /// Merges neighbouring mentions of one relation, as are left when a sub-join becomes one.
    pub fn merge_repeats(&self) -> Self {
        let Self::Joins(items) = self else { return self.clone() };
        let mut merged: Vec<_> = items.iter().map(Self::merge_repeats).collect();
        merged.dedup();
        Self::join_all(merged).expect("a join has items")
    }

    /// The relations from left to right.
    pub fn sequence(&self) -> Vec<usize> {
        self.relations().into_iter().copied().collect()
    }
}
