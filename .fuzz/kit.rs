//! What the property checks of `broker` and `api` share. Each crate includes this file, since code for
//! tests does not cross crates.

/// The first lines of an input. The last has all that is left, and those that are missing are empty.
pub fn fields<const N: usize>(input: &str) -> [&str; N] {
    let mut lines = input.splitn(N, '\n');
    std::array::from_fn(|_| lines.next().unwrap_or_default())
}

/// ASCII text after an edit such as `4 1 xy`: at 4, drop 1 character and put in `xy`.
pub fn edited(text: &str, edit: &str) -> String {
    let mut words = edit.splitn(3, ' ');
    let mut number = || words.next().and_then(|word| word.parse::<usize>().ok()).unwrap_or(0);
    let (before, rest) = text.split_at(number() % (text.len() + 1));
    let after = rest.get(number()..).unwrap_or_default();
    [before, words.next().unwrap_or_default(), after].concat()
}

/// Runs `check` on the seeds of a fuzz target, and on inputs that match the regular expression
/// `shape`. Both of its answers must be common, or else the inputs would prove little.
#[cfg(test)]
pub fn holds(check: fn(&str) -> bool, target: &str, shape: &str) {
    use std::{cell::Cell, fs, path::Path};

    use proptest::test_runner::{Config, RngSeed, TestRunner};

    const CASES: u32 = 400;

    let seeds = Path::new(env!("CARGO_MANIFEST_DIR")).join("../.fuzz/seeds").join(target);
    let seeds = fs::read_dir(seeds)
        .unwrap()
        .map(|seed| String::from_utf8_lossy(&fs::read(seed.unwrap().path()).unwrap()).into_owned());
    assert!(seeds.filter(|seed| check(seed)).count() > 0, "no seed of `{target}` is accepted");

    let config =
        Config { cases: CASES, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() };
    let accepted = Cell::new(0);
    let outcome = TestRunner::new(config).run(&shape, |input| {
        accepted.set(accepted.get() + u32::from(check(&input)));
        Ok(())
    });
    outcome.unwrap_or_else(|failure| panic!("{failure}"));
    let common = CASES / 20..=CASES - CASES / 20;
    assert!(common.contains(&accepted.get()), "{} of {CASES} inputs were accepted", accepted.get());
}
