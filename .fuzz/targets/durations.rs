#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let input = &String::from_utf8_lossy(input);
    belfry_api::properties::go_duration(input);
    belfry_api::properties::kakao_duration(input);
});
