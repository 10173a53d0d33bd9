//! What must hold for every policy, under any sequence of operations.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};

use super::Model;
use crate::policy::{Choice, KINDS, history_limit};

#[derive(Clone, Debug)]
enum Step {
    Request(u64, u64),
    Replace(u64, u64),
    Remove(u64),
    Reserve(u64),
    Resize(u64),
    Switch(usize),
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let id = || prop_oneof![0..12_u64, 0..200_u64];
    let weight = || prop_oneof![8 => 0..60_u64, 1 => 0..1500_u64];
    let step = prop_oneof![
        120 => (id(), weight()).prop_map(|(id, weight)| Step::Request(id, weight)),
        20 => (id(), weight()).prop_map(|(id, weight)| Step::Replace(id, weight)),
        20 => id().prop_map(Step::Remove),
        4 => (0..1200_u64).prop_map(Step::Reserve),
        2 => (1..2000_u64).prop_map(Step::Resize),
        1 => (0..KINDS.len()).prop_map(Step::Switch),
    ];
    proptest::collection::vec(step, 0..400)
}

fn apply(model: &mut Model, step: &Step) {
    let (choice, capacity) = (model.ledger.choice().clone(), model.ledger.capacity());
    match *step {
        Step::Request(id, weight) => _ = model.request(id, weight),
        Step::Replace(id, weight) => {
            if let Some(&handle) = model.handles.get(&id) {
                assert_eq!(model.ledger.replace(handle, weight, id), Some(id));
            }
        }
        Step::Remove(id) => {
            if let Some(handle) = model.handles.remove(&id) {
                assert_eq!(model.ledger.remove(handle), Some(id));
            }
        }
        Step::Reserve(bytes) => {
            model.make_room(bytes);
            assert!(model.ledger.used() <= capacity.saturating_sub(bytes));
        }
        Step::Resize(capacity) => model.ledger.reconfigure(&choice, capacity, model.now),
        // There and back, so that the rest of the steps still test the same policy.
        Step::Switch(other) => {
            model.ledger.reconfigure(&Choice::new(KINDS[other]), capacity, model.now);
            model.ledger.reconfigure(&choice, capacity, model.now);
        }
    }
    if !matches!(step, Step::Request(..)) {
        model.make_room(0);
    }
}

fn audit(model: &Model) {
    let ledger = &model.ledger;
    let held = model
        .handles
        .iter()
        .map(|(id, &handle)| ledger.get(handle).filter(|(_, value)| value == id).unwrap());
    assert_eq!(
        held.map(|(item, _)| item.weight).sum::<u64>(),
        ledger.used(),
        "accounting matches contents"
    );
    assert_eq!(ledger.objects(), model.handles.len());
    assert!(ledger.used() <= ledger.capacity(), "within the budget");
}

fn for_every_policy(check: impl Fn(Model)) {
    for kind in KINDS {
        let config = Config {
            cases: 48,
            rng_seed: RngSeed::Fixed(9111),
            failure_persistence: None,
            ..Config::default()
        };
        let outcome = TestRunner::new(config).run(&steps(), |steps| {
            let mut model = Model::new(kind.name, 1000);
            for step in &steps {
                apply(&mut model, step);
                audit(&model);
            }
            check(model);
            Ok(())
        });
        outcome.unwrap_or_else(|failure| panic!("{}: {failure}", kind.name));
    }
}

#[test]
fn the_policy_knows_exactly_the_objects_that_are_held() {
    for_every_policy(|mut model| {
        let mut known: Vec<_> =
            std::iter::from_fn(|| model.ledger.policy.evict()).take(1000).collect();
        let mut held: Vec<_> = model.handles.into_values().collect();
        known.sort();
        held.sort();
        assert_eq!(known, held);
    });
}

#[test]
fn removing_everything_leaves_nothing_behind() {
    for_every_policy(|mut model| {
        model.held().into_iter().for_each(|id| apply(&mut model, &Step::Remove(id)));
        assert_eq!((model.ledger.used(), model.ledger.objects()), (0, 0));
        assert_eq!(model.ledger.policy.evict(), None);
    });
}

#[test]
fn nothing_is_evicted_while_there_is_room() {
    for kind in KINDS {
        let mut model = Model::new(kind.name, 100);
        model.run((0..100).flat_map(|id| [id, id, id]));
        assert_eq!((model.held().len(), model.evicted.len()), (100, 0), "{}", kind.name);
    }
}

#[test]
fn histories_are_bounded() {
    for kind in KINDS {
        let mut model = Model::new(kind.name, 100);
        model.run((0..100).chain(0..5000));
        let remembered = model.ledger.policy.remembered();
        assert!(remembered <= history_limit(100) + 1, "{} remembers {remembered}", kind.name);
    }
}
