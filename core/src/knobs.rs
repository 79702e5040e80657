use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
pub static KNOBS: [AtomicU64; 32] = [const { AtomicU64::new(u64::MAX) }; 32];
#[inline]
pub fn knob(i: usize, default: f64) -> f64 {
    let v = KNOBS[i].load(Relaxed);
    if v == u64::MAX { default } else { f64::from_bits(v) }
}
pub fn set(text: &str) {
    KNOBS.iter().for_each(|k| k.store(u64::MAX, Relaxed));
    for (i, v) in text.split(',').filter_map(|p| p.split_once('=')) {
        KNOBS[i.parse::<usize>().unwrap()].store(v.parse::<f64>().unwrap().to_bits(), Relaxed);
    }
}
