//! The table of a fixed size that holds the statements.

use qjoin_core::table::{Fill, Key, Slot, Table};
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;

#[test]
fn a_full_table_keeps_its_values_whole_and_drops_the_least_worth() {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    let (mut fill, mut bytes) = (Fill::default(), vec![0; 10_000]);
    let mut slots: Vec<_> = (0..100).map(|_| Slot::default()).collect();
    let mut table = Table { fill: &mut fill, slots: &mut slots, bytes: &mut bytes };
    let worth = |slot: &Slot| slot.counters[0].load(Relaxed) as f64;
    let mut written: HashMap<Key, Vec<u8>> = HashMap::new();
    for step in 0..20_000 {
        // The first five are worth the most. In turn, the slots and the bytes run out.
        let number = if step < 5 { step as u8 } else { rng.random() };
        let value =
            vec![rng.random(); rng.random_range(0..if step / 1000 % 2 == 0 { 50 } else { 600 })];
        let slot = table.put(&[number; 24], &value, worth).unwrap();
        slot.counters[0].store(if number < 5 { 1000 } else { number.into() }, Relaxed);
        written.insert([number; 24], value);

        let reader = table.reader();
        assert!(reader.slots.iter().all(|slot| reader.value(slot) == written[&slot.key]));
        assert!(
            (0..step.min(5) as u8).chain([number]).all(|kept| reader.find(&[kept; 24]).is_some())
        );
    }
    assert!(table.put(&[0; 24], &[0; 10_001], worth).is_none());
}
