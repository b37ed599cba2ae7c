#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let input = &String::from_utf8_lossy(input);
    belfry_broker::properties::proofs(input);
    belfry_api::properties::bookmark(input);
});
