//! A short, seeded run of what tests/fuzz does at length.

use wixgate::testing::fuzz::TARGETS;

#[test]
fn no_parser_breaks_its_rules_on_damaged_input() {
    let mut random = fastrand::Rng::with_seed(7);
    for target in TARGETS {
        let seed = target.seed.as_bytes();
        (target.run)(seed);
        for _ in 0..500 {
            let mut input = seed.to_vec();
            for _ in 0..random.usize(1..4) {
                let at = random.usize(..=input.len());
                let from = random.usize(..seed.len());
                let patch = if random.bool() {
                    vec![random.u8(..)]
                } else {
                    seed[from..seed.len().min(from + random.usize(..8))].to_vec()
                };
                input.splice(at..input.len().min(at + random.usize(..4)), patch);
            }
            (target.run)(&input);
        }
    }
}
