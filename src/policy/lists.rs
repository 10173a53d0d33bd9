//! Doubly linked lists threaded through one vector, each with its total weight.

use super::{Handle, Item};

#[derive(Clone, Copy)]
struct Link(u32);

impl Link {
    const NONE: Self = Self(u32::MAX);

    fn get(self) -> Option<Handle> {
        (self.0 != Self::NONE.0).then_some(Handle(self.0))
    }
}

impl Default for Link {
    fn default() -> Self {
        Self::NONE
    }
}

#[derive(Default)]
struct Node<T> {
    newer: Link,
    older: Link,
    item: Item,
    list: u8,
    state: T,
}

#[derive(Clone, Default)]
struct Ends {
    head: Link,
    tail: Link,
    weight: u64,
}

/// A fixed number of lists. A handle is in at most one, with the policy's own state `T`.
pub(crate) struct Lists<T = ()> {
    nodes: Vec<Node<T>>,
    ends: Vec<Ends>,
    len: usize,
}

impl<T: Default> Lists<T> {
    pub(crate) fn new(lists: usize) -> Self {
        Self { nodes: Vec::new(), ends: vec![Ends::default(); lists], len: 0 }
    }

    /// Objects in all lists together.
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn weight(&self, list: usize) -> u64 {
        self.ends[list].weight
    }

    pub(crate) fn tail(&self, list: usize) -> Option<Handle> {
        self.ends[list].tail.get()
    }

    pub(crate) fn head(&self, list: usize) -> Option<Handle> {
        self.ends[list].head.get()
    }

    /// The neighbour towards the head.
    pub(crate) fn newer(&self, handle: Handle) -> Option<Handle> {
        self.nodes[handle.index()].newer.get()
    }

    pub(crate) fn list_of(&self, handle: Handle) -> usize {
        self.nodes[handle.index()].list.into()
    }

    /// Stays readable after `remove`, until the handle is used again; so does `state`.
    pub(crate) fn item(&self, handle: Handle) -> Item {
        self.nodes[handle.index()].item
    }

    pub(crate) fn state(&mut self, handle: Handle) -> &mut T {
        &mut self.nodes[handle.index()].state
    }

    pub(crate) fn push_head(&mut self, list: usize, handle: Handle, item: Item, state: T) {
        *handle.place_in(&mut self.nodes) = Node { item, state, ..Node::default() };
        self.link(list, handle);
    }

    pub(crate) fn move_to_head(&mut self, list: usize, handle: Handle) {
        if self.ends[list].head.get() != Some(handle) {
            self.remove(handle);
            self.link(list, handle);
        }
    }

    pub(crate) fn pop_tail(&mut self, list: usize) -> Option<Handle> {
        self.tail(list).inspect(|&handle| self.remove(handle))
    }

    pub(crate) fn reweigh(&mut self, handle: Handle, weight: u64) {
        let node = &mut self.nodes[handle.index()];
        let ends = &mut self.ends[usize::from(node.list)];
        ends.weight = ends.weight - node.item.weight + weight;
        node.item.weight = weight;
    }

    pub(crate) fn remove(&mut self, handle: Handle) {
        let Node { newer, older, item, list, .. } = self.nodes[handle.index()];
        let ends = &mut self.ends[usize::from(list)];
        match newer.get() {
            Some(neighbour) => self.nodes[neighbour.index()].older = older,
            None => ends.head = older,
        }
        match older.get() {
            Some(neighbour) => self.nodes[neighbour.index()].newer = newer,
            None => ends.tail = newer,
        }
        ends.weight -= item.weight;
        self.len -= 1;
    }

    fn link(&mut self, list: usize, handle: Handle) {
        let ends = &mut self.ends[list];
        let node = &mut self.nodes[handle.index()];
        (node.list, node.newer, node.older) = (list as u8, Link::NONE, ends.head);
        ends.weight += node.item.weight;
        match ends.head.get() {
            Some(head) => self.nodes[head.index()].newer = Link(handle.0),
            None => ends.tail = Link(handle.0),
        }
        ends.head = Link(handle.0);
        self.len += 1;
    }
}
