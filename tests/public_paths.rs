//! Every public Rust path of release 0.1.0. Nothing here runs: the tests fail to compile when an item,
//! field, variant or method is removed or moved. Keep an old name as an alias, and never edit it here.

#![allow(deprecated, dead_code, unused_imports)]

/// Uses what one module exports:
///
/// - `use { A, b }`: items with nothing else to list.
/// - `struct A { field, 0 }`: public fields.
/// - `enum A { Unit, Other { field } }`: variants, each with all its fields.
/// - `impl A { CONSTANT, method }`: associated items. A generic method cannot be named without its
///   types, so each file calls those in an ordinary function.
macro_rules! public {
    (mod $($module:ident)::+; $($kind:ident $($name:ident)? { $($members:tt)* })*) => {
        const _: fn() = || {
            use $($module)::+ as module;
            $({ public!(@$kind $($name)? $($members)*); })*
        };
    };
    (@use $($item:ident),* $(,)?) => {
        use module::{$($item),*};
    };
    (@struct $name:ident $($field:tt),* $(,)?) => {
        let _ = |module::$name { $($field: _,)* .. }: &module::$name| ();
    };
    (@enum $name:ident $($variant:ident $({ $($field:tt),* })?),* $(,)?) => {
        $(let _ = |value: &module::$name| matches!(value, module::$name::$variant { $($($field: _),*)? });)*
    };
    (@impl $name:ident $($item:ident),* $(,)?) => {
        $(let _ = <module::$name>::$item;)*
    };
}

mod api;
mod broker;
mod config;
mod delivery;
